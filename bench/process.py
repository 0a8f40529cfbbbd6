"""Work in a process of its own, which has compiled nothing and shares no memory with other measures."""

import importlib
import inspect
import multiprocessing
import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from bench.table import Row, markdown

Result = TypeVar("Result")
_PACKAGES = ("jaxbeta", "jax", "jaxlib", "numpy", "numpyro", "blackjax", "dynamax", "statsmodels", "pybats")


def isolated(work: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """The result of a module's function, called in a new Python process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


def cache() -> Path:
    """The folder that keeps the peers' slow work from one run to the next."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbeta-bench"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def run_topic(topic: str, quick: bool, options: dict[str, Any]) -> list[Row]:
    """The rows of `bench.<topic>.measure`, given the options that it has parameters for. Each shows as it comes."""
    measure, rows = importlib.import_module(f"bench.{topic}").measure, []
    wanted = {name: value for name, value in options.items() if name in inspect.signature(measure).parameters}
    for row in measure(quick, **wanted):
        rows.append(row.plain())
        print(markdown(rows).splitlines()[-1], file=sys.stderr, flush=True)
    return rows


def machine() -> str:
    """The hardware, the versions and XLA's flags, in a line."""
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    flags = f"; XLA_FLAGS={os.environ['XLA_FLAGS']}" if os.environ.get("XLA_FLAGS") else ""
    devices = f"JAX on {jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    software = f"Python {platform.python_version()}, {versions}{flags}"
    return f"{processor}, {cores} cores, {platform.system()}; {devices}; {software}"
