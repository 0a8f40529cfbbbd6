"""The chain runner: warm up, then sample in legs until every job has its draws.

Sweep n of a chain takes its key from the seed, the job's stream, the problem, the chain and n. How the sweeps are
cut into legs therefore changes nothing, and neither does stopping and resuming.
"""

import contextlib
import dataclasses
import math
import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Int, UInt32

from jaxbeta import streams
from jaxbeta.errors import InputError, note
from jaxbeta.files import require_folder
from jaxbeta.identity import release
from jaxbeta.inference.diagnostics.convergence import Judge
from jaxbeta.inference.sampling import hosts, takeover
from jaxbeta.inference.sampling.checkpoint import Checkpoint
from jaxbeta.inference.sampling.lanes import Lanes
from jaxbeta.inference.sampling.plan import Plan, matches, plan, to_single
from jaxbeta.inference.sampling.program import Leg
from jaxbeta.inference.sampling.progress import Outlook, Report, progress
from jaxbeta.inference.sampling.run import Arrays, Job, Run
from jaxbeta.inference.sampling.task import Identity, Task
from jaxbeta.inference.settings import Settings

CALL_SECONDS, LEG_SECONDS = 0.25, 3.0
"""A call should be long enough to hide its overhead, and a leg of many calls short enough to answer Ctrl-C."""

_MOST_STAGES = 4  # A warm-up that has not settled doubles, up to eight times its first length.
_LARGE_GIGABYTES = 0.5
_MOST_CHAINS = 2**20


def sample(task: Task, settings: Settings) -> tuple[Run, Plan]:
    """Run every chain of every job to its end."""
    problems = jax.tree.map(_stack, *(problem for job in task.problems for problem in job))
    per_job, numbers = len(task.problems[0]), settings.streams or range(len(task.problems))
    if len(numbers) * per_job * settings.chains > _MOST_CHAINS:
        raise InputError(f"One call can run {_MOST_CHAINS:,} chains in all. Lower chains, or fit fewer series at once.")
    paths = [(stream, k, chain) for stream in numbers for k in range(per_job) for chain in range(settings.chains)]

    def words(restarts: int) -> UInt32[np.ndarray, "lane 2"]:
        again = [restarts] * bool(restarts)
        return np.array([streams.key_data(settings.seed, streams.CHAINS, *path, *again) for path in paths])

    with progress(settings.progress) as report, contextlib.ExitStack() as stack:
        first_words, checkpoint, saved = words(0), None, None
        # A batch stays on its host, since a study shares out its batches itself.
        shared = settings.streams is None and hosts.are_several()
        if settings.checkpoint is not None:
            require_folder(Path(settings.checkpoint))
            checkpoint = Checkpoint(settings.checkpoint, Identity(task, settings, first_words, problems))
            saved = checkpoint.read()
        if shared:
            _require_one_run(Identity(task, settings, first_words, problems), saved)
        kind = hosts.SharedLanes if shared else Lanes
        lanes = kind(task.sampler, problems, first_words, settings.dtype, batch=settings.streams is not None)
        stack.callback(lanes.close)
        storage = _plan(task, settings, lanes)
        if saved:
            storage = storage.with_room_for(max(saved.run.goal, *(job.stored for job in saved.run.jobs)))

        lanes.compile(storage.names, storage.draw_bytes)
        stored = {name: lanes.recorded[name] for name in storage.names}
        room = lanes.statistics, per_job * settings.chains, storage.capacity, settings.thin or 1
        run = Run([Job.empty(stored, *room) for _ in task.problems], lanes.empty(), storage.first_check)
        if not (saved and takeover.from_checkpoint(run, saved, task)) and task.resumed:
            takeover.from_ends(run, task.resumed)
        if task.shorter:  # The old chains' random numbers must not come again.
            run.restarts = max(run.restarts, task.shorter.ends.restarts + 1)
        if run.restarts:
            lanes.reseed(words(run.restarts))
        if not any(job.sweeps for job in run.jobs):
            lanes.start(run.leaves)
            if task.shorter:
                takeover.from_shorter(run, lanes, task.shorter, task)
            if settings.superchains:  # Last, since nested R-hat is blind unless a superchain begins at one point.
                run.share_starts(settings.chains, settings.superchains)
        if checkpoint:
            stack.enter_context(checkpoint.guard())
        _Driver(task, settings, storage, lanes, run, checkpoint, report).finish()
    return run, storage


def _require_one_run(identity: Identity, saved: takeover.Saved | None) -> None:
    """Hosts that ran different chains would wait for each other for ever, or mix their draws."""
    hosts.require_agreement(
        f"{release()} {identity.name}",
        "the model, the data, the settings or the version of jaxbeta. Make the same call on every host, or keep a fit "
        "to one host with `with jax.default_device(jax.local_devices()[0])`.",
    )
    hosts.require_agreement(
        str(saved and [job.sweeps for job in saved.run.jobs]), "its checkpoint. Name a folder that all hosts share."
    )


