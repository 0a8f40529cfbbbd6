"""Spreading chains over the hardware. A lane is one chain of one problem."""

import concurrent.futures
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree, UInt32

from jaxbeta.arithmetic import arithmetic
from jaxbeta.devices import in_use
from jaxbeta.inference.sampling.compilation import program
from jaxbeta.inference.sampling.program import POOL, Layout, Leg, advance_function, carry_over_function, start_function
from jaxbeta.inference.sampling.run import Leaves
from jaxbeta_kernels.sampler import Sampler

_MOST_LANES = 4096  # On one device in one call.
_CPU_POOL = 8  # The chains that fill a vector of doubles. More of them run as further pools, on other cores.
_BUFFER_BYTES = {True: 2**22, False: 2**28}  # For the draws of one call, on a CPU thread and on another device.

Store = Callable[[Int[np.ndarray, " lane"], dict[str, np.ndarray], dict[str, np.ndarray]], None]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pool_size(chains: int, most: int) -> int:
    """The largest divisor of `chains` up to `most`; or all of them, rather than pools of one."""
    found = max(size for size in range(1, max(most, 1) + 1) if chains % size == 0)
    return found if found > 1 else chains


class Tile(NamedTuple):
    """The lanes of one call: `lanes` themselves, the `rows` that pad them to the width, and their inputs."""

    lanes: Int[np.ndarray, " lane"]
    rows: Any
    words: Any
    problem: PyTree


