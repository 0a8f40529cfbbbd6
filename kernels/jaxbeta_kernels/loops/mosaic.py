"""A loop as one kernel for a Hopper or later GPU, which Pallas compiles through Mosaic GPU."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxtyping import Array

from jaxbeta_kernels.loops import threads
from jaxbeta_kernels.loops.graph import OPERATIONS, Node, Program, evaluate
from jaxbeta_kernels.loops.loop import Loop

_BLOCK = 128  # The threads of a warpgroup, which is what Mosaic runs a kernel's body on.
_OPTIONS = plgpu.CompilerParams(lowering_semantics=plgpu.LoweringSemantics.Lane, unsafe_no_auto_barriers=True)
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, function.__name__) for name, function in OPERATIONS.items()},
    # Mosaic has no rule for these three.
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: 1 / jax.lax.rsqrt(x),
    "floor": lambda x: jnp.where(x < jnp.rint(x), jnp.rint(x) - 1, jnp.rint(x)),
}


def run(loop: Loop, program: Program, *operands: Array) -> list[Array]:
    """The loop's results."""
    return threads.spread(_launch, loop, program, *operands)


def _launch(loop: Loop, program: Program, *operands: Array) -> list[Array]:
    """The kernel's arrays are by time, row and lane, with whole blocks of lanes, or one block that all share."""
    lanes = math.prod(loop.lanes)
    blocks = math.ceil(lanes / _BLOCK)
    shared = loop.shared(operands)

    def laid_out(number: int, operand: Array) -> Array:
        times = 1 if number < loop.fixed + loop.carries else loop.times
        if not operand.size:
            return jnp.zeros((1, 1, _BLOCK), program.dtype)
        if shared[number]:
            return jnp.repeat(operand.reshape(times, -1, 1), _BLOCK, -1)
        return jnp.pad(operand.reshape(times, -1, lanes), [(0, 0), (0, 0), (0, blocks * _BLOCK - lanes)])

    shapes = [
        (1 if number < loop.carries else loop.times, len(elements) or 1, blocks * _BLOCK)
        for number, elements in enumerate(program.results)
    ]
    kernel = plgpu.kernel(
        functools.partial(_body, loop, program, shared),
        out_type=[jax.ShapeDtypeStruct(shape, program.dtype) for shape in shapes],
        grid=(blocks * (1 if loop.carries else loop.times),),
        grid_names=("block",),
        compiler_params=_OPTIONS,
    )
    found = kernel(*map(laid_out, range(len(operands)), operands))
    return [
        array[:, : len(elements), :lanes].reshape(result.shape)
        for array, elements, result in zip(found, program.results, loop.results, strict=True)
    ]


def _body(loop: Loop, program: Program, shared: list[bool], *arrays: Any) -> None:
    """A thread takes one lane through all times, or through one time if there is no carry."""
    sources, targets = arrays[: len(shared)], arrays[len(shared) :]
    turns = loop.times if loop.carries else 1
    first_x = loop.fixed + loop.carries
    blocks = jnp.int32(targets[0].shape[-1] // _BLOCK)
    first_time = jax.lax.div(jax.lax.axis_index("block"), blocks)
    mine = pl.ds(jax.lax.rem(jax.lax.axis_index("block"), blocks) * _BLOCK, _BLOCK)
    reads = threads.reads(program)

    def time_of(turn: Any) -> Array:
        return first_time + (turns - 1 - turn if loop.reverse else turn)

    def load(number: int, position: int, time: Any) -> Array:
        return sources[number][time, position, pl.ds(0, _BLOCK) if shared[number] else mine]

    def load_row(turn: Any) -> dict[tuple[int, int], Array]:
        return {read: load(*read, time_of(turn)) for read in reads if read[0] >= first_x}

    def vector(value: Any) -> Array:
        value = value if isinstance(value, jax.Array) else jnp.full(_BLOCK, value, program.dtype)
        return plgpu.layout_cast(value, plgpu.Layout.WG_STRIDED((_BLOCK,), vec_size=1))

    def take_turn(turn: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carried, row = state
        following = load_row(jnp.minimum(turn + 1, turns - 1)) if turns > 1 else row  # It arrives during this turn.
        values = fixed | carried | row
        known: dict[Node, Array] = {}

        def compute(operation: str, *arguments: Any) -> Array:
            return values[arguments] if operation == "read" else _OPERATIONS[operation](*arguments)

        for target, elements in zip(targets[loop.carries :], program.results[loop.carries :], strict=True):
            for position, element in enumerate(elements):
                target[time_of(turn), position, mine] = vector(evaluate(element, known, compute))
        return {read: vector(evaluate(element, known, compute)) for read, element in updates.items()}, following

    updates = threads.updates(loop, program)
    fixed = {read: load(*read, 0) for read in reads if read[0] < loop.fixed}
    first = {read: load(*read, 0) for read in updates}, load_row(0)
    last, _ = jax.lax.fori_loop(jnp.int32(0), jnp.int32(turns), take_turn, first)
    for (number, position), value in last.items():
        targets[number - loop.fixed][0, position, mine] = value
