"""`lane_scan`, a JAX primitive whose tangent, transpose and batch are each another `lane_scan`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxbeta_kernels.loops import backends, scalar
from jaxbeta_kernels.loops.loop import Loop, by_scan

Arrays = list[Any]
FlatStep = Callable[[Arrays, Arrays, Arrays], tuple[Arrays, Arrays]]

_MOST_MAPPED = 3000  # A map of more operations has long axes of its own, on which XLA does as well.

_loop = Primitive("lane_scan")
_loop.multiple_results = True


def lane_scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], init: PyTree, xs: PyTree, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan(step, init, xs, reverse=reverse)`, compiled as one loop whose lanes are the axes of `vmap`.

    The step is broken down into arithmetic on single numbers, in which products with constant zeros and ones cost
    nothing. A CPU runs that on vectors of lanes, and a GPU on a thread for each lane. `lax.scan` serves for a step
    that is too large for this, that mixes dtypes, or that has other operations than arithmetic, elementary functions,
    `where`, sums, products of matrices, and indexing by constants.

    Args:
        step: From the carry and one row of `xs` to the next carry and one row of the result. It may close over
            arrays; those of NumPy count as constants.
        init: The first carry.
        xs: Arrays whose first axis is time.
        reverse: Whether to run from the last time to the first.

    Returns:
        The last carry, and the step's rows stacked by time.
    """
    loop, operands, structure = _traced(step, init, xs, reverse)
    return jax.tree.unflatten(structure, _loop.bind(*operands, loop=loop))


def lane_map(function: Callable[[PyTree], PyTree], xs: PyTree) -> PyTree:
    """`vmap(function)(xs)`, compiled as one loop where `lane_scan` can do that."""
    loop, operands, structure = _traced(lambda _, x: ((), function(x)), (), xs, reverse=False)
    if not scalar.can_compile(loop.step) or scalar.program(loop.step).size > _MOST_MAPPED:
        return jax.vmap(function)(xs)
    return jax.tree.unflatten(structure, _loop.bind(*operands, loop=loop))[1]


def _traced(step: Callable[..., Any], init: PyTree, xs: PyTree, reverse: bool) -> tuple[Loop, Arrays, Any]:
    """The loop, its operands, and the structure of its results."""
    first, carry_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, init))
    rows, row_tree = jax.tree.flatten(jax.tree.map(jnp.asarray, xs))
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"xs must be arrays of one length, but their shapes are {[row.shape for row in rows]}.")
    arguments = jax.tree.unflatten(carry_tree, _shapes(first)), jax.tree.unflatten(row_tree, _shapes(rows, skipped=1))
    traced, (carry, y) = jax.make_jaxpr(step, return_shape=True)(*arguments)
    if jax.tree.map(lambda x: _shapes([x])[0], carry) != arguments[0]:
        raise TypeError(f"The step turns a carry like {arguments[0]} into one like {carry}. They must be alike.")

    is_constant = [isinstance(value, np.ndarray) for value in traced.consts]
    variables = list(zip(traced.jaxpr.constvars, is_constant, strict=True))
    opened = traced.jaxpr.replace(
        constvars=[variable for variable, constant in variables if constant],
        invars=[variable for variable, constant in variables if not constant] + traced.jaxpr.invars,
        debug_info=traced.jaxpr.debug_info._replace(arg_names=None),
    )
    fixed = [value for value, constant in zip(traced.consts, is_constant, strict=True) if not constant]
    closed = ClosedJaxpr(opened, list(itertools.compress(traced.consts, is_constant)))
    loop = Loop(closed, len(fixed), len(first), len(rows[0]), reverse)
    return *_pruned(loop, [*fixed, *first, *rows]), jax.tree.structure((carry, y))


def _shapes(arrays: Sequence[Any], skipped: int = 0) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(array.shape[skipped:], array.dtype) for array in arrays]


def _pruned(loop: Loop, operands: Arrays) -> tuple[Loop, Arrays]:
    """Without the operands that the results do not depend on, which then need no derivative."""
    if any(jax.typeof(operand).manual_axis_type.varying for operand in operands):
        raise ValueError("lane_scan does not track which arrays vary between devices. Give shard_map check_vma=False.")
    jaxpr = loop.step.jaxpr
    live = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(equation.outvars):
            needed.append(equation)
            live.update(variable for variable in equation.invars if not isinstance(variable, Literal))
    fixed, carries, xs = loop.split([variable in live for variable in jaxpr.invars])
    kept = [*fixed, *[True] * len(carries), *xs]
    pruned = jaxpr.replace(
        invars=list(itertools.compress(jaxpr.invars, kept)),
        eqns=needed[::-1],
        debug_info=jaxpr.debug_info._replace(arg_names=None),
    )
    loop = loop._replace(step=ClosedJaxpr(pruned, loop.step.consts), fixed=sum(fixed))
    return loop, list(itertools.compress(operands, kept))


