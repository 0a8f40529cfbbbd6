"""The compiled programs of a run: two start a chain, and one moves it through warm-up and sampling alike."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree, UInt32

from jaxbeta.streams import as_key
from jaxbeta_kernels.sampler import Sampler, statistics_of

POOL = "pool"
"""The name of the axis along which chains adapt together."""

Named = list[dict[str, Array]]
"""Arrays as a list of one name each, because a pytree's dict would lose their order."""


class Leg(NamedTuple):
    """A stretch of a chain: from sweep `first`, `draws` times `stride` sweeps. All are traced, so none recompiles."""

    first: int
    draws: int
    stride: int
    warmup: int


class Layout(NamedTuple):
    """How a call runs its chains.

    Attributes:
        width: Their number, or 0 for one that is not batched.
        devices: Those that they are spread over, if several.
        shared: Whether they all have one problem.
        pool: How many neighbours adapt together. They have one problem and one device.
    """

    width: int = 0
    devices: tuple[Any, ...] = ()
    shared: bool = False
    pool: int = 1


@functools.partial(jax.jit, static_argnums=0)
def _init(sampler: Sampler, words: UInt32[Array, "2"], problem: PyTree) -> tuple[PyTree, PyTree]:
    return sampler.init(jax.random.split(as_key(words))[0], problem)


@functools.partial(jax.jit, static_argnums=0)
def _record(sampler: Sampler, state: PyTree, problem: PyTree) -> Named:
    draw = sampler.record(state, problem) | sampler.carried(state, problem)
    return [{name: value} for name, value in draw.items()]


def _zeros(shapes: PyTree, *axes: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), shapes)


def start(sampler: Sampler, words: UInt32[Array, "2"], problem: PyTree) -> tuple[Named, Named]:
    """The leaves of a chain's first state and tuning, and arrays of no draws that show what a draw holds."""
    state, tuning = _init(sampler, words, problem)
    leaves = [
        {jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "."): leaf}
        for path, leaf in jax.tree.leaves_with_path({"state": state, "tuning": tuning})
    ]
    return leaves, _zeros(_record.eval_shape(sampler, state, problem), 0)


def carry_over(
    sampler: Sampler, words: UInt32[Array, "2"], problem: PyTree, earlier: list[Array], fresh: list[Array]
) -> list[Array]:
    """The leaves of a chain that keeps as much of its `earlier` state and tuning as the sampler can use."""
    structure = jax.tree.structure(_init.eval_shape(sampler, words, problem))
    (state, tuning), (first, _) = (jax.tree.unflatten(structure, leaves) for leaves in (earlier, fresh))
    state = sampler.carry_over(state, first, problem)
    return jax.tree.leaves((state, sampler.carry_tuning(tuning, state, problem)))


def advance(
    sampler: Sampler,
    names: tuple[str, ...],
    slots: int,
    words: UInt32[Array, "2"],
    problem: PyTree,
    leaves: list[Array],
    leg: Int[Array, "4"],
) -> tuple[list[Array], dict[str, Array], dict[str, Array]]:
    """The chain after a leg, and its records of `names` and mean statistics in the first `leg.draws` slots."""
    first, draws, stride, warmup = leg
    key = jax.random.split(as_key(words))[1]
    carry = jax.tree.unflatten(jax.tree.structure(_init.eval_shape(sampler, words, problem)), leaves)

    @jax.jit  # Asking for its shapes and then calling it traces the sweep once.
    def sweep(iteration: Array, state: PyTree, tuning: PyTree) -> tuple[tuple[PyTree, PyTree], dict[str, Array]]:
        state, info = sampler.step(jax.random.fold_in(key, iteration), state, problem, tuning)
        adapt = lambda: sampler.adapt(tuning, state, info, problem, iteration, warmup)  # noqa: E731
        return (state, jax.lax.cond(iteration < warmup, adapt, lambda: tuning)), statistics_of(info)

    def record(state: PyTree) -> dict[str, Array]:
        found = _record(sampler, state, problem)
        return {name: value for entry in found for name, value in entry.items() if name in names}

    def draw(slot: Array, held: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        def move(iteration: Array, moving: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            carry, found = sweep(iteration, *moving[0])
            return carry, jax.tree.map(jnp.add, moving[1], found)

        begin = first + slot * stride
        carry, sums = jax.lax.fori_loop(begin, begin + stride, move, (held[0], _zeros(statistics)))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        found = record(carry[0]), jax.tree.map(lambda total: total / stride.astype(total.dtype), sums)
        return carry, jax.tree.map(put, held[1], found)

    statistics = sweep.eval_shape(first, *carry)[1]
    empty = _zeros((jax.eval_shape(record, carry[0]), statistics), slots)
    carry, found = jax.lax.fori_loop(0, draws, draw, (carry, empty))
    return jax.tree.leaves(carry), found[0], found[1]


def _batched(function: Callable[..., Any], layout: Layout, axes: tuple[int | None, ...]) -> Callable[..., Any]:
    """`function` over the chains of a call. Each device runs its share with no word to the others."""
    if layout.pool > 1:
        function = _in_pools(function, layout, axes)
    elif layout.width:
        function = jax.vmap(function, axes)
    if not layout.devices:
        return function
    split = PartitionSpec("chains")
    specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
    mesh = Mesh(np.array(layout.devices), ("chains",))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)


def _in_pools(function: Callable[..., Any], layout: Layout, axes: tuple[int | None, ...]) -> Callable[..., Any]:
    """`function` over chains that form pools. Its second argument is the problem, which those of a pool share."""
    of_pool = jax.vmap(function, (axes[0], None, *axes[2:]), axis_name=POOL)
    if layout.shared and layout.width == layout.pool * max(len(layout.devices), 1):
        return of_pool

    def of_all(*arguments: PyTree) -> PyTree:
        grouped = [
            argument
            if axis is None
            else jax.tree.map(lambda x: x.reshape(len(x) // layout.pool, layout.pool, *x.shape[1:]), argument)
            for argument, axis in zip(arguments, axes, strict=True)
        ]
        if not layout.shared:
            grouped[1] = jax.tree.map(lambda x: x[:, 0], grouped[1])
        found = jax.vmap(of_pool, axes)(*grouped)
        return jax.tree.map(lambda x: x.reshape(len(x) * layout.pool, *x.shape[2:]), found)

    return of_all


def start_function(sampler: Sampler, layout: Layout) -> Callable[..., Any]:
    """`start` for the chains of one call."""
    return _batched(functools.partial(start, sampler), layout, (0, None if layout.shared else 0))


def carry_over_function(sampler: Sampler, layout: Layout) -> Callable[..., Any]:
    """`carry_over` for the chains of one call."""
    return _batched(functools.partial(carry_over, sampler), layout, (0, None if layout.shared else 0, 0, 0))


def advance_function(sampler: Sampler, layout: Layout, names: tuple[str, ...], slots: int) -> Callable[..., Any]:
    """`advance` for the chains of one call, which all take the same leg."""
    return _batched(
        functools.partial(advance, sampler, names, slots), layout, (0, None if layout.shared else 0, 0, None)
    )
