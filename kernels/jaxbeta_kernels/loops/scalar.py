"""Breaking a step on small arrays down into arithmetic on single numbers.

The step is interpreted on NumPy arrays whose elements are the nodes of a graph. NumPy does the slicing and stacking,
so none of that is left when the loop runs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxbeta_kernels.loops.graph import MOST_NODES, OPERATIONS, Graph, Program, UnsupportedError, Value

Values = np.ndarray
"""An array of objects, each a `Value`."""

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


@functools.lru_cache(maxsize=256)
def program(step: ClosedJaxpr) -> Program:
    """The step as a graph. It raises `UnsupportedError` if it has none."""
    dtypes = {aval.dtype for aval in (*step.in_avals, *step.out_avals)}
    if dtypes not in ({np.dtype("float32")}, {np.dtype("float64")}):
        raise UnsupportedError(f"arrays of {sorted(map(str, dtypes))}")
    if sum(aval.size for aval in step.in_avals) > MOST_NODES:
        raise UnsupportedError("large arrays")
    graph = Graph()
    operands = [
        _objects([graph.read(number, position) for position in range(aval.size)]).reshape(aval.shape)
        for number, aval in enumerate(step.in_avals)
    ]
    results = [result.ravel().tolist() for result in _interpret(graph, step, operands)]
    return Program(results, dtypes.pop(), len(graph))


def can_compile(step: ClosedJaxpr) -> bool:
    """Whether the step has a graph."""
    try:
        program(step)
    except UnsupportedError:
        return False
    return True


def _objects(values: Any) -> Values:
    return np.asarray(values).astype(object)


def _interpret(graph: Graph, step: ClosedJaxpr, operands: Sequence[Values]) -> list[Values]:
    jaxpr = step.jaxpr
    known = dict(zip(jaxpr.invars, operands, strict=True))
    known.update(zip(jaxpr.constvars, map(_objects, step.consts), strict=True))

    def read(variable: Any) -> Values:
        return _objects(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        name, arguments = equation.primitive.name, list(map(read, equation.invars))
        if name in _CALLS:
            found = _interpret(graph, equation.params[_CALLS[name]], arguments)
        else:
            found = _apply(graph, name, arguments, equation)
            found = found if equation.primitive.multiple_results else [found]
        known.update(zip(equation.outvars, map(_objects, found), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(graph: Graph, name: str, arguments: list[Values], equation: Any) -> Any:
    options, result = equation.params, equation.outvars[0].aval
    if result.dtype.kind in "iu" and name in ("div", "convert_element_type"):
        return _indices(_each(functools.partial(_ELEMENTWISE[name], graph), *arguments))
    if name == "integer_pow":
        return _each(lambda x: _power(graph, x, options["y"]), *arguments)
    if name == "convert_element_type" and equation.invars[0].aval.dtype.kind == "b":
        return _each(lambda x: graph("where", x, 1.0, 0.0), *arguments)
    if name in _ELEMENTWISE and (name != "convert_element_type" or result.dtype.kind != "b"):
        return _each(functools.partial(_ELEMENTWISE[name], graph), *arguments)
    if name in _REARRANGEMENTS:
        return _REARRANGEMENTS[name](options, *arguments)
    if name in _SUMS:
        return _SUMS[name](graph, options, *arguments)
    raise UnsupportedError(name)


def _each(function: Callable[..., Value], *arrays: Values) -> Values:
    with np.errstate(all="ignore"):
        return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _indices(values: Values) -> np.ndarray:
    try:
        return np.asarray(values).astype(int)
    except TypeError:
        raise UnsupportedError("an integer that is not constant") from None


def _power(graph: Graph, x: Value, exponent: int) -> Value:
    base = x if exponent > 0 else graph("reciprocal", x)
    found: Value = 1.0
    for _ in range(abs(exponent)):
        found = graph("mul", found, base)
    return found


def _divide(graph: Graph, x: Value, y: Value) -> Value:
    """A step and its derivative divide by few numbers, each many times."""
    return graph("mul", x, graph("reciprocal", y))


def _larger(graph: Graph, x: Value, y: Value, sign: float = 1.0) -> Value:
    """The maximum, or with a `sign` of −1 the minimum. It is NaN if either is."""
    beyond = graph("lt", x, y) if sign > 0 else graph("lt", y, x)
    return graph("where", graph("eq", y, y), graph("where", beyond, y, x), y)


def _log1p(graph: Graph, x: Value) -> Value:
    """The logarithm of the rounded sum, and the first-order term for what the rounding lost."""
    rounded = graph("add", 1.0, x)
    lost = _divide(graph, graph("sub", x, graph("sub", rounded, 1.0)), rounded)
    return graph("add", graph("log", rounded), graph("where", graph("eq", lost, lost), lost, 0.0))


def _expm1(graph: Graph, x: Value) -> Value:
    """By its series below a quarter, where twelve terms reach float64's rounding error."""
    series: Value = 0.0
    for n in range(12, 0, -1):
        series = graph("mul", x, graph("add", series, 1 / math.factorial(n)))
    return graph("where", graph("lt", graph("abs", x), 0.25), series, graph("sub", graph("exp", x), 1.0))


def _sign(graph: Graph, x: Value) -> Value:
    return graph("where", graph("lt", 0.0, x), 1.0, graph("where", graph("lt", x, 0.0), -1.0, x))


def _tanh(graph: Graph, x: Value) -> Value:
    below = _expm1(graph, graph("mul", -2.0, graph("abs", x)))
    return graph("mul", _sign(graph, x), _divide(graph, below, graph("sub", -2.0, below)))