def _run(like: Loop, step: FlatStep, reverse: bool, *groups: list[tuple[Any, Any]]) -> tuple[Arrays, Arrays]:
    """Another loop over the same times and lanes. Its fixed arrays, carries and xs each come with the step's type."""
    types = [_shapes([aval for _, aval in group]) for group in groups]
    loop = like._replace(step=jax.make_jaxpr(step)(*types), fixed=len(groups[0]), carries=len(groups[1]))
    loop, operands = _pruned(loop._replace(reverse=reverse), [array for group in groups for array, _ in group])
    found = _loop.bind(*operands, loop=loop)
    return found[: loop.carries], found[loop.carries :]


def _merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> Arrays:
    """One of `chosen` wherever `mask` is true, and one of `others` elsewhere."""
    sources = {True: iter(chosen), False: iter(others)}
    return [next(sources[flag]) for flag in mask]


def _partition(mask: Sequence[bool], items: Sequence[Any]) -> tuple[Arrays, Arrays]:
    """The inverse of `_merged`."""
    return list(itertools.compress(items, mask)), [item for item, flag in zip(items, mask, strict=True) if not flag]


def _as_function_of(loop: Loop, varied: list[bool], held: Arrays, wanted: list[bool]) -> Callable[[Arrays], Arrays]:
    """Some of the step's results, as a function of some of its arguments."""
    return lambda values: _partition(wanted, jaxpr_as_fun(loop.step)(*_merged(varied, values, held)))[0]


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _jvp(primals: Arrays, tangents: Arrays, *, loop: Loop) -> tuple[Arrays, Arrays]:
    """One loop keeps the carries. A second, which is linear in the tangents, computes each step again from those."""
    types = loop.step.in_avals
    if not loop.carries and [aval.shape for aval in loop.step.out_avals] == [()] and _is_real(loop.step.out_avals[0]):
        return _jvp_by_gradient(primals, tangents, loop)

    def keeping(fixed: Arrays, carry: Arrays, x: Arrays) -> tuple[Arrays, Arrays]:
        found = jaxpr_as_fun(loop.step)(*fixed, *carry, *x)
        return found[: loop.carries], [*carry, *found[loop.carries :]]

    fixed, first, xs = loop.split(list(zip(primals, types, strict=True)))
    last, rows = _run(loop, keeping, loop.reverse, fixed, first, xs)
    kept = [(row, aval) for row, (_, aval) in zip(rows, first, strict=False)]
    results = [*last, *rows[loop.carries :]]

    of_fixed, _, of_xs = loop.split([not isinstance(tangent, ad.Zero) for tangent in tangents])
    varied = [*of_fixed, *(_is_real(aval) for _, aval in first), *of_xs]
    wanted = [_is_real(result) for result in results]
    given = [
        [(ad.instantiate_zeros(tangent), aval) for tangent, aval, flag in group if flag]
        for group in loop.split(list(zip(tangents, types, varied, strict=True)))
    ]

    def linear(fixed: Arrays, carry: Arrays, x: Arrays) -> tuple[Arrays, Arrays]:
        known = len(primals) - loop.fixed
        point, held = _partition(varied, [*fixed[: loop.fixed], *x[:known]])
        change = [*fixed[loop.fixed :], *carry, *x[known:]]
        found = jax.jvp(_as_function_of(loop, varied, held, wanted), (point,), (change,))[1]
        return found[: len(carry)], found[len(carry) :]

    last, rows = _run(loop, linear, loop.reverse, fixed + given[0], given[1], kept + xs + given[2])
    none = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in _partition(wanted, results)[1]]
    return results, _merged(wanted, [*last, *rows], none)


