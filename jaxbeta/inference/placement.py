"""Where a fit runs if the user has not said: on a GPU only if that should be quicker than the host's CPU.

A chain's sweeps come one after another, and so do the times within each. A GPU takes as long over one lane as over a
thousand, and longer to compile. So it repays only wide panels, batches and many chains. The choice follows from the
shapes and the machine, never from a clock, so a seed keeps giving the same draws.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxbeta import devices
from jaxbeta.arithmetic import arithmetic
from jaxbeta.data.rates import Rates
from jaxbeta.errors import note
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.lanes import CPU_POOL, cores
from jaxbeta.inference.settings import Settings, alike
from jaxbeta_kernels import loops

Jobs = Sequence[tuple[Model, Rates]]

# A typical default fit: its warm-up, the sweeps that its chains share, the fewest for one, and the gradients in each.
_WARMUP, _SHARED_SWEEPS, _FEWEST_SWEEPS, _GRADIENTS = 150, 3600, 150, 16
# A gradient's seconds for each value of each chain on one core, as measured on the US industries.
_HOST_VALUE = 0.15e-6
# The same in float32 on an H200, the seconds for each time, and those to launch a step's kernels. No GPU has run this
# code, so they follow a prototype's timings.
_GPU_VALUE, _GPU_TIME, _GPU_LAUNCHES = 1.1e-9, 5e-6, 0.4e-3
# The time for a value is that of moving its bytes, and a card's bandwidth is roughly in proportion to its memory.
_H200_BYTES = 105e9
_FURTHER_COMPILATION = 15.0


@contextlib.contextmanager
def placed(jobs: Jobs, settings: Settings) -> Iterator[Settings]:
    """The device and the precision for fitting these resolved models, and the settings with that device's defaults."""
    with contextlib.ExitStack() as stack:
        if devices.is_open() and _gpu_is_quicker(jobs, settings):
            stack.enter_context(devices.on_accelerators())
        elif devices.is_open():
            if settings.streams is None:
                kind = devices.in_use()[0].platform
                note(f"Fitting on the CPU, which should be quicker. JAX_DEFAULT_DEVICE={kind} chooses the accelerator.")
            stack.enter_context(devices.on_host())
        settings = settings.for_device(_values(jobs))
        stack.enter_context(arithmetic(settings.dtype))
        yield settings


def _values(jobs: Jobs) -> int:
    return sum(rates.values.size for _, rates in jobs)


def _gpu_is_quicker(jobs: Jobs, settings: Settings) -> bool:
    if devices.platform() != "cuda" or not jobs or _gpu_seconds(jobs, settings) > _host_seconds(jobs, settings):
        return False
    examples = [jobs[numbers[0]] for numbers in alike(jax.tree.structure(model) for model, _ in jobs)]
    with arithmetic(settings.dtype):
        fills_lanes = all(model.fills_lanes(rates, settings) for model, rates in examples)
    return fills_lanes and loops.serving("cuda", settings.dtype) != "scan"


def _gradients(settings: Settings) -> float:
    """Those that each chain takes."""
    warmup = _WARMUP if settings.warmup is None else settings.warmup
    draws = settings.draws or max(_SHARED_SWEEPS / settings.chains, _FEWEST_SWEEPS)
    return _GRADIENTS * (warmup + draws * (settings.thin or 1))


def _host_seconds(jobs: Jobs, settings: Settings) -> float:
    busy = min(cores(), len(jobs) * math.ceil(settings.chains / CPU_POOL))
    return _gradients(settings) * settings.chains * _values(jobs) * _HOST_VALUE / busy


def _gpu_seconds(jobs: Jobs, settings: Settings) -> float:
    settings = settings.for_device(_values(jobs))
    bandwidth = len(devices.in_use()) * min(devices.memory() / _H200_BYTES, 1)
    width = np.dtype(settings.dtype).itemsize / 4
    moving = settings.chains * _values(jobs) * width * _GPU_VALUE / bandwidth
    waiting = _GPU_LAUNCHES + width * _GPU_TIME * max(len(rates.index) for _, rates in jobs)
    return _FURTHER_COMPILATION + _gradients(settings) * (waiting + moving)
