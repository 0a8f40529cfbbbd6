"""The chain runner: warm up, then sample in legs until every job has its draws.

Sweep n of a chain takes its key from the seed, the job's stream, the problem, the chain and n. How the sweeps are
cut into legs therefore changes nothing, and neither does stopping and resuming.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from jaxbeta import streams
from jaxbeta.errors import InputError, note
from jaxbeta.files import release, require_folder
from jaxbeta.inference.diagnostics.convergence import Judge
from jaxbeta.inference.sampling.checkpoint import Checkpoint, fingerprint
from jaxbeta.inference.sampling.compilation import advise
from jaxbeta.inference.sampling.lanes import Lanes
from jaxbeta.inference.sampling.plan import Plan, plan
from jaxbeta.inference.sampling.program import Leg
from jaxbeta.inference.sampling.progress import Report, progress, watched
from jaxbeta.inference.sampling.run import Draws, Ends, Job, Run
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels.sampler import Sampler

CALL_SECONDS, LEG_SECONDS = 0.25, 3.0
"""A call should be long enough to hide its overhead, and a leg of many calls short enough to answer Ctrl-C."""

_LARGE_GIGABYTES = 0.5
_MOST_CHAINS = 2**20


class Task(NamedTuple):
    """What to sample.

    Attributes:
        problems: Those of each job, all of one structure and shape.
        least_draws: The fewest draws of a chain in an open-ended run.
        essential: Patterns of the recorded names that are always stored.
        judged: What must converge, from a job's number and its draws.
        resumed: Where the chains stopped, if they are to go on from there.
    """

    sampler: Sampler
    problems: Sequence[Sequence[PyTree]]
    warmup: int
    least_draws: int
    essential: tuple[str, ...]
    judged: Callable[[int, list[Draws]], xr.Dataset]
    resumed: Ends | None = None


def sample(task: Task, settings: Settings) -> tuple[Run, Plan]:
    """Run every chain of every job to its end."""
    problems = jax.tree.map(_stack, *(problem for job in task.problems for problem in job))
    per_job, numbers = len(task.problems[0]), settings.streams or range(len(task.problems))
    if len(numbers) * per_job * settings.chains > _MOST_CHAINS:
        raise InputError(f"One call can run {_MOST_CHAINS:,} chains in all. Lower chains, or fit fewer series at once.")
    paths = [(stream, k, chain) for stream in numbers for k in range(per_job) for chain in range(settings.chains)]

    if watched(settings.progress):
        advise()
    with progress(settings.progress) as report, contextlib.ExitStack() as stack:
        words = np.array([streams.key_data(settings.seed, streams.CHAINS, *path) for path in paths])
        if settings.checkpoint is not None:
            require_folder(Path(settings.checkpoint))
        lanes = Lanes(task.sampler, problems, words, settings.dtype, batch=settings.streams is not None)
        stack.callback(lanes.close)
        shapes = lanes.recorded
        sizes = {name: math.prod(shape.shape) * shape.dtype.itemsize for name, shape in shapes.items()}
        storage = plan(sizes, task.essential, per_job, task.least_draws, settings)
        _announce(storage, len(task.problems))

        lanes.compile(storage.names, storage.draw_bytes)
        stored = {name: shapes[name] for name in storage.names}
        room = lanes.statistics, per_job * settings.chains, storage.capacity, settings.thin or 1
        run = Run([Job.empty(stored, *room) for _ in task.problems], lanes.empty(), storage.first_check)
        checkpoint = _checkpoint(task, settings, (words, problems), run)
        if not (checkpoint and checkpoint.restore(run)):
            _begin(run, lanes, task)
        if checkpoint:
            stack.enter_context(checkpoint.guard())
        _Driver(task, settings, storage, lanes, run, checkpoint, report).finish()
    return run, storage


def _stack(*leaves: object) -> np.ndarray:
    stacked = np.stack([np.asarray(leaf) for leaf in leaves])
    return stacked.astype(jax.dtypes.canonicalize_dtype(float if stacked.dtype.kind == "f" else stacked.dtype))


def _announce(storage: Plan, jobs: int) -> None:
    for text in storage.notes:
        note(text)
    if jobs * storage.gigabytes > _LARGE_GIGABYTES:
        note(f"The draws will take up to {jobs * storage.gigabytes:.2g} GB. For less, set keep, or draws with thin.")


def _checkpoint(task: Task, settings: Settings, inputs: PyTree, run: Run) -> Checkpoint | None:
    if settings.checkpoint is None:
        return None
    deciding = dataclasses.replace(settings, checkpoint=None, progress=None)
    arrays, structure = jax.tree.flatten((inputs, task.resumed.leaves if task.resumed else []))
    layout = [(leaf.shape, leaf.dtype.name) for leaf in run.leaves], [*run.jobs[0].records, *run.jobs[0].statistics]
    description = f"{release()} {jax.tree.structure(task.sampler)} {structure} {layout} {task.warmup} {deciding}"
    return Checkpoint(settings.checkpoint, fingerprint(description, arrays))


def _begin(run: Run, lanes: Lanes, task: Task) -> None:
    if task.resumed is None:
        lanes.start(run.leaves)
        return
    try:
        run.restore(task.resumed.leaves)
    except ValueError as error:
        raise InputError(f"Cannot resume this fit: {error}. Fit again with more draws.") from error
    for job in run.jobs:
        job.sweeps = task.resumed.sweeps


@dataclasses.dataclass
class _Driver:
    task: Task
    settings: Settings
    storage: Plan
    lanes: Lanes
    run: Run
    checkpoint: Checkpoint | None
    report: Report
    pace: int = 4
    """The sweeps of the next leg."""
    remark: str = ""

    def finish(self) -> None:
        judges = [Judge(self.settings.target_r_hat, self.settings.target_ess) for _ in self.run.jobs]
        self.lanes.select(self.run.lanes())
        while active := [self.run.jobs[number] for number in self.run.active]:
            if active[0].stored < self.run.goal:
                self._move(active)
            else:
                self._review(active, judges)
            if self.checkpoint:
                self.checkpoint.offer(self.run)

    def _move(self, active: list[Job]) -> None:
        """One leg of every unfinished chain. A leg of warm-up is one long stride whose draw is thrown away."""
        now, warmup = active[0], self.task.warmup
        if warming := now.sweeps < warmup:
            leg = Leg(now.sweeps, 1, min(self.pace, warmup - now.sweeps), warmup)
            self.report("Warm-up", now.sweeps, warmup, "")
        else:
            draws = min(max(self.pace // now.thin, 1), self.lanes.slots, self.run.goal - now.stored)
            leg = Leg(now.sweeps, draws, now.thin, warmup)
            done = now.sweeps - warmup
            self.report("Sampling", done, done + (self.run.goal - now.stored) * now.thin, self.remark)
        began = time.perf_counter()
        self.lanes.advance(self.run.leaves, leg, None if warming else self.run.store)
        seconds, sweeps = time.perf_counter() - began, leg.draws * leg.stride
        for job in active:
            job.sweeps += sweeps
            job.stored += 0 if warming else leg.draws
            job.seconds += 0 if warming else seconds / len(active)
        wanted = min(CALL_SECONDS * math.ceil(len(self.lanes.tiles) / self.lanes.workers), LEG_SECONDS)
        self.pace = max(1, min(int(sweeps * wanted / seconds), 16 * self.pace))

    def _review(self, active: list[Job], judges: list[Judge]) -> None:
        """Finish the jobs that have converged or reached the cap, and set the next goal for the rest."""
        settings, run, numbers = self.settings, self.run, self.run.active
        stored, thin = active[0].stored, active[0].thin
        full = stored == self.storage.capacity
        base = (stored // 2, 2 * thin) if full else (stored, thin)
        cap = settings.max_draws * (settings.thin or 1) // base[1]

        def settled(number: int) -> bool:
            return judges[number].settled(self.task.judged(number, run.jobs[number].draws(settings.chains)))

        last = settings.draws is not None or cap <= base[0] or stored >= settings.max_draws
        for job, done in zip(active, [True] * len(active) if last else self.lanes.map(settled, numbers), strict=True):
            if done:
                job.finish()
            elif full:
                job.halve()
        run.goal = min(self.storage.next_check(base[0]), cap)
        if run.active != numbers:
            self.lanes.select(run.lanes())
        self.remark = judges[0].status if len(judges) == 1 else f"{len(run.active)} of {len(judges)} fits to go"
