"""Spreading chains over the hardware. A lane is one chain of one problem."""

import concurrent.futures
import copy
import math
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree, UInt32

from jaxbeta.arithmetic import arithmetic
from jaxbeta.devices import in_use
from jaxbeta.errors import InputError, note
from jaxbeta.inference.sampling.compilation import program
from jaxbeta.inference.sampling.program import POOL, Layout, Leg, advance_function, carry_over_function, start_function
from jaxbeta.inference.sampling.run import Leaves
from jaxbeta_kernels.sampler import Sampler

_MOST_LANES = 4096  # On one device in one call.
CPU_POOL = 8  # The chains that fill a vector of doubles. More of them run as further pools, on other cores.
_BUFFER_BYTES = {True: 2**22, False: 2**28}  # For the draws of one call, on a CPU thread and on another device.

Store = Callable[[Int[np.ndarray, " lane"], dict[str, np.ndarray], dict[str, np.ndarray]], None]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _pool_size(chains: int, wanted: int, most: int) -> int:
    """The largest divisor of `chains` up to `wanted`; or all of them, if `most` allows, rather than pools of one."""
    found = max(size for size in range(1, max(min(wanted, most), 1) + 1) if chains % size == 0)
    return found if found > 1 or chains > most else chains


class Tile(NamedTuple):
    """The lanes of one call: `lanes` themselves, the `rows` that pad them to the width, and their inputs."""

    lanes: Int[np.ndarray, " lane"]
    rows: Any
    words: Any
    problem: PyTree


class Lanes:
    """Runs lane k, chain k % chains of problem k // chains. Between calls the chains wait on the host.

    One CPU device runs a call on each core, from threads, because XLA keeps a loop of small steps on one thread.
    Anything else runs one call over all the lanes, sharded between the devices. If they run out of memory, it goes on
    in calls of half as many.
    """

    splits_pools: ClassVar[bool] = True
    """Whether a pool may become smaller then."""

    def __init__(
        self, sampler: Sampler, problems: PyTree, words: UInt32[np.ndarray, "lane 2"], dtype: str, batch: bool
    ) -> None:
        self.problems, self.words, self.dtype = problems, words, dtype
        self._unpooled, self._batch = sampler, batch
        self.chains = len(words) // len(jax.tree.leaves(problems)[0])
        self.threaded = len(in_use()) == 1 and in_use()[0].platform == "cpu"
        self.workers = cores() if self.threaded else 1
        self.pool = concurrent.futures.ThreadPoolExecutor(self.workers, "jaxbeta")
        self.tiles: list[Tile] = []
        self._lay_out(_MOST_LANES)
        self.select(np.arange(len(words)))

    def _lay_out(self, most: int) -> None:
        """Choose the pools and the calls, for about `most` lanes on a device at once."""
        devices, pooled = in_use(), self._unpooled.pooled(POOL)
        wanted = CPU_POOL if devices[0].platform == "cpu" else len(self.words) // len(devices)
        self.pool_size = pool = 1 if pooled is None else _pool_size(self.chains, wanted, most)
        self.sampler = pooled if pooled and pool > 1 else self._unpooled
        self._most, own = most, self.share(len(self.words))
        if self.threaded and pool > 1:
            self.layout = Layout(pool, shared=True, pool=pool)
        elif self.threaded:
            # The width never depends on the size of a batch, so a job has the same rounding in any batch.
            width = self.sampler.lanes if self._batch else 1
            self.layout = Layout(width if width > 1 else 0)
        else:
            devices = devices[: own // pool]
            calls = math.ceil(own / (most * len(devices)))
            width = math.ceil(own / calls / len(devices) / pool) * len(devices) * pool
            is_alone = self.chains == len(self.words)
            self.layout = Layout(width, devices if len(devices) > 1 else (), shared=is_alone, pool=pool)
        first = self._tile(np.arange(1))
        self._inputs = first.words, first.problem
        self._start = program(start_function, (self.sampler, self.layout), self._inputs)

    @property
    def _on_device(self) -> int:
        """The lanes of one call on one device."""
        return max(self.layout.width // max(len(self.layout.devices), 1), 1)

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
        self.slots = int(np.clip(_BUFFER_BYTES[self.threaded] // (self._on_device * max(draw_bytes, 1)), 1, 512))
        self._names = names
        self._compile()

    def _compile(self) -> None:
        pending = self._submit(lambda: self._start.executable)
        options = self.sampler, self.layout, self._names, self.slots
        arguments = *self._inputs, jax.tree.leaves(self._start.shapes[0]), np.zeros(4, np.int32)
        self._advance = program(advance_function, options, arguments)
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

        def call(tile: Tile) -> None:
            _write(leaves, tile, self._fetch(tile, self._start(tile.words, tile.problem)[0]))

        self._each(call, leaves)

    def carry_over(self, leaves: Leaves, earlier: Leaves) -> None:
        """Replace the first `leaves` of each lane by what the sampler makes of them and of its `earlier` ones."""

        def inputs(tile: Tile) -> tuple[PyTree, ...]:
            return tile.words, tile.problem, *([one[name][tile.rows] for name in leaves] for one in (earlier, leaves))

        def call(tile: Tile) -> None:
            with tracing:
                carry = program(carry_over_function, (self.sampler, self.layout), inputs(tile))
            _write(leaves, tile, self._fetch(tile, carry(*inputs(tile))))

        tracing = threading.Lock()  # The threads share one program, which the first of them makes.
        self._each(call, leaves)

    def advance(self, leaves: Leaves, leg: Leg, store: Store | None) -> None:
        """Move `leaves` along a leg in place, and hand its records and statistics to `store`."""

        def call(tile: Tile) -> None:
            held = [leaf[tile.rows] for leaf in leaves.values()]
            moved, *found = self._advance(tile.words, tile.problem, held, np.array(leg, np.int32))
            _write(leaves, tile, self._fetch(tile, moved))
            if store:
                store(tile.lanes, *jax.tree.map(lambda leaf: leaf[:, : leg.draws], self._fetch(tile, found)))

        self._each(call, leaves)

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

    def _each(self, work: Callable[[Tile], None], leaves: Leaves) -> None:
        """`work` on each tile. If a device runs out of memory, all begin again from the same `leaves`, in less."""
        if self.threaded:
            self.map(work, self.tiles)
            return
        before = copy.deepcopy(leaves)
        while not all(self._had_room(work, tile) for tile in self.tiles):
            self._narrow()
            for name, leaf in leaves.items():
                leaf[:] = before[name]

    def _had_room(self, work: Callable[[Tile], None], tile: Tile) -> bool:
        try:
            self._submit(work, tile).result()
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either for a lack of memory.
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return False
        return True

    def _narrow(self) -> None:
        most = min(self._most, self._on_device) // 2
        if most < (1 if self.splits_pools else self.pool_size):
            raise InputError(
                "The device has too little free memory for this fit. Stop the other programs that use it, run fewer "
                "chains, or run on the CPU by setting JAX_PLATFORMS=cpu."
            )
        lanes = np.concatenate([tile.lanes for tile in self.tiles])
        self._lay_out(most)
        note(f"The device ran out of memory, so the chains go on {self._on_device:,} at a time.")
        Lanes.select(self, lanes)  # They are this host's share already.
        self._compile()


def _write(leaves: Leaves, tile: Tile, values: PyTree) -> None:
    for leaf, value in zip(leaves.values(), jax.tree.leaves(values), strict=True):
        leaf[tile.lanes] = value
