"""`jaxbeta fit` in a process of its own, as a user runs it."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr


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


def launch(arguments: Sequence[str], folder: Path, cores: Sequence[int] = (), out: str = "out") -> Launch:
    """The compilation cache is in `folder`, so the first launch there is cold. `cores` are the only ones it may use."""
    pin = f"import os; os.sched_setaffinity(0, {list(cores)}); " if cores else ""
    script = f"{pin}import sys; from jaxbeta.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "fit", *arguments, "--out", str(folder / out)]
    # An installed package has its bytecode, so that may be kept; no compiled program may come from elsewhere.
    environment = {name: value for name, value in os.environ.items() if not ("CACHE" in name or "BYTECODE" in name)}
    environment["XDG_CACHE_HOME"] = str(folder)
    began, start, lines = time.perf_counter(), 0.0, []
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as child:
        for line in child.stderr or ():
            lines.append(line)
            if not start and line.startswith("Warm-up"):
                start = time.perf_counter() - began
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - began
    if status or not start:
        raise RuntimeError("".join(lines))
    posterior = xr.open_dataset(folder / out / "fit.nc", group="posterior", engine="h5netcdf")
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Launch(start, seconds, gigabytes, not any(line.startswith("Warning") for line in lines), posterior)
