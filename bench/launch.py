"""`jaxbeta fit`, or any script, in a process of its own, as a user runs it."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

_CHECKOUT = Path(__file__).parents[1]


class Finished(NamedTuple):
    seconds: float
    gigabytes: float
    lines: list[tuple[float, str]]
    """What it wrote to standard error, and when."""


class Launch(NamedTuple):
    start_seconds: float
    """From launch to the first sweep."""
    seconds: float
    gigabytes: float
    converged: bool
    posterior: xr.Dataset
    """Read lazily, until the folder's next launch."""

    @property
    def sampling_seconds(self) -> float:
        return float(self.posterior.attrs["sampling_seconds"])


def python(arguments: Sequence[str], cache: Path, release: Path | None = None, limit: float | None = None) -> Finished:
    """Run Python on this checkout or that of a `release`. After `limit` seconds it is killed, with a TimeoutError."""
    # An installed package has its bytecode, so that may be kept; no flag or compiled program may come from elsewhere.
    dropped, checkout = ("CACHE", "BYTECODE", "XLA_FLAGS"), release or _CHECKOUT
    environment = {name: value for name, value in os.environ.items() if not any(word in name for word in dropped)}
    environment |= {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": f"{checkout}{os.pathsep}{checkout / 'kernels'}"}
    command = [sys.executable, "-P", *arguments]  # Without -P, a checkout in the working folder would come first.
    began = time.perf_counter()
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as child:
        timer = threading.Timer(limit or 0, os.kill, (child.pid, signal.SIGKILL))
        if limit:
            timer.start()
        try:
            lines = [(time.perf_counter() - began, line) for line in child.stderr or ()]
        finally:
            timer.cancel()
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - began
    if status and limit and seconds >= limit:
        raise TimeoutError(f"stopped after {limit:g} s" + "".join(f", at: {line.strip()}" for _, line in lines[-1:]))
    if status:
        raise RuntimeError("".join(line for _, line in lines))
    return Finished(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, lines)


def launch(
    arguments: Sequence[str],
    folder: Path,
    cores: Sequence[int] = (),
    out: str = "out",
    *,
    cache: Path | None = None,
    release: Path | None = None,
    limit: float | None = None,
) -> Launch:
    """The compilation `cache` is by default in `folder`, so the first launch there is cold. It may use only `cores`."""
    pin = f"import os; os.sched_setaffinity(0, {list(cores)}); " if cores else ""
    script = f"{pin}import sys; from jaxbeta.cli import main; sys.exit(main())"
    done = python(["-c", script, "fit", *arguments, "--out", str(folder / out)], cache or folder, release, limit)
    start = next((when for when, line in done.lines if line.startswith("Warm-up")), None)
    if start is None:
        raise RuntimeError("".join(line for _, line in done.lines))
    posterior = xr.open_dataset(folder / out / "fit.nc", group="posterior", engine="h5netcdf")
    converged = not any(line.startswith("Warning") for _, line in done.lines)
    return Launch(start, done.seconds, done.gigabytes, converged, posterior)
