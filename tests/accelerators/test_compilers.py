"""Our programs through the real compilers for three GPUs and a TPU. `make test-accelerators` installs and runs them."""

import pytest

from bench.accelerators import MOST_KERNELS
from bench.offline import GPUS, compile_for, lacking

pytestmark = pytest.mark.accelerators
OTHERS = [("small", "gibbs"), ("autoregression", None), ("regression", None), ("arma", None), ("dirichlet", None)]


def compiled(device, *request, **options):
    assert lacking(device) is None
    programs = compile_for(device, *request, **options)
    assert all(program.memory > 0 for program in programs)
    assert not any("callback" in call for program in programs for call in program.calls)
    return programs


@pytest.mark.parametrize(("length", "series"), [(113, 1), (113, 3), (1130, 3), (144, 51)])
def test_a_gradient_of_the_default_is_few_kernels_whatever_the_length(length, series):
    (gradient,) = compiled("H100", "float32", "gradient", chains=256, length=length, series=series)
    assert gradient.kernels <= MOST_KERNELS
    assert gradient.loops > 0
    assert not gradient.turns


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("gpu", GPUS)
def test_every_loop_of_a_gradient_assembles(gpu, dtype):
    (gradient,) = compiled(gpu, dtype, "gradient", chains=37)
    assert 0 < gradient.loops < gradient.kernels <= MOST_KERNELS


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_mosaic_takes_every_loop_of_a_gradient(dtype):
    (gradient,) = compiled("H100", dtype, "gradient", backend="mosaic", chains=37)
    assert any(call.startswith("mosaic_gpu") for call in gradient.calls)
    assert 0 < gradient.loops < gradient.kernels < 3 * MOST_KERNELS  # Padding the operands takes further kernels.


@pytest.mark.parametrize("device", ["H100", "TPU"])
def test_a_fit_of_the_default_compiles(device):
    _, advance = compiled(device, "float32", "run", chains=64)
    assert advance.loops == 0 if device == "TPU" else advance.turns[0] <= MOST_KERNELS


@pytest.mark.parametrize("device", ["A100", "TPU"])
@pytest.mark.parametrize(("model", "sampler"), OTHERS)
def test_the_other_samplers_compile(model, sampler, device):
    assert len(compiled(device, "float32", "run", chains=64, sampler=sampler, model=model)) == 2


@pytest.mark.parametrize("device", ["A100", "TPU"])
@pytest.mark.parametrize("model", ["dynamic_beta", "extended_dglm"])
def test_a_filters_passes_compile(model, device):
    assert len(compiled(device, "float32", "filter_passes", model=model)) == 2