def _select(graph: Graph, condition: Value, *cases: Value) -> Value:
    if len(cases) != 2:
        raise UnsupportedError("a choice among several")
    return graph("where", condition, cases[1], cases[0])


def _same(operation: str) -> Callable[..., Value]:
    return lambda graph, *arguments: graph(operation, *arguments)


_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: _same(name) for name in OPERATIONS},
    **dict.fromkeys(["convert_element_type", "copy", "copy_p", "reshard", "stop_gradient"], lambda graph, x: x),
    "add_any": _same("add"),
    "div": _divide,
    "square": lambda graph, x: graph("mul", x, x),
    "one_minus_square": lambda graph, x: graph("mul", graph("add", 1.0, x), graph("sub", 1.0, x)),
    "rsqrt": lambda graph, x: graph("reciprocal", graph("sqrt", x)),
    "logistic": lambda graph, x: graph("reciprocal", graph("add", 1.0, graph("exp", graph("neg", x)))),
    "log1p": _log1p,
    "expm1": _expm1,
    "tanh": _tanh,
    "sign": _sign,
    "max": _larger,
    "min": functools.partial(_larger, sign=-1.0),
    "gt": lambda graph, x, y: graph("lt", y, x),
    "ge": lambda graph, x, y: graph("le", y, x),
    "ne": lambda graph, x, y: graph("not", graph("eq", x, y)),
    "is_finite": lambda graph, x: graph("lt", graph("abs", x), math.inf),
    "select_n": _select,
}


def _broadcast(options: dict[str, Any], x: Values) -> Values:
    sizes = dict(zip(options["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(options["shape"]))]), options["shape"])


def _slice(options: dict[str, Any], x: Values) -> Values:
    strides = options["strides"] or itertools.repeat(1)
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]


def _pad(options: dict[str, Any], x: Values, filler: Values) -> Values:
    for axis, (before, after, between) in enumerate(options["padding_config"]):
        places = before + (between + 1) * np.arange(x.shape[axis])
        size = before + after + x.shape[axis] + between * max(x.shape[axis] - 1, 0)
        inside = (places >= 0) & (places < size)
        padded = np.full((size, *np.delete(x.shape, axis)), filler.item(), object)
        padded[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _points(indices: Values, axes: tuple[int, ...], x: Values) -> tuple[np.ndarray, ...]:
    """The indices of a gather or a scatter, if each names one element within `x`."""
    points = _indices(indices)
    if axes != tuple(range(x.ndim)) or (points < 0).any() or (points >= x.shape).any():
        raise UnsupportedError("indices of slices")
    return tuple(np.moveaxis(points, -1, 0))


_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda options, x: x.transpose(options["dimensions"] or range(x.ndim)).reshape(options["new_sizes"]),
    "squeeze": lambda options, x: x.squeeze(options["dimensions"]),
    "transpose": lambda options, x: x.transpose(options["permutation"]),
    "rev": lambda options, x: np.flip(x, options["dimensions"]),
    "tile": lambda options, x: np.tile(x, options["reps"]),
    "concatenate": lambda options, *xs: np.concatenate(xs, options["dimension"]),
    "stack": lambda options, *xs: np.stack(xs, options["axis"]),
    "unstack": lambda options, x: list(np.moveaxis(x, options["axis"], 0)),
    "split": lambda options, x: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"]),
    "iota": lambda options: np.indices(options["shape"])[options["dimension"]],
    "gather": lambda options, x, at: x[_points(at, options["dimension_numbers"].start_index_map, x)],
}


def _summed(graph: Graph, terms: Values) -> Values:
    """Over the first axis."""
    add = functools.partial(_each, functools.partial(graph, "add"))
    return _objects(functools.reduce(add, terms, np.full(terms.shape[1:], 0.0, object)))


def _grouped(x: Values, *groups: Sequence[int]) -> Values:
    """With each group of axes made into one, in front of the other axes."""
    first = [axis for group in groups for axis in group]
    x = np.moveaxis(x, first, range(len(first)))
    sizes = iter(x.shape)
    return x.reshape(*(math.prod(itertools.islice(sizes, len(group))) for group in groups), *x.shape[len(first) :])


def _product(graph: Graph, options: dict[str, Any], left: Values, right: Values) -> Values:
    contracted, batches = options["dimension_numbers"]
    batch_shape = [left.shape[axis] for axis in batches[0]]
    left, right = (_grouped(x, contracted[side], batches[side]) for side, x in enumerate((left, right)))
    if left.size * math.prod(right.shape[2:]) > 10 * MOST_NODES:
        raise UnsupportedError("a large product")
    found = np.full((left.shape[1], *left.shape[2:], *right.shape[2:]), 0.0, object)
    for term, batch in np.ndindex(left.shape[:2]):
        # Most elements are constant zeros.
        factors = ([entry for entry in np.ndenumerate(x[term, batch, ...]) if entry[1] != 0] for x in (left, right))
        for (row, first), (column, second) in itertools.product(*factors):
            found[batch, *row, *column] = graph("add", found[batch, *row, *column], graph("mul", first, second))
    return found.reshape((*batch_shape, *found.shape[1:]))


def _scatter_add(graph: Graph, options: dict[str, Any], x: Values, at: Values, terms: Values) -> Values:
    found = x.copy()
    points = _points(at, options["dimension_numbers"].scatter_dims_to_operand_dims, x)
    np.frompyfunc(functools.partial(graph, "add"), 2, 1).at(found, points, terms)  # type: ignore[arg-type]
    return found


_SUMS: dict[str, Callable[..., Values]] = {
    "reduce_sum": lambda graph, options, x: _summed(graph, _grouped(x, options["axes"])),
    "dot_general": _product,
    "scatter-add": _scatter_add,
}