def _stack(*leaves: object) -> np.ndarray:
    stacked = np.stack([np.asarray(leaf) for leaf in leaves])
    return stacked.astype(jax.dtypes.canonicalize_dtype(float if stacked.dtype.kind == "f" else stacked.dtype))


def _plan(task: Task, settings: Settings, lanes: Lanes) -> Plan:
    """What to store, which the user is told if it is much or not all."""
    sizes = {name: math.prod(shape.shape) * shape.dtype.itemsize for name, shape in lanes.recorded.items()}
    if task.resumed and task.resumed.stored:
        settings = dataclasses.replace(settings, keep=tuple(name for name in task.resumed.stored if name in sizes))
    storage = plan(sizes, task.essential, len(task.problems[0]), task.least_draws, settings, task.hidden)
    for text in storage.notes:
        note(text)
    if (gigabytes := len(task.jobs) * storage.gigabytes) > _LARGE_GIGABYTES:
        note(f"The draws will take up to {gigabytes:.2g} GB. For less, set keep, or draws with thin.")
    return storage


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
    outlook: Outlook = dataclasses.field(default_factory=Outlook)

    def finish(self) -> None:
        targets = self.settings.target_r_hat, self.settings.target_ess
        judges = [Judge(*targets, len(self.run.jobs) == 1, self.settings.superchains) for _ in self.run.jobs]
        self._warm_up()
        self.lanes.select(self.run.lanes())
        while active := [self.run.jobs[number] for number in self.run.active]:
            if active[0].stored < self.run.goal:
                self._move(active)
            else:
                self._review(active, judges)
            if self.checkpoint:
                self.checkpoint.offer(self.run)

    @property
    def _stages(self) -> list[int]:
        """The sweeps after which warm-up may end. Sampling takes its keys from the last on, however soon it begins."""
        lengthens = self.task.lengthens and "tuning.settled" in self.run.leaves
        return [self.task.warmup * 2**stage for stage in range(_MOST_STAGES if lengthens else 1)]

    def _warm_up(self) -> None:
        """After each stage, chains that were left behind join their leaders, and the jobs that have settled stop."""
        run, stages = self.run, self._stages
        for stage in stages:
            numbers = [number for number in run.active if run.jobs[number].sweeps < stage]
            jobs, lanes = [run.jobs[number] for number in numbers], run.lanes(numbers)
            self.lanes.select(lanes)
            while jobs and jobs[0].sweeps < stage:
                self._move(jobs, stage)
                if jobs[0].sweeps == stage < stages[-1]:
                    run.follow_leaders(lanes, self.lanes.pool_size)
                for number, job in zip(numbers, jobs, strict=True):
                    if job.sweeps == stage and (stage == stages[-1] or run.is_settled(number)):
                        job.warmup = stage
                if self.checkpoint and jobs[0].sweeps < stage:
                    self.checkpoint.offer(run)
            for job in jobs:
                job.sweeps = stages[-1] if job.warmup else job.sweeps

    def _move(self, active: list[Job], stage: int | None = None) -> None:
        """One leg of these jobs. A leg of warm-up, toward the end of a `stage`, is one stride whose draw is dropped."""
        now, warmup = active[0], stage or self._stages[-1]
        to_check = (self.run.goal - now.stored) * now.thin
        remark = self.outlook.remark(
            now.stored * now.thin, max(warmup - now.sweeps, 0), to_check, self.settings.draws is not None
        )
        if warming := now.sweeps < warmup:
            leg = Leg(now.sweeps, 1, min(self.pace, warmup - now.sweeps), warmup)
            self.report("Warm-up", now.sweeps, warmup, remark)
        else:
            draws = min(max(self.pace // now.thin, 1), self.lanes.slots, self.run.goal - now.stored)
            leg = Leg(now.sweeps, draws, now.thin, warmup)
            done = now.sweeps - warmup
            self.report("Sampling", done, done + to_check, remark)
        began = time.perf_counter()
        self.lanes.advance(self.run.leaves, leg, None if warming else self._store)
        seconds, sweeps = self.lanes.agreed(time.perf_counter() - began), leg.draws * leg.stride
        for job in active:
            job.sweeps += sweeps
            job.stored += 0 if warming else leg.draws
            job.seconds += 0 if warming else seconds / len(active)
        self.outlook.timed(sweeps, seconds)
        wanted = self.lanes.agreed(
            min(CALL_SECONDS * math.ceil(len(self.lanes.tiles) / self.lanes.workers), LEG_SECONDS)
        )
        self.pace = max(1, min(int(sweeps * wanted / seconds), 16 * self.pace))

    def _store(self, lanes: Int[np.ndarray, " lane"], records: Arrays, statistics: Arrays) -> None:
        rounded = {name: to_single(records[name], matches(name, self.task.essential)) for name in self.storage.rounded}
        self.run.store(lanes, records | rounded, statistics)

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
        if len(judges) > 1:
            self.outlook.status = f"{len(run.active)} of {len(judges)} fits to go"
        elif run.active:
            self.outlook.judged(judges[0], stored * thin, settings.max_draws * (settings.thin or 1))
