"""How long a user waits for the default model on a real file: cold, with one more period, by `update`, and in Python.

The unit U is an earlier release's cold `jaxbeta fit` of `pme_dynamic`. The cold run gets the file less its last row.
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
_MEDIANS = {"cold": 1.5, "warm": 0.6}
_NAMES = {
    "cold": "Cold `jaxbeta fit`, over U",
    "warm": "The same with one more period and a warm cache, over U",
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
    unit: float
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
        met = run.converged and run.gigabytes < 4 and (None if math.isnan(self.unit) else run.seconds <= 10 * self.unit)
        return Row(name, run.seconds, self.unit, "s", run.seconds / self.unit, "≤ 10×, under 4 GB", met, note)

    def warm(self, name: str) -> Row:
        run, note = self._command("warm", self.file)
        return Row(name, run.seconds, self.unit, "s", run.seconds / self.unit, "", None, note)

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


def _unit_seconds(problems: Path, release: Path, seed: int) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        arguments = [f"--config={problems}/pme_dynamic/model.toml", f"--seed={seed}"]
        return launch(arguments, Path(scratch), release=release).seconds


def _median_row(step: str, runs: list[Launch | None], unit: float) -> Row:
    """A run that was stopped or did not converge counts as endless."""
    times, target = [run.seconds if run and run.converged else math.inf for run in runs], _MEDIANS[step]
    seconds, note = median(times), f"{sum(map(math.isfinite, times))} converged"
    met = None if math.isnan(unit) else seconds <= target * unit
    name = f"{_NAMES[step]}, median of {len(runs)} files"
    return Row(name, seconds, unit, "s", seconds / unit, f"≤ {target}×", met, note)


def measure(
    quick: bool,
    data: Path | None = None,
    panels: Sequence[Path] = (),
    only: Sequence[str] = (),
    problems: Path | None = None,
    release: Path | None = None,
    unit: float = math.nan,
    seeds: int = 3,
    steps: Sequence[str] = STEPS,
    limit: float | None = None,
) -> Iterator[Row]:
    """U is the median of `seeds` runs. A quick run takes the first panel alone, and stops short of convergence."""
    require_known("step", steps, STEPS)
    chosen, runs = files(panels, data, forecasts.PANELS, only)[: 1 if quick else None], []
    if not chosen:
        yield skipped(_NAMES["cold"], "", "--panels or --data must name the panels")
        return
    if math.isnan(unit) and problems and release:
        times = [_unit_seconds(problems, release, seed) for seed in range(1 if quick else seeds)]
        unit, note = median(times), ", ".join(f"{seconds:.1f} s" for seconds in times)
        yield figure("U, the earlier release's cold fit of `pme_dynamic`", unit, "s", note=note)
    for file in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            wait = _Wait(file, Path(scratch), settings(quick, None, None, None), unit, limit)
            yield from wait.rows(steps)
            runs.append(wait.runs)
    for step in ("cold", "warm")[: 1 + ("warm" in steps)]:
        yield _median_row(step, [found.get(step) for found in runs], unit)
