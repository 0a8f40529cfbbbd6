"""`jaxbeta fit` against itself: from the compilation cache against cold, and on two cores against one."""

import math
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jaxbeta as jb
from bench.launch import launch
from bench.table import Row, skipped

_CORES = "Draws a second on two cores, over one"


def _seconds(arguments: list[str], folder: Path, cores: list[int]) -> tuple[float, ...]:
    """To the first sweep, cold and cached; and of sampling on two cores, on one, and on one beside a second process."""
    cold, cached = launch(arguments, folder, cores), launch(arguments, folder, cores)
    found = cold.start_seconds, cached.start_seconds, cached.sampling_seconds
    if len(cores) < 2:
        return *found, math.nan, math.nan
    alone = launch(arguments, folder, cores[:1]).sampling_seconds
    with ThreadPoolExecutor(2) as pool:
        pair = pool.map(lambda core: launch(arguments, folder, [core], f"core_{core}").sampling_seconds, cores)
    return *found, alone, statistics.mean(pair)


def measure(quick: bool, problems: Path | None = None) -> list[Row]:
    """On `pme_dynamic` if the reference problems are given, and otherwise on three bundled series."""
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    draws, found = 20 if quick else 1000, []
    for seed in range(1 if quick else 3):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            jb.example_data().iloc[:, :3].to_csv(folder / "rates.csv")
            data = f"--config={problems}/pme_dynamic/model.toml" if problems else str(folder / "rates.csv")
            found.append(_seconds([data, f"--seed={seed}", f"--draws={draws}", "--horizon=0"], folder, cores))
    cold, cached, two, one, beside = map(statistics.median, zip(*found, strict=True))
    note = "`pme_dynamic`" if problems else "the default model on three US industries"
    start = "Launch to the first sweep from the cache, over cold"
    ceiling = f"{note}; two separate processes, one on each core, give {2 * one / beside:.2f}×"
    return [
        Row(start, cached, cold, "s", cached / cold, "≤ ⅓", cached <= cold / 3, note),
        Row(_CORES, 4 * draws / two, 4 * draws / one, "1/s", one / two, "≥ 1.7×", one / two >= 1.7, ceiling)
        if len(cores) == 2
        else skipped(_CORES, "≥ 1.7×", "cannot choose two cores here"),
    ]
