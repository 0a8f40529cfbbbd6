"""Going on from saved chains: exactly if they are this code's own, and else with their draws and a new warm-up."""

from typing import NamedTuple

import numpy as np

from jaxbeta.errors import note
from jaxbeta.identity import release
from jaxbeta.inference.sampling.lanes import Lanes
from jaxbeta.inference.sampling.plan import matches
from jaxbeta.inference.sampling.run import Ends, Job, Run, Shorter
from jaxbeta.inference.sampling.task import Task


class Saved(NamedTuple):
    """A checkpoint's run, the release that saved it, and the folder that it is in."""

    run: Run
    release: str
    folder: str


def from_ends(run: Run, ends: Ends) -> None:
    """Put the chains of an empty `run` where those of a fit stopped, or make them start anew."""
    if ends.release == release() and run.restore(ends.leaves):
        run.restarts = ends.restarts
        for job in run.jobs:
            job.sweeps = ends.sweeps
    else:
        _restart(run, ends.restarts, ends.release, "the fit's draws")


def from_shorter(run: Run, lanes: Lanes, shorter: Shorter, task: Task) -> None:
    """Give new chains the tuning of those that ran on fewer times, and their states if the sampler can go on so."""
    old = shorter.ends.leaves
    grown = {name: _lengthened(old.get(name), leaf, shorter.times, shorter.grown) for name, leaf in run.leaves.items()}
    earlier = {name: leaf for name, leaf in grown.items() if leaf is not None}
    if len(earlier) < len(grown):
        run.notes.append("Fitted all the data afresh, since the earlier chains do not suit them.")
    else:
        fresh = {name: leaf.copy() for name, leaf in run.leaves.items() if name.startswith("state")}
        lanes.carry_over(run.leaves, earlier)
        if all(np.array_equal(leaf, run.leaves[name], equal_nan=True) for name, leaf in fresh.items()):
            run.notes.append("Started new chains on all the data, with the earlier tuning.")
        else:
            # They repeat the end of the warm-up, whose small steps keep what the tuning has learnt.
            sweeps = min(shorter.warmup, task.warmup)
            run.jobs[0].sweeps = task.warmup - sweeps
            run.notes.append(f"Went on from the earlier chains, after {sweeps:,} sweeps of warm-up on all the data.")
    note(run.notes[-1])


def _lengthened(flat: np.ndarray | None, fresh: np.ndarray, before: int, after: int) -> np.ndarray | None:
    """A saved leaf in the shape of `fresh`, which gives it any new times. The first axis that can be time is."""
    if flat is None or flat.size == fresh.size:
        return None if flat is None else flat.reshape(fresh.shape).astype(fresh.dtype)
    axes = [axis for axis in range(1, fresh.ndim) if fresh.shape[axis] == after]
    if not axes or flat.size * after != fresh.size * before:
        return None
    leaf = fresh.copy()
    past = leaf[(slice(None),) * axes[0] + (slice(before),)]
    past[:] = flat.reshape(past.shape)
    return leaf


def from_checkpoint(run: Run, saved: Saved, task: Task) -> bool:
    """Fill an empty `run` from a checkpoint, if that has anything to give."""
    old = saved.run
    alike = len(old.jobs) == len(run.jobs) and old.width == run.width
    own = alike and saved.release == release() and old.layout == run.layout
    if alike and not own:
        for number, job in enumerate(old.jobs):
            job.records = task.upgraded(number, job.records)
    wanted = run.jobs[0].records
    lost = [name for name in wanted if not alike or _shape(old.jobs[0], name) != wanted[name].shape[2:]]
    needed = any(matches(name, task.essential) and not matches(name, task.hidden) for name in lost)
    if not own and (needed or len(lost) == len(wanted) or not any(job.stored for job in old.jobs)):
        note(f"Starting afresh: the checkpoint in {saved.folder} has no draws that this release can go on with.")
        return False

    run.goal, run.restarts, run.notes = old.goal, old.restarts, old.notes
    for job, earlier in zip(run.jobs, old.jobs, strict=True):
        _fill(job, earlier, lost)
    if own:
        run.restore(old.leaves)
        note(f"Resuming from sweep {max(job.sweeps for job in run.jobs):,}, saved in {saved.folder}.")
    else:
        _restart(run, old.restarts, saved.release, f"the checkpoint's {max(job.stored for job in run.jobs):,} draws")
        run.notes += [f"Not storing {', '.join(lost)}, which the earlier draws lack."] * bool(lost)
    return True


def _shape(job: Job, name: str) -> tuple[int, ...] | None:
    return job.records[name].shape[2:] if name in job.records else None


def _fill(job: Job, earlier: Job, lost: list[str]) -> None:
    job.thin, job.stored, job.sweeps, job.seconds = earlier.thin, earlier.stored, earlier.sweeps, earlier.seconds
    job.warmup = earlier.warmup
    job.records = {name: values for name, values in job.records.items() if name not in lost}
    for name, values in job.records.items():
        values[:, : job.stored] = earlier.records.pop(name)
    for name, values in job.statistics.items():
        values[:, : job.stored] = earlier.statistics.get(name, np.nan)
    if earlier.done:
        job.finish()


def _restart(run: Run, restarts: int, origin: str | None, kept: str) -> None:
    """New chains get random numbers of their own, or a sampler that has not changed would repeat its draws."""
    run.restarts = restarts + 1
    for job in run.jobs:
        job.sweeps, job.warmup = 0, None
    source = f"jaxbeta {origin}" if origin not in (None, release()) else "another sampler"
    run.notes.append(
        f"Keeping {kept} from {source}. This is {release()}, so the chains warm up anew before they go on."
    )
    note(run.notes[-1])
