"""What the GPU back ends share: what a thread keeps in registers, and whether each time can have its own."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.loops.graph import Node, Program, Value, evaluate
from jaxbeta_kernels.loops.loop import Loop

Place = tuple[int, int]
"""An operand's number, and a flat position in its row."""


def spread(launch: Callable[..., list[Array]], loop: Loop, program: Program, *operands: Array) -> list[Array]:
    """The loop's results by `launch(loop, program, *operands)`, which runs a loop with no carry at all times at once.

    The derivative of such a loop carries the running totals of its fixed arrays' cotangents. Their terms do not depend
    on each other either, so they are made at all times at once, and summed afterwards.
    """
    if not _carries_only_totals(loop, program):
        return launch(loop, program, *operands)
    fixed, first, xs = loop.split(operands)
    zeros = [jnp.zeros(loop.lane_shape(loop.fixed + number), program.dtype) for number in range(loop.carries)]
    found = launch(loop._replace(fixed=loop.fixed + loop.carries, carries=0), program, *fixed, *zeros, *xs)
    totals = [total + terms.sum(0) for total, terms in zip(first, found, strict=False)]
    return totals + found[loop.carries :]


def reads(program: Program) -> list[Place]:
    """The numbers that the step uses, in the order in which it needs them."""
    known: dict[Node, None] = {}
    for value in itertools.chain(*program.results):
        evaluate(value, known, lambda *_: None)
    return [node.arguments for node in known if node.operation == "read"]


def updates(loop: Loop, program: Program) -> dict[Place, Value]:
    """The next value of each carried number."""
    return {
        (number, position): value
        for number, carry in enumerate(program.results[: loop.carries], loop.fixed)
        for position, value in enumerate(carry)
    }


def _carries_only_totals(loop: Loop, program: Program) -> bool:
    """Whether each carried number only has a term added to it, and no term or row depends on a carry."""
    carried = updates(loop, program)
    known: dict[Node, Any] = {}

    def compute(operation: str, *arguments: Any) -> str | None:
        depends = arguments in carried if operation == "read" else "carried" in arguments
        return "carried" if depends else None

    def is_carried(value: Value) -> bool:
        return evaluate(value, known, compute) == "carried"

    def is_total(place: Place, value: Any) -> bool:
        terms = value.arguments if isinstance(value, Node) and value.operation == "add" else [value]
        return [(term.operation, term.arguments) for term in terms if is_carried(term)] == [("read", place)]

    rows = itertools.chain(*program.results[loop.carries :])
    return all(itertools.starmap(is_total, carried.items())) and not any(map(is_carried, rows))
