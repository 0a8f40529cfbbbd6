"""How long a user waits for the default model on a real file: cold, with one more period, by `update`, and in Python.

These are seconds on the clock. The cold run gets the file less its last row.
"""

import dataclasses
import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from bench import forecasts
from bench.launch import Launch, launch, python
from bench.panels import files, read, settings, trials_of
from bench.peers import statsforecast_runs
from bench.table import Row, figure, skipped
from jaxbeta.distributions.predictive import horizon_for
from jaxbeta.errors import require_known

STEPS = ("warm", "statsforecast", "update", "python")
_NAMES = {
    "cold": "Cold `jaxbeta fit`",
    "warm": "The same with one more period and a warm cache",
    "statsforecast": "That warm fit, over statsforecast's three models",
    "update": "`fit.update` of one period, over a warm `jb.fit`",
    "python": "Cold `jb.fit` in a fresh Python, over the command line",
}


@dataclasses.dataclass
class _Wait:
    """The steps on one file, each a method that gives a row's figures. They share `folder` and the cache in it."""

    file: Path
    folder: Path
    options: dict[str, Any]
    limit: float | None
    runs: dict[str, Launch] = dataclasses.field(default_factory=dict)

    def _command(self, step: str, file: Path) -> tuple[Launch, str]:
        flags = self.options | ({"trials": trials} if (trials := trials_of(file)) else {})
        arguments = [str(file), *(f"--{name}={value}" for name, value in flags.items())]
        run = self.runs[step] = launch(arguments, self.folder, out=step, limit=self.limit)
        megabytes = (self.folder / step / "fit.nc").stat().st_size / 1e6
        return run, (
            f"{'' if run.converged else '**not** '}converged; first sweep at {run.start_seconds:.0f} s, sampling "
            f"{run.sampling_seconds:.0f} s; {run.gigabytes:.2f} GB; fit.nc {megabytes:.0f} MB"
        )

    def _call(self, name: str, file: Path, cache: Path, *rest: str) -> tuple[float, dict[str, Any]]:
        done = python(["-m", "bench.calls", name, str(file), json.dumps(self.options), *rest], cache, limit=self.limit)
        return done.seconds, json.loads(done.lines[-1][1])

    def cold(self, name: str) -> Row:
        for file in filter(None, (self.file, trials_of(self.file))):
            (self.folder / file.name).write_bytes(file.read_bytes().rstrip().rpartition(b"\n")[0] + b"\n")
        run, note = self._command("cold", self.folder / self.file.name)
        return figure(name, run.seconds, "s", "converged, in under 2 GB", run.converged and run.gigabytes < 2, note)

    def warm(self, name: str) -> Row:
        run, note = self._command("warm", self.file)
        return figure(name, run.seconds, "s", note=note)

    def statsforecast(self, name: str) -> Row:
        if not statsforecast_runs.version():
            return skipped(name, "", "no statsforecast")
        rates, ours = read(self.file), self.runs["warm"].seconds if "warm" in self.runs else math.nan
        theirs = statsforecast_runs.seconds(rates, horizon_for(rates, None), self.limit)
        return Row(name, ours, theirs, "s", ours / theirs, "", None, "whole processes; the peer has one core")

    def update(self, name: str) -> Row:
        _, found = self._call("update", self.file, self.folder, str(self.folder / "cold" / "fit.nc"))
        if "refused" in found:
            return skipped(name, "≤ ⅓", found["refused"])
        ratio, converged = found["update"] / found["fit"], found["update_converged"]
        note = f"{'' if converged else '**not** '}converged; a process's first update {found['first_update']:.1f} s"
        return Row(name, found["update"], found["fit"], "s", ratio, "≤ ⅓", converged and ratio <= 1 / 3, note)

    def python(self, name: str) -> Row:
        seconds, found = self._call("fit", self.folder / self.file.name, self.folder / "empty")
        cold = self.runs["cold"]
        ratio, sampling = seconds / cold.seconds, found["sampling_seconds"] / cold.sampling_seconds
        note = f"whole processes, of which only the command writes files; sampling alone {sampling:.2f}×"
        return Row(name, seconds, cold.seconds, "s", ratio, "≤ 1.3×", max(ratio, sampling) <= 1.3, note)

    def rows(self, steps: Sequence[str]) -> Iterator[Row]:
        for step in "cold", *(step for step in STEPS if step in steps):
            name = f"{_NAMES[step]}, `{self.file.stem}`"
            try:
                yield getattr(self, step)(name)
            except (TimeoutError, RuntimeError) as error:  # A process that is stopped or fails misses its target.
                cause = str(error).strip().rpartition("\n")[2]
                yield figure(name, math.nan, "", met=None if step == "statsforecast" else False, note=cause)
                if step == "cold":
                    return


def _median_row(step: str, runs: list[Launch | None]) -> Row:
    """A run that was stopped or did not converge counts as endless."""
    times = [run.seconds if run and run.converged else math.inf for run in runs]
    name = f"{_NAMES[step]}, median of {len(runs)} files"
    return figure(name, median(times), "s", note=f"{sum(map(math.isfinite, times))} converged")


def measure(
    quick: bool,
    data: Path | None = None,
    panels: Sequence[Path] = (),
    only: Sequence[str] = (),
    steps: Sequence[str] = STEPS,
    limit: float | None = None,
) -> Iterator[Row]:
    """A quick run takes the first panel alone, and stops short of convergence."""
    require_known("step", steps, STEPS)
    chosen, runs = files(panels, data, forecasts.PANELS, only)[: 1 if quick else None], []
    if not chosen:
        yield skipped(_NAMES["cold"], "", "--panels or --data must name the panels")
        return
    for file in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            wait = _Wait(file, Path(scratch), settings(quick, None, None, None), limit)
            yield from wait.rows(steps)
            runs.append(wait.runs)
    for step in ("cold", "warm")[: 1 + ("warm" in steps)]:
        yield _median_row(step, [found.get(step) for found in runs])