class Lanes:
    """Runs lane k, chain k % chains of problem k // chains. Between calls the chains wait on the host.

    One CPU device runs a call on each core, from threads, because XLA keeps a loop of small steps on one thread.
    Anything else runs one call over all the lanes, sharded between the devices.
    """

    def __init__(
        self, sampler: Sampler, problems: PyTree, words: UInt32[np.ndarray, "lane 2"], dtype: str, batch: bool
    ) -> None:
        self.problems, self.words, self.dtype = problems, words, dtype
        count, devices = len(jax.tree.leaves(problems)[0]), in_use()
        self.chains = len(words) // count
        self.threaded = len(devices) == 1 and devices[0].platform == "cpu"
        pooled = sampler.pooled(POOL)
        most = _CPU_POOL if devices[0].platform == "cpu" else min(_MOST_LANES, len(words) // len(devices))
        self.pool_size = pool = 1 if pooled is None else _pool_size(self.chains, most)
        self.sampler = sampler = pooled if pooled and pool > 1 else sampler
        own = self.share(len(words))
        if self.threaded and pool > 1:
            self.layout = Layout(pool, shared=True, pool=pool)
        elif self.threaded:
            # The width never depends on the size of a batch, so a job has the same rounding in any batch.
            width = sampler.lanes if batch else 1
            self.layout = Layout(width if width > 1 else 0)
        else:
            devices = devices[: own // pool]
            calls = math.ceil(own / (_MOST_LANES * len(devices)))
            width = math.ceil(own / calls / len(devices) / pool) * len(devices) * pool
            self.layout = Layout(width, devices if len(devices) > 1 else (), shared=count == 1, pool=pool)
        self.workers = cores() if self.threaded else 1
        self.pool = concurrent.futures.ThreadPoolExecutor(self.workers, "jaxbeta")
        self.tiles: list[Tile] = []
        self.select(np.arange(len(words)))
        self._start = program(start_function, (sampler, self.layout), (self.tiles[0].words, self.tiles[0].problem))

    @property
    def recorded(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape of each quantity in one draw."""
        skipped = 2 if self.layout.width else 1
        entries = (item for entry in self._start.shapes[1] for item in entry.items())
        return {name: jax.ShapeDtypeStruct(leaf.shape[skipped:], leaf.dtype) for name, leaf in entries}

    def share(self, lanes: int) -> int:
        """How many of so many lanes this host runs."""
        return lanes

    def agreed(self, seconds: float) -> float:
        """A length of time, as every host counts it."""
        return seconds

    def close(self) -> None:
        """Drop the calls that have not begun."""
        self.pool.shutdown(wait=False, cancel_futures=True)

    def reseed(self, words: UInt32[np.ndarray, "lane 2"]) -> None:
        """Give every lane another key."""
        self.words = words
        self.select(np.arange(len(words)))

    def select(self, lanes: Int[np.ndarray, " lane"]) -> None:
        """Run only these lanes from now on."""
        width = max(self.layout.width, 1)
        self.tiles = [self._tile(lanes[start : start + width]) for start in range(0, len(lanes), width)]

    def _tile(self, lanes: Int[np.ndarray, " lane"]) -> Tile:
        rows = np.resize(lanes, self.layout.width) if self.layout.width else lanes[0]
        problem = jax.tree.map(
            lambda leaf: leaf[(lanes[0] if self.layout.shared else rows) // self.chains], self.problems
        )
        if self.layout.devices:
            spec = PartitionSpec() if self.layout.shared else PartitionSpec("chains")
            problem = jax.device_put(problem, NamedSharding(Mesh(np.array(self.layout.devices), ("chains",)), spec))
        elif not self.threaded:
            problem = jax.device_put(problem)
        return Tile(lanes, rows, self.words[rows], problem)

    def compile(self, names: tuple[str, ...], draw_bytes: int) -> None:
        """Compile for draws of `names`. The start compiles on another core while the sweep is traced."""
        on_device = max(self.layout.width // max(len(self.layout.devices), 1), 1)
        self.slots = int(np.clip(_BUFFER_BYTES[self.threaded] // (on_device * max(draw_bytes, 1)), 1, 512))
        inputs = self.tiles[0].words, self.tiles[0].problem
        pending = self._submit(lambda: self._start.executable)
        options = self.sampler, self.layout, names, self.slots
        self._advance = program(
            advance_function, options, (*inputs, jax.tree.leaves(self._start.shapes[0]), np.zeros(4, np.int32))
        )
        self.statistics = list(self._advance.shapes[2])
        for future in (pending, self._submit(lambda: self._advance.executable)):
            future.result()

    def empty(self) -> Leaves:
        """Room for the leaves of every lane's state and tuning."""
        skipped = 1 if self.layout.width else 0
        entries = (item for entry in self._start.shapes[0] for item in entry.items())
        return {name: np.zeros((len(self.words), *leaf.shape[skipped:]), leaf.dtype) for name, leaf in entries}

    def start(self, leaves: Leaves) -> None:
        """Fill `leaves` with each lane's first state and tuning."""
        self._each(lambda tile: _write(leaves, tile, self._fetch(tile, self._start(tile.words, tile.problem)[0])))

    def carry_over(self, leaves: Leaves, earlier: Leaves) -> None:
        """Replace the first `leaves` of each lane by what the sampler makes of them and of its `earlier` ones."""

        def inputs(tile: Tile) -> tuple[PyTree, ...]:
            return tile.words, tile.problem, *([one[name][tile.rows] for name in leaves] for one in (earlier, leaves))

        carry = program(carry_over_function, (self.sampler, self.layout), inputs(self.tiles[0]))
        self._each(lambda tile: _write(leaves, tile, self._fetch(tile, carry(*inputs(tile)))))

    def advance(self, leaves: Leaves, leg: Leg, store: Store | None) -> None:
        """Move `leaves` along a leg in place, and hand its records and statistics to `store`."""

        def call(tile: Tile) -> None:
            held = [leaf[tile.rows] for leaf in leaves.values()]
            moved, *found = self._advance(tile.words, tile.problem, held, np.array(leg, np.int32))
            _write(leaves, tile, self._fetch(tile, moved))
            if store:
                store(tile.lanes, *jax.tree.map(lambda leaf: leaf[:, : leg.draws], self._fetch(tile, found)))

        self._each(call)

    def _fetch(self, tile: Tile, results: PyTree) -> PyTree:
        """Results on the host, with a row for each real lane."""
        rows = slice(len(tile.lanes)) if self.layout.width else None
        return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], results)

    def _submit(self, work: Callable[..., Any], *arguments: Any) -> concurrent.futures.Future[Any]:
        device = jax.default_device.value

        def within() -> Any:
            with arithmetic(self.dtype), jax.default_device(device):  # JAX's contexts belong to one thread.
                return work(*arguments)

        return self.pool.submit(within)

    def map(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`work` on each item, over the cores."""
        return [future.result() for future in [self._submit(work, item) for item in items]]

    def _each(self, work: Callable[[Tile], None]) -> None:
        self.map(work, self.tiles)


def _write(leaves: Leaves, tile: Tile, values: PyTree) -> None:
    for leaf, value in zip(leaves.values(), jax.tree.leaves(values), strict=True):
        leaf[tile.lanes] = value
