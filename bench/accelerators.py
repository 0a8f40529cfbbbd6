"""The default model through CUDA's compiler for an H100: its kernels, memory and compilation. No device runs."""

from collections.abc import Iterator

from bench.offline import compile_for, lacking
from bench.table import Row, figure, skipped

MOST_KERNELS, MOST_SECONDS = 150, 60
_SHAPES = (228, 4), (1130, 4), (144, 51)  # Times and series.
_FITTED = {"length": 122, "series": 14}


def measure(quick: bool, chains: int = 64) -> Iterator[Row]:
    """In float32, on monthly panels."""
    if reason := lacking("H100"):
        yield skipped("Compilation for an H100", "", reason)
        return
    for length, series in _SHAPES[: 1 if quick else None]:
        (found,) = compile_for("H100", "float32", "gradient", chains=chains, length=length, series=series)
        name = f"Kernels in a gradient, {length:,} × {series} values"
        note = f"{found.loops} are loops; {found.memory / 1e6:,.0f} MB for {chains} chains; {found.spilled} B spilled"
        yield figure(name, found.kernels, "", f"at most {MOST_KERNELS}", found.kernels <= MOST_KERNELS, note)
    if not quick:
        start, advance = compile_for("H100", "float32", "run", chains=chains, **_FITTED)
        seconds = start.seconds + advance.seconds
        name = "Compiling a fit, {length} × {series} values".format(**_FITTED)
        note = f"{advance.turns[0]} kernels in a whole step of a trajectory; {advance.memory / 1e6:,.0f} MB"
        yield figure(name, seconds, "CPU s", f"under {MOST_SECONDS}", seconds < MOST_SECONDS, note)
