"""Running many filters with one compilation.

A lane is one series at one point of the grid. Lanes go to the device in tiles of a fixed width, and time in blocks of a
fixed length, so neither the number of series nor their length is part of the compiled program.
"""

import collections
import concurrent.futures
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbeta.arithmetic import arithmetic
from jaxbeta.devices import platform
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta.models.discount.passes import BLOCK, Lanes, Outcome, run_tile
from jaxbeta_kernels.discount.rule import Rule

_BUNDLE = 128
_TILE_BYTES = {"cpu": 2**29, "other": 2**32}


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


def bundles(series: int, points: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each lane's series and point of the grid, for as many whole series at a time as make Python's work small."""
    lanes, step = np.arange(series * points), points * max(1, _BUNDLE // points)
    return (np.divmod(lanes[start : start + step], points) for start in range(0, len(lanes), step))


def is_dear(rule: Rule, predictors: int) -> bool:
    """Whether an update integrates over a plane, so that a few lanes are work enough for one call."""
    return predictors == 2 and not rule.closed_form


def _width(example: Lanes, total: int) -> int:
    """The lanes in a tile. On a CPU it does not depend on their number, so a series has one rounding in any batch."""
    _, length, predictors, states = example.loading.shape
    cpu = platform() == "cpu"
    fitting = _TILE_BYTES["cpu" if cpu else "other"] // (16 * (length + 2 * BLOCK) * states**2)
    wanted = (4 if is_dear(example.rule, predictors) else 64) if cpu else 2 * total - 1
    return 2 ** int(np.log2(max(1, min(wanted, fitting))))


def run_lanes(series: Iterable[Lanes], total: int, smooth: bool, dtype: str) -> Iterator[Outcome]:
    """The outcome of each item of `series`, which share a transition and have `total` lanes between them.

    Without `smooth` there is no backward pass, and the outcomes have no moments.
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
    for outcome in in_threads(lambda tile: run_tile(cast(tile, dtype), smooth), tiles(), dtype):
        ready.append(outcome)
        while counts and counts[0] <= sum(len(r.steps.status) for r in ready):
            whole, count = joined(ready), counts.popleft()
            yield taken(whole, slice(count))
            ready = [taken(whole, slice(count, None))]


def joined(trees: list[Any]) -> Any:
    """Trees of arrays, end to end along their first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees) if len(trees) > 1 else trees[0]


def repeated(tree: Any, count: int) -> Any:
    """A tree of arrays with a new first axis, along which it is the same."""
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), tree)


def taken(tree: Any, rows: Any) -> Any:
    """Some rows of each array of a tree."""
    return jax.tree.map(lambda x: x[rows], tree)
