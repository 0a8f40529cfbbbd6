"""Running many filters with one compilation.

A lane is one series at one precision. Lanes go to the device in tiles of a fixed width, and time in blocks of a
fixed length, so neither the number of series nor their length is part of the compiled program.
"""

import collections
import concurrent.futures
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbeta.arithmetic import arithmetic
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.discount import State, System
from jaxbeta_kernels.discount.filter import Step, run
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.smoother import Hindsight, smooth_back
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.statespace import Sparse

_BLOCK = 32
_TILE_BYTES = {"cpu": 2**29, "other": 2**32}


class Lanes(NamedTuple):
    """Filters of one structure. Every array has a leading lane axis."""

    rule: Rule
    system: System
    loading: Float[Any, "lane time predictor state"]
    values: Float[Any, "lane time"]
    size: Float[Any, "lane time"]


class Outcome(NamedTuple):
    """What the lanes found. `filtered` and `smoothed` are the means and variances of the predictors and outputs."""

    state: State
    steps: Step
    """Without the moments of the states."""
    filtered: Float[np.ndarray, "lane time 2 quantity"] | None
    smoothed: Float[np.ndarray, "lane time 2 quantity"] | None


def cast(tree: PyTree, dtype: str) -> PyTree:
    """The tree as NumPy arrays, with its floats in `dtype`."""
    return jax.tree.map(lambda x: np.asarray(x, dtype if np.asarray(x).dtype.kind == "f" else None), tree)


def in_threads(
    function: Callable[[Any], Any], tasks: Iterable[Any], dtype: str, compiled: bool = False
) -> Iterator[Any]:
    """`function` of each task in order, on every core and device. Unless it is `compiled`, the first runs alone."""
    chosen = jax.default_device.value
    devices = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]

    def work(number: int, task: Any) -> Any:
        with arithmetic(dtype), jax.default_device(devices[number % len(devices)]):
            return jax.device_get(function(task))

    numbered, workers = enumerate(tasks), max(cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    yield from (work(*first) for first in itertools.islice(numbered, 0 if compiled else 1))
    with concurrent.futures.ThreadPoolExecutor(workers, "jaxbeta") as pool:
        waiting: collections.deque[concurrent.futures.Future[Any]] = collections.deque()
        for item in numbered:
            waiting.append(pool.submit(work, *item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _reported(moments: Moments, loading: Array, outputs: Array) -> Array:
    rows = jnp.concatenate([loading, jnp.broadcast_to(outputs, (len(loading), *outputs.shape))], axis=1)
    return jnp.stack([(rows * moments.mean[:, None]).sum(-1), (matmul(rows, moments.covariance) * rows).sum(-1)], 1)


@jax.jit
def _forward(lanes: Lanes, transition: Sparse, state: State, length: Array) -> tuple[State, Step]:
    """One block: the state after its first `length` times, and its steps."""

    def one(lane: Lanes, state: State) -> tuple[State, Step]:
        system = dataclasses.replace(lane.system, transition=transition)
        return run(lane.rule, system, lane.loading, lane.values, lane.size, state=state, length=length)

    return jax.vmap(one)(lanes, state)


@jax.jit
def _backward(lanes: Lanes, outputs: Array, steps: Step, later: Hindsight) -> tuple[Hindsight, Array, Array]:
    def one(lane: Lanes, steps: Step, later: Hindsight) -> tuple[Hindsight, Array, Array]:
        later, smoothed = smooth_back(lane.system, steps, later)
        return later, _reported(steps.posterior, lane.loading, outputs), _reported(smoothed, lane.loading, outputs)

    return jax.vmap(one)(lanes, steps, later)


def _blocks(lanes: Lanes) -> Iterator[tuple[Lanes, State, Any]]:
    """Each block of time, with the state after it and its steps."""
    system, length = lanes.system, lanes.values.shape[1]
    timed = [
        np.pad(x, [(0, 0), (0, -length % _BLOCK)] + [(0, 0)] * (x.ndim - 2), constant_values=np.nan) for x in lanes[2:]
    ]
    zeros = np.zeros_like(system.noise)
    state = State(Moments(system.initial_mean, system.initial_covariance), zeros, np.ones(zeros.shape[:2], bool))
    state, shared, transition = jax.device_put((state, lanes[:2], Sparse(system.matrix[0])))
    for start in range(0, length, _BLOCK):
        block = Lanes(*shared, *(x[:, start : start + _BLOCK] for x in timed))
        state, steps = _forward(block, transition, state, np.int32(length - start))
        yield block, state, steps


def _tile(lanes: Lanes, outputs: np.ndarray | None) -> Outcome:
    blocks, found = list(_blocks(lanes)), []
    last, zeros, moments = blocks[-1][1], np.zeros_like(lanes.system.noise), [None, None]
    later = jax.device_put(Hindsight(Moments(np.zeros_like(lanes.system.initial_mean), zeros), zeros))
    while blocks:
        block, _, steps = blocks.pop()
        if outputs is not None:
            later, *moments = _backward(block, outputs, steps, later)
        found.append(jax.device_get((steps._replace(prior=None, posterior=None), *moments)))
    length = lanes.values.shape[1]
    return Outcome(last, *jax.tree.map(lambda *parts: np.concatenate(parts[::-1], axis=1)[:, :length], *found))


def _width(example: Lanes, total: int) -> int:
    """The lanes in a tile. On a CPU it does not depend on their number, so a series has one rounding in any batch."""
    _, length, predictors, states = example.loading.shape
    cpu = jax.default_backend() == "cpu"
    fitting = _TILE_BYTES["cpu" if cpu else "other"] // (16 * (length + 2 * _BLOCK) * states**2)
    wanted = (32 if predictors == 1 else 4) if cpu else 2 * total - 1
    return 2 ** int(np.log2(max(1, min(wanted, fitting))))


def run_lanes(series: Iterable[Lanes], total: int, outputs: np.ndarray | None, dtype: str) -> Iterator[Outcome]:
    """The outcome of each item of `series`, which share a transition and have `total` lanes between them.

    Without `outputs` there is no backward pass, and the outcomes have no moments.
    """
    counts: collections.deque[int] = collections.deque()

    def tiles() -> Iterator[Lanes]:
        pending: list[Lanes] = []
        for lanes in series:
            width = _width(lanes, total)
            counts.append(len(lanes.values))
            pending.append(lanes)
            if sum(len(p.values) for p in pending) >= width:
                pending = [joined(pending)]
                while len(pending[0].values) >= width:
                    yield taken(pending[0], slice(width))
                    pending = [taken(pending[0], slice(width, None))]
        if left := sum(len(p.values) for p in pending):
            yield taken(joined(pending), np.minimum(np.arange(width), left - 1))

    ready: list[Outcome] = []
    for outcome in in_threads(lambda tile: _tile(*cast((tile, outputs), dtype)), tiles(), dtype):
        ready = [joined([*ready, outcome])]
        while counts and counts[0] <= len(ready[0].steps.status):
            yield taken(ready[0], slice(counts[0]))
            ready = [taken(ready[0], slice(counts.popleft(), None))]


def joined(trees: list[Any]) -> Any:
    """Trees of arrays, end to end along their first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def taken(tree: Any, rows: Any) -> Any:
    """Some rows of each array of a tree."""
    return jax.tree.map(lambda x: x[rows], tree)
