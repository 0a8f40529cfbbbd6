"""A GPU beside the same machine's CPU: a gradient, a whole fit, and the reference problems, in under five minutes.

With no GPU, a quick run lets the CPU stand in for one, to see that everything works.
"""

import itertools
import math
import multiprocessing
import time
import timeit
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbeta as jb
from bench import panels, programs, reference
from bench.table import Row, figure, skipped
from jaxbeta import devices
from jaxbeta.arithmetic import arithmetic
from jaxbeta.config import load_config
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta_kernels import loops

_PANEL = {"length": 228, "series": 4}  # The shape of the panel on which the prototype was timed.
_PROTOTYPE_MS = {256: 1.2, 8192: 8.3}  # By chains, in float32 on an H200.
_HOST_CHAINS = 16
_MOST_FIT_SECONDS = 30
_MOST_Z, _MOST_DISTANCE = 4.5, 0.1  # A row agrees if it is within so many Monte Carlo errors, or posterior deviations.


def measure(
    quick: bool, problems: Path | None = None, only: list[str] | None = None, limit: float = 285
) -> Iterator[Row]:
    """The timings come first, with the machine to themselves. The references share what is left of `limit` seconds."""
    deadline, device = time.monotonic() + limit, jax.devices()[0]
    if device.platform != "gpu" and not quick:
        yield skipped("A GPU beside the CPU", "", "JAX finds no GPU; install jaxbeta[cuda]")
        return
    backend = loops.serving(devices.platform(), "float32")
    yield figure(
        "The loops' back end", math.nan, "", "not scan", backend != "scan", f"{backend} on {device.device_kind}"
    )
    parts = _gradients(device, quick), _whole_fits(device, quick), _references(problems, only or [], quick, deadline)
    for row in itertools.chain(*parts):
        yield row._replace(target="", met=None) if quick else row


def _gradient_seconds(device: jax.Device, chains: int, panel: dict[str, int]) -> float:
    with jax.default_device(device), arithmetic("float32"):
        ((function, arguments),) = programs.gradient(chains, **panel)
        arguments = jax.device_put(arguments, device)
        compiled = jax.jit(function).lower(*arguments).compile(loops.compiler_options(devices.platform()))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(*arguments))):
            raise ArithmeticError(f"The gradient is not finite on {device.device_kind}.")
        return float(np.median(timeit.repeat(lambda: jax.block_until_ready(compiled(*arguments)), number=1, repeat=21)))


def _gradients(device: jax.Device, quick: bool) -> Iterator[Row]:
    panel = {"length": 36, "series": 2} if quick else _PANEL
    values = math.prod(panel.values())
    host = 1e9 * _gradient_seconds(jax.devices("cpu")[0], _HOST_CHAINS, panel) / (_HOST_CHAINS * values)
    for chains, target in ({32: math.inf} if quick else _PROTOTYPE_MS).items():
        milliseconds = 1e3 * _gradient_seconds(device, chains, panel)
        name = f"A gradient of the default on {panel['length']} × {panel['series']} values, {chains:,} chains"
        yield figure(name, milliseconds, "ms", f"{target} on an H200", milliseconds <= target)
        each = 1e6 * milliseconds / (chains * values)
        yield Row(f"{name}, for each value", each, host, "ns", host / each, "", None, "the peer is one core of the CPU")


def _fit(device: jax.Device, model: Any, rates: jb.Rates, quick: bool) -> tuple[jb.Fit, float]:
    """With the device's defaults, and its seconds."""
    began = time.perf_counter()
    with jax.default_device(device), warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        fit = jb.fit(model, rates, progress=False, **({"warmup": 50, "draws": 50} if quick else {}))
    return fit, time.perf_counter() - began


def _whole_fits(device: jax.Device, quick: bool) -> Iterator[Row]:
    rates = jb.read(jb.example_data().iloc[:36, :2] if quick else jb.example_data())
    for name, target in ("with its compilation", math.inf), ("once compiled", _MOST_FIT_SECONDS):
        (ours, seconds), (peer, host_seconds) = (
            _fit(where, jb.HierarchicalBeta(), rates, quick) for where in (device, jax.devices("cpu")[0])
        )
        wanted = "converged" + (f" in {target} s" if target < math.inf else "")
        note = f"the peer is the CPU's {cores()} cores; {_outcome(ours)} against {_outcome(peer)}"
        figures = seconds, host_seconds, "s", host_seconds / seconds
        yield Row(f"The US industries, {name}", *figures, wanted, ours.converged and seconds < target, note)


def _outcome(fit: jb.Fit) -> str:
    sizes = fit.posterior.sizes
    return f"ESS {fit.summary()['ess_bulk'].min():,.0f} in {sizes['chain']} × {sizes['draw']} draws"


def _references(problems: Path | None, only: list[str], quick: bool, deadline: float) -> Iterator[Row]:
    """Each in a process of its own, since most of the time is compilation, which is the CPU's work."""
    if problems is None:
        yield skipped("Reference problems", "", "it needs --problems")
        return
    configs = sorted(path for path in problems.glob("*/model.toml") if panels.is_chosen(path.parent.name, only))
    folders = [path.parent for path in configs if isinstance(load_config(path).model, jb.HierarchicalBeta)]
    folders = folders[: 1 if quick else None]
    with multiprocessing.get_context("spawn").Pool(max(min(len(folders), cores() - 1), 1)) as pool:
        for folder, pending in [(folder, pool.apply_async(_reference, (folder, quick))) for folder in folders]:
            try:
                yield pending.get(max(deadline - time.monotonic(), 0))
            except multiprocessing.TimeoutError:
                yield skipped(f"`{folder.name}`", "", "out of time; raise --limit")


def _reference(folder: Path, quick: bool) -> Row:
    config = load_config(folder / "model.toml")
    fit, seconds = _fit(jax.devices()[0], config.model, config.rates(), quick)
    found = reference.quality(folder, fit.posterior)
    agrees = found.z < _MOST_Z or found.largest_distance < _MOST_DISTANCE
    note = f"{_outcome(fit)}, {fit.settings.dtype}, {seconds:.0f} s"
    name = f"`{folder.name}`: the worst mean's distance from the reference"
    return figure(name, found.z, "errors", f"converged, and under {_MOST_Z}", agrees and fit.converged, note).plain()