def _jvp_by_gradient(primals: Arrays, tangents: Arrays, loop: Loop) -> tuple[Arrays, Arrays]:
    """For a map to single numbers, such as a log density: keeping its gradient is cheaper than computing it twice."""
    types, varied = loop.step.in_avals, [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def with_gradient(fixed: Arrays, _: Arrays, x: Arrays) -> tuple[Arrays, Arrays]:
        point, held = _partition(varied, [*fixed, *x])
        value, gradient = jax.value_and_grad(lambda x: _as_function_of(loop, varied, held, [True])(x)[0])(point)
        return [], [value, *gradient]

    def linear(fixed: Arrays, _: Arrays, x: Arrays) -> tuple[Arrays, Arrays]:
        pairs = zip(x[: len(gradient)], [*fixed, *x[len(gradient) :]], strict=True)
        return [], [sum((slope * change).sum() for slope, change in pairs)]

    result, *gradient = _run(loop, with_gradient, False, *loop.split(list(zip(primals, types, strict=True))))[1]
    fixed, _, xs = (
        [x for x in group if not isinstance(x[0], ad.Zero)]
        for group in loop.split(list(zip(tangents, types, strict=True)))
    )
    slopes = list(zip(gradient, _partition(varied, types)[0], strict=True))
    return [result], _run(loop, linear, False, fixed, [], slopes + xs)[1]


def _transpose(cotangents: Arrays, *operands: Any, loop: Loop) -> Arrays:
    """The loop run the other way on the step's transpose. The cotangents of fixed arrays add up in further carries."""
    unknown = [ad.is_undefined_primal(operand) for operand in operands]
    of_fixed, _, of_xs = loop.split(unknown)
    varied = [*of_fixed, *[True] * loop.carries, *of_xs]
    wanted = [number < loop.carries or not isinstance(c, ad.Zero) for number, c in enumerate(cotangents)]
    fixed, _, xs = loop.split(list(zip(operands, loop.step.in_avals, strict=True)))
    summed, fixed = _partition(of_fixed, fixed)
    xs = _partition(of_xs, xs)[1]
    given = [
        (ad.instantiate_zeros(c), aval)
        for c, aval in _partition(wanted, list(zip(cotangents, loop.step.out_avals, strict=True)))[0]
    ]
    sums = [(jnp.zeros((*aval.shape, *loop.lanes), aval.dtype), aval) for _, aval in summed]

    def transposed(fixed: Arrays, carry: Arrays, x: Arrays) -> tuple[Arrays, Arrays]:
        origin = [jnp.zeros(aval.shape, aval.dtype) for aval in _partition(varied, loop.step.in_avals)[0]]
        pull = jax.vjp(_as_function_of(loop, varied, [*fixed, *x[: len(xs)]], wanted), origin)[1]
        (found,) = pull([*carry[len(sums) :], *x[len(xs) :]])
        totals = [total + term for total, term in zip(carry[: len(sums)], found, strict=False)]
        return [*totals, *found[len(sums) : len(carry)]], found[len(carry) :]

    last, rows = _run(
        loop, transposed, not loop.reverse, fixed, sums + given[: loop.carries], xs + given[loop.carries :]
    )
    found = _merged(varied, [*last, *rows], itertools.repeat(None))  # type: ignore[arg-type]
    # What the lanes share gets the sum of theirs.
    return [
        cotangent.sum(range(operand.aval.ndim, cotangent.ndim)) if flag else None
        for cotangent, operand, flag in zip(found, operands, unknown, strict=True)
    ]


def _batch(operands: Arrays, axes: Sequence[int | None], *, loop: Loop) -> tuple[Arrays, list[int]]:
    """A batch is one more axis of lanes."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    wider = loop._replace(lanes=(*loop.lanes, size))
    placed = []
    for number, (operand, axis) in enumerate(zip(operands, axes, strict=True)):
        shape = loop.lane_shape(number)
        is_carry = loop.fixed <= number < loop.fixed + loop.carries
        if axis is None and operand.ndim == len(shape) and not is_carry:
            placed.append(operand)
            continue
        operand = jnp.expand_dims(operand, -1) if axis is None else jnp.moveaxis(operand, axis, -1)
        operand = jnp.expand_dims(operand, range(len(shape), len(shape) + len(shape + wider.lanes) - operand.ndim))
        placed.append(jnp.broadcast_to(operand, shape + wider.lanes))
    results = _loop.bind(*placed, loop=wider)
    return results, [result.ndim - 1 for result in results]


@functools.partial(jax.jit, static_argnums=0)
def _compiled(loop: Loop, *operands: Array) -> Arrays:
    return _loop.bind(*operands, loop=loop)


def _evaluate(*operands: Array, loop: Loop) -> Arrays:
    return (by_scan if jax.config.values["jax_disable_jit"] else _compiled)(loop, *operands)


def _lower(platform: str | None, context: Any, *operands: Any, loop: Loop) -> Any:
    run = backends.choose(platform, loop)
    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


_loop.def_impl(_evaluate)
_loop.def_abstract_eval(lambda *_, loop: [jax.core.ShapedArray(x.shape, x.dtype) for x in loop.results])
ad.primitive_jvps[_loop] = _jvp
ad.primitive_transposes[_loop] = _transpose
batching.primitive_batchers[_loop] = _batch
for _platform in None, *backends.BY_PLATFORM:
    mlir.register_lowering(_loop, functools.partial(_lower, _platform), platform=_platform)
