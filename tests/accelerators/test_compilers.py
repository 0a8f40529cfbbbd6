"""Every program through the real compilers for an A100 and a TPU. `make test-accelerators` installs and runs them."""

import pytest

from bench.offline import compile_for, lacking

pytestmark = pytest.mark.accelerators
TARGETS = pytest.mark.parametrize(("platform", "dtype"), [("cuda", "float32"), ("cuda", "float64"), ("tpu", "float32")])
SAMPLERS = [
    ("small", "parallel"),
    ("small", "tuned"),
    ("small", "gibbs"),
    ("autoregression", "modes"),
    ("autoregression", "roots"),
    ("regression", "nuts"),
    ("arma", "nuts"),
    ("dirichlet", "tuned"),
]


@pytest.fixture(autouse=True)
def _compilers():
    assert (lacking("cuda"), lacking("tpu")) == (None, None)


def assert_both_are_plain(programs):
    assert len(programs) == 2
    for program in programs:
        assert program.memory > 0
        assert set(program.workarounds) <= {"stablehlo.sort"}  # Some moves have a real one.


@TARGETS
@pytest.mark.parametrize(("model", "sampler"), SAMPLERS)
def test_the_start_and_the_warm_up_and_sampling_compile(model, sampler, platform, dtype):
    assert_both_are_plain(compile_for(platform, dtype, "run", sampler=sampler, chains=64, model=model))


@TARGETS
@pytest.mark.parametrize("model", ["dynamic_beta", "extended_dglm"])
def test_a_filters_passes_compile(model, platform, dtype):
    assert_both_are_plain(compile_for(platform, dtype, "filter_passes", model=model))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_default_model_compiles(platform):
    assert_both_are_plain(compile_for(platform, "float32", "run", sampler="parallel", chains=64, model="default"))


def test_a_sweep_is_few_kernels_which_grow_slowly_with_the_length():
    short, long = (
        compile_for("cuda", "float32", "sweep", sampler="parallel", chains=64, model="paper", length=length)[0]
        for length in (113, 1130)
    )
    assert short.unknown == long.unknown == short.workarounds == []
    assert short.total.kernels <= 7000
    assert long.total.kernels <= 1.6 * short.total.kernels
