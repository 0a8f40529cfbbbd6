"""What a whole `jaxbeta fit` costs in CPU seconds, which other work disturbs less than it does a clock."""

import resource
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bench.launch import python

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
            if limit and _children_seconds() - before >= limit - 1:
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
