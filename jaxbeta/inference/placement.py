"""Where a fit runs if the user has not said: on a GPU only if that should be quicker than the host's CPU.

A chain's sweeps come one after another, and so do the times within each. A GPU takes as long over one lane as over a
thousand, and longer to compile. So it repays only wide panels, batches and many chains. The choice follows from the
shapes and the machine, never from a clock, so a seed keeps giving the same draws.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

from jaxbeta import devices
from jaxbeta.arithmetic import arithmetic
from jaxbeta.data.rates import Rates
from jaxbeta.errors import note
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta.inference.settings import CHAINS, Settings
from jaxbeta_kernels import loops

Jobs = Sequence[tuple[Model, Rates]]

# A default fit's sweeps, and the gradients in each.
_WARMUP, _DRAWS, _GRADIENTS = 400, 600, 15
# The seconds of a gradient of the monthly default, from a prototype's timings on one core and on an H200.
_HOST_VALUE, _GPU_VALUE, _GPU_TIME = 0.25e-6, 1.1e-9, 5e-6
# The time for a value is that of moving its bytes. A card's bandwidth is roughly in proportion to its memory.
_H200_BYTES = 105e9
_FURTHER_COMPILATION = 22.0


@contextlib.contextmanager
def placed(jobs: Jobs, settings: Settings) -> Iterator[Settings]:
    """The device and the precision for fitting these resolved models, and the settings with that device's defaults."""
    with contextlib.ExitStack() as stack:
        if devices.is_open():
            stack.enter_context(devices.on_accelerators() if _gpu_is_quicker(jobs, settings) else devices.on_host())
        settings = settings.for_device(_values(jobs))
        stack.enter_context(arithmetic(settings.dtype))
        yield settings


def _values(jobs: Jobs) -> int:
    return sum(rates.values.size for _, rates in jobs)


def _gpu_is_quicker(jobs: Jobs, settings: Settings) -> bool:
    if devices.platform() != "cuda" or not jobs:
        return False
    model, rates = jobs[0]
    with arithmetic(settings.dtype):
        if not model.fills_lanes(rates, settings):
            return False
    if _gpu_seconds(jobs, settings) < _host_seconds(jobs, settings):
        return loops.serving("cuda", settings.dtype) != "scan"
    if settings.streams is None:
        note("Running on the CPU, which should be quicker for so small a fit. JAX_DEFAULT_DEVICE=gpu chooses the GPU.")
    return False


def _gradients(settings: Settings) -> int:
    warmup = _WARMUP if settings.warmup is None else settings.warmup
    return _GRADIENTS * (warmup + (settings.draws or _DRAWS) * (settings.thin or 1))


def _host_seconds(jobs: Jobs, settings: Settings) -> float:
    busy = min(cores(), settings.chains * len(jobs))
    return _gradients(settings) * settings.chains * _values(jobs) * _HOST_VALUE / busy


def _gpu_seconds(jobs: Jobs, settings: Settings) -> float:
    """With at least the GPU's default chains, so that a fit that began on the host also goes on there."""
    chains = max(settings.chains, dataclasses.replace(settings, chains=CHAINS).for_device(_values(jobs)).chains)
    bandwidth = len(devices.in_use()) * min(devices.memory() / _H200_BYTES, 1)
    times = max(len(rates.index) for _, rates in jobs)
    gradient = times * _GPU_TIME + chains * _values(jobs) * _GPU_VALUE / bandwidth
    return _FURTHER_COMPILATION + _gradients(settings) * gradient
