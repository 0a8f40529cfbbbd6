"""`jaxbeta fit` against itself: from the compilation cache against cold, and on two cores against one."""

import os
import statistics
import tempfile
from pathlib import Path

import jaxbeta as jb
from bench.launch import launch
from bench.table import Row, skipped

_CORES = "Draws a second on two cores, over one"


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
            cold, cached = launch(arguments, folder, cores), launch(arguments, folder, cores)
            one = launch(arguments, folder, cores[:1]) if len(cores) == 2 else cached
            found.append((cold.start_seconds, cached.start_seconds, cached.sampling_seconds, one.sampling_seconds))
    cold, cached, two, one = map(statistics.median, zip(*found, strict=True))
    note = "`pme_dynamic`" if problems else "the default model on three US industries"
    start = "Launch to the first sweep from the cache, over cold"
    return [
        Row(start, cached, cold, "s", cached / cold, "≤ ⅓", cached <= cold / 3, note),
        Row(_CORES, 4 * draws / two, 4 * draws / one, "1/s", one / two, "≥ 1.7×", one / two >= 1.7, note)
        if len(cores) == 2
        else skipped(_CORES, "≥ 1.7×", "cannot choose two cores here"),
    ]
