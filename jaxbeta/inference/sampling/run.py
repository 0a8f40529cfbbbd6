"""All that a run has done so far, which is also what a checkpoint holds."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Draws = dict[str, Float[np.ndarray, "chain draw ..."]]
"""What `Sampler.record` and `Sampler.carried` gave for one problem."""

Arrays = dict[str, Float[np.ndarray, "lane draw ..."]]

Leaves = dict[str, np.ndarray]
"""The arrays of chains' states and tunings, by their paths, such as `tuning.step_size`."""


class Ends(NamedTuple):
    """Where a job's chains stopped: their flat leaves, the names that they stored, and the release that ran them."""

    leaves: Leaves
    sweeps: int
    restarts: int
    stored: tuple[str, ...] | None
    release: str | None


class Shorter(NamedTuple):
    """Where the chains stopped on `times` that have since `grown`, and the warm-up that they need to go on."""

    ends: Ends
    times: int
    grown: int
    warmup: int


@dataclasses.dataclass
class Job:
    """One job's draws and statistics. The first `stored` of each lane are real, and `thin` sweeps apart."""

    records: Arrays
    statistics: Arrays
    thin: int
    stored: int = 0
    sweeps: int = 0
    seconds: float = 0.0
    warmup: int | None = None
    """The sweeps that its warm-up took, if that ended when the chains had settled."""
    done: bool = False

    @classmethod
    def empty(cls, shapes: Mapping[str, Any], statistics: list[str], lanes: int, capacity: int, thin: int) -> "Job":
        """Room for the draws. The system backs a page only once it is written, so spare capacity is free."""
        records = {name: np.empty((lanes, capacity, *shape.shape), shape.dtype) for name, shape in shapes.items()}
        return cls(records, {name: np.empty((lanes, capacity)) for name in statistics}, thin)

    def draws(self, chains: int) -> list[Draws]:
        """Views of the draws of each problem."""
        lanes = len(next(iter(self.records.values())))
        return [
            {name: values[start : start + chains, : self.stored] for name, values in self.records.items()}
            for start in range(0, lanes, chains)
        ]

    def halve(self) -> None:
        """Keep every other draw, which leaves what twice the thinning would have stored."""
        half = self.stored // 2
        for values in self.records.values():
            for lane in values:
                lane[:half] = lane[1 : self.stored : 2]
        for values in self.statistics.values():
            values[:, :half] = (values[:, : self.stored : 2] + values[:, 1 : self.stored : 2]) / 2
        self.stored, self.thin = half, 2 * self.thin

    def finish(self) -> None:
        """Give back the spare capacity, one variable at a time."""
        for arrays in (self.records, self.statistics):
            for name, values in arrays.items():
                arrays[name] = values if values.shape[1] == self.stored else values[:, : self.stored].copy()
        self.done = True


@dataclasses.dataclass
class Run:
    """The jobs, and the leaves of every lane's state and tuning. The unfinished jobs move in step."""

    jobs: list[Job]
    leaves: Leaves
    goal: int
    """The stored draws at which the unfinished jobs are next judged."""
    restarts: int = 0
    """How often the chains have started anew, each time under another release."""
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def width(self) -> int:
        """The lanes of one job."""
        return len(next(iter(self.leaves.values()))) // len(self.jobs)

    @property
    def layout(self) -> dict[str, tuple[int, np.dtype]]:
        """The size and type of each leaf."""
        return _layout(self.leaves)

    @property
    def active(self) -> list[int]:
        """The numbers of the unfinished jobs."""
        return [number for number, job in enumerate(self.jobs) if not job.done]

    def lanes(self, numbers: list[int] | None = None) -> Int[np.ndarray, " lane"]:
        """The lanes of some jobs, by default of the unfinished ones."""
        return (
            np.array(self.active if numbers is None else numbers, int)[:, None] * self.width + np.arange(self.width)
        ).ravel()

    def restore(self, leaves: Leaves) -> bool:
        """Put saved leaves in place, if they have the names, sizes and types of those there."""
        if _layout(leaves) != self.layout:
            return False
        for name, leaf in self.leaves.items():
            leaf[:] = leaves[name].reshape(leaf.shape)
        return True

    def share_starts(self, chains: int, superchains: int) -> None:
        """Put each chain where the first of its superchain is. Chain k belongs to superchain k % `superchains`."""
        for leaf in self.leaves.values():
            lanes = np.arange(len(leaf))
            leaf[:] = leaf[lanes - lanes % chains + lanes % superchains]

    def follow_leaders(self, lanes: Int[np.ndarray, " lane"], pool: int) -> None:
        """Put each of these chains where its leader is, if the tuning names one within each pool of so many."""
        if "tuning.leader" in self.leaves:
            leaders = lanes - lanes % pool + self.leaves["tuning.leader"][lanes]
            for leaf in self.leaves.values():
                leaf[lanes] = leaf[leaders]

    def is_settled(self, number: int) -> bool:
        """Whether the tuning of every chain of a job says that its warm-up can end."""
        return bool(self.leaves["tuning.settled"][number * self.width : (number + 1) * self.width].all())

    def store(self, lanes: Int[np.ndarray, " lane"], records: Arrays, statistics: Arrays) -> None:
        """Write new draws of some lanes after the stored ones."""
        numbers, places = np.divmod(lanes, self.width)
        for number in np.unique(numbers):
            job, rows = self.jobs[number], np.flatnonzero(numbers == number)
            own = slice(rows[0], rows[-1] + 1)
            for arrays, found in ((job.records, records), (job.statistics, statistics)):
                for name, values in arrays.items():
                    values[places[own], job.stored : job.stored + found[name].shape[1]] = found[name][own]


def _layout(leaves: Leaves) -> dict[str, tuple[int, np.dtype]]:
    return {name: (leaf.size, leaf.dtype) for name, leaf in leaves.items()}
