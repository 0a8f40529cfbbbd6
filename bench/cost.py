"""What a whole `jaxbeta fit` costs in CPU seconds, which other work disturbs less than it does a clock."""

import resource
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bench.launch import python
from bench.panels import files, is_chosen, trials_of
from bench.table import Row, skipped

# With this clock the runner reports its sampling in CPU seconds too.
_SCRIPT = """
import resource, sys, time
time.perf_counter = time.process_time
if limit := int(sys.argv.pop(1)):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
from jaxbeta.cli import main
sys.exit(main())
"""


class Cost(NamedTuple):
    """One process. If it was stopped, `seconds` is the limit and the rest is unknown.

    Attributes:
        rate: The least bulk effective sample size in its summary, over the CPU seconds of its sampling.
    """

    seconds: float
    stopped: bool = False
    converged: bool = False
    rate: float = float("nan")
    gigabytes: float = float("nan")
    warmup: int = 0


def cost(arguments: Sequence[str], cache: Path, release: Path | None = None, limit: float | None = None) -> Cost:
    """Of `jaxbeta fit` with these arguments, on this checkout or a release's, stopped after `limit` CPU seconds."""
    before = _children_seconds()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = python(["-c", _SCRIPT, str(round(limit or 0)), "fit", *arguments, "--out", scratch], cache, release)
        except RuntimeError:
            if limit and _children_seconds() - before >= 0.9 * limit:  # The limit counts by a coarser clock.
                return Cost(limit, stopped=True)
            raise
        seconds = _children_seconds() - before
        summary = pd.read_csv(Path(scratch, "summary.csv"))
        with xr.open_dataset(Path(scratch, "fit.nc"), group="posterior", engine="h5netcdf") as posterior:
            rate = summary["ess_bulk"].min() / posterior.attrs["sampling_seconds"]
            warmup = int(posterior.attrs["warmup"])
    converged = any(line.startswith("Converged") for _, line in done.lines)
    return Cost(seconds, False, converged, float(rate), done.gigabytes, warmup)


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _rows(name: str, arguments: list[str], release: Path | None, limit: float | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        ours = cost(arguments, Path(scratch, "ours"))
        theirs = cost(arguments, Path(scratch, "theirs"), release, limit) if release else Cost(float("nan"))
    note = f"{ours.gigabytes:.2f} GB, warm-up {ours.warmup}" + "; the release was stopped there" * theirs.stopped
    ratio = theirs.seconds / ours.seconds
    yield Row(f"Cold fit, `{name}`", ours.seconds, theirs.seconds, "CPU s", ratio, "converged", ours.converged, note)
    yield Row(f"Effective draws, `{name}`", ours.rate, theirs.rate, "1/CPU s", ours.rate / theirs.rate, "", None)


def measure(
    quick: bool,
    panels: Sequence[Path] = (),
    problems: Path | None = None,
    only: Sequence[str] = (),
    release: Path | None = None,
    limit: float | None = None,
) -> Iterator[Row]:
    """The default on each panel and the model of each reference problem, each beside the `release`."""
    jobs = {}
    for file in files(panels, None, (), only):
        jobs[file.stem] = [str(file), *(f"--trials={trials}" for trials in filter(None, [trials_of(file)]))]
    for config in sorted(problems.glob("*/model.toml")) if problems else ():
        if is_chosen(config.parent.name, only):
            jobs[config.parent.name] = [f"--config={config}"]
    if not jobs:
        yield skipped("Cold fit", "", "--panels or --problems must name what to fit")
    for name, arguments in list(jobs.items())[: 1 if quick else None]:
        yield from _rows(name, arguments, release, limit)
