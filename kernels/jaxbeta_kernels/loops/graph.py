"""Arithmetic on single numbers, as a graph in which equal terms are one node and constants are folded."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 100_000
"""Beyond this a step takes longer to compile than it is likely to save."""

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "reciprocal": np.reciprocal,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
}
"""All that a back end must know, with NumPy's functions as their meanings. Each gives a real number or a truth."""


class UnsupportedError(Exception):
    """The step cannot be written in `OPERATIONS`, or would need too many."""


class Node:
    """One of `OPERATIONS` on some values; or "read", whose arguments are an operand's number and a flat position."""

    __slots__ = ("arguments", "number", "operation")

    def __init__(self, operation: str, arguments: tuple[Any, ...], number: int) -> None:
        self.operation = operation
        self.arguments = arguments
        self.number = number


Value = Node | float | bool


class Program(NamedTuple):
    """A step as a graph: the flat elements of each result, the dtype of all its numbers, and its count of nodes."""

    results: list[list[Value]]
    dtype: np.dtype
    size: int


class Graph:
    """Makes the nodes of one step."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def __len__(self) -> int:
        return len(self._nodes)

    def read(self, operand: int, position: int) -> Node:
        return self._node("read", (operand, position))

    def __call__(self, operation: str, *arguments: Any) -> Value:
        """The value of an operation. A product with a constant zero is zero, even if the other factor is not finite."""
        if Node not in map(type, arguments):
            if operation in ("add", "mul"):
                return arguments[0] + arguments[1] if operation == "add" else arguments[0] * arguments[1]
            with np.errstate(all="ignore"):
                return OPERATIONS[operation](*np.array(arguments, float)).item()
        if operation in ("add", "mul"):
            arguments = tuple(sorted(arguments, key=lambda value: getattr(value, "number", -1)))
        simpler = self._simplified(operation, *arguments)
        return self._node(operation, arguments) if simpler is None else simpler

    def _simplified(self, operation: str, *arguments: Any) -> Any:
        """The operation's value if that needs no node of its own, and otherwise None."""
        terms: tuple[Any, ...] = operation, *arguments
        match terms:
            case ("mul", 0, _):
                return 0.0
            case ("add", 0, other) | ("mul", 1, other) | ("sub", other, 0):
                return other
            case ("mul", -1, other) | ("sub", 0, other):
                return self("neg", other)
            case ("where", float() | int() as condition, chosen, otherwise):
                return chosen if condition else otherwise
            case ("where", _, chosen, otherwise) if chosen == otherwise:
                return chosen
        return None

    def _node(self, operation: str, arguments: tuple[Any, ...]) -> Node:
        key = operation, *arguments
        if key not in self._nodes:
            if len(self._nodes) > MOST_NODES:
                raise UnsupportedError(f"over {MOST_NODES} operations")
            self._nodes[key] = Node(operation, arguments, len(self._nodes))
        return self._nodes[key]


def evaluate(value: Value, known: dict[Node, Any], compute: Callable[..., Any]) -> Any:
    """`value`, by `compute(operation, *arguments)` on each node that is not yet `known`. Constants pass as they are.

    A node is computed just before its first use, which keeps few numbers alive at once.
    """
    waiting = [value]
    while waiting:
        node = waiting[-1]
        if not isinstance(node, Node) or node in known:
            waiting.pop()
        elif missing := [x for x in node.arguments if isinstance(x, Node) and x not in known]:
            waiting.extend(missing)
        else:
            known[node] = compute(node.operation, *(known.get(x, x) for x in node.arguments))
    return known.get(value, value)  # type: ignore[arg-type]
