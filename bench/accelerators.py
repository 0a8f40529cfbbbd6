"""What each sampler costs on an A100, from the programs that CUDA's compiler makes of it. No device is run."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.hlo import Cost
from bench.offline import A100, Compiled, compile_for, lacking
from bench.table import Row, skipped

_LAUNCH_SECONDS = 3e-6
_MOST_STEPS = 12  # Of the sequential sampler's trajectory. A batch waits for its longest.


def _figures(cost: Cost, compiled: Compiled) -> dict[tuple[str, str], float]:
    seconds = cost.kernels * _LAUNCH_SECONDS + cost.bytes / A100["memory_bandwidth"]
    return {
        ("Kernels in a row", ""): cost.kernels,
        ("Operations", "million"): cost.operations / 1e6,
        ("Bytes read and written", "MB"): cost.bytes / 1e6,
        ("Device memory", "MB"): compiled.memory / 1e6,
        ("Estimated time, at 3 µs a kernel plus the bytes at 1,555 GB/s", "ms"): 1e3 * seconds,
    }


def measure(
    quick: bool, problems: Path | None = None, only: list[str] | None = None, chains: int = 1024
) -> Iterator[Row]:
    """A float32 sweep of each sampler on `pme_dynamic`, beside one leapfrog step of NumPyro's NUTS."""
    if reason := "it needs --problems" if problems is None else lacking("cuda"):
        yield skipped("Compiled sweeps for an A100", "", reason)
        return
    given = {"model": str(problems / "pme_dynamic"), "chains": chains}
    (nuts,) = compile_for("cuda", "float32", "nuts", **given)
    peer = _figures(max((turn for _, turn in nuts.unknown), key=lambda turn: turn.operations), nuts)
    for sampler in only or ["parallel", "tuned", "gibbs"][: 1 if quick else None]:
        (compiled,) = compile_for("cuda", "float32", "sweep", sampler=sampler, **given)
        further = sum(times * np.array(turn) for times, turn in compiled.unknown) * _MOST_STEPS * (sampler == "tuned")
        for (name, unit), value in _figures(Cost(*np.add(compiled.total, further)), compiled).items():
            note = f"{chains:,} chains; the peer's is one leapfrog step"
            yield Row(f"{name}: `{sampler}`", value, peer[name, unit], unit, math.nan, "", None, note)
