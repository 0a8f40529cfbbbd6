"""`jaxbeta fit` against itself: from the compilation cache against cold, and on two cores against one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import jaxbeta as jb
from bench.table import Row, skipped

_CORES = "Draws a second on two cores, over one"


def _fit(arguments: list[str], folder: Path, cores: list[int]) -> tuple[float, float]:
    """The seconds from launch to the first sweep, and those of sampling."""
    pin = f"import os; os.sched_setaffinity(0, {cores}); " if cores else ""
    script = f"{pin}import sys; from jaxbeta.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "fit", *arguments, "--out", str(folder / "out")]
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    began, start, lines = time.perf_counter(), 0.0, []
    with subprocess.Popen(
        command, env=environment | {"XDG_CACHE_HOME": str(folder)}, stderr=subprocess.PIPE, text=True
    ) as child:
        for line in child.stderr or ():
            lines.append(line)
            if not start and line.startswith("Warm-up"):
                start = time.perf_counter() - began
    if child.returncode or not start:
        raise RuntimeError("".join(lines))
    with xr.open_dataset(folder / "out" / "fit.nc", group="posterior", engine="h5netcdf") as posterior:
        return start, float(posterior.attrs["sampling_seconds"])


def measure(quick: bool, problems: Path | None = None) -> list[Row]:
    """On `pme_dynamic` if the reference problems are given, and otherwise on three bundled series."""
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    draws, found = 20 if quick else 400, []
    for seed in range(1 if quick else 3):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            jb.example_data().iloc[:, :3].to_csv(folder / "rates.csv")
            data = [f"--config={problems}/pme_dynamic/model.toml" if problems else str(folder / "rates.csv")]
            arguments = [*data, f"--seed={seed}", f"--draws={draws}", "--warmup=20", "--horizon=0"]
            (cold, _), (cached, two) = _fit(arguments, folder, cores), _fit(arguments, folder, cores)
            found.append((cold, cached, two, _fit(arguments, folder, cores[:1])[1] if len(cores) == 2 else two))
    cold, cached, two, one = map(statistics.median, zip(*found, strict=True))
    note = "`pme_dynamic`" if problems else "the default model on three US industries"
    start = "Launch to the first sweep from the cache, over cold"
    return [
        Row(start, cached, cold, "s", cached / cold, "≤ ⅓", cached <= cold / 3, note),
        Row(_CORES, 4 * draws / two, 4 * draws / one, "1/s", one / two, "≥ 1.7×", one / two >= 1.7, note)
        if len(cores) == 2
        else skipped(_CORES, "≥ 1.7×", "cannot choose two cores here"),
    ]
