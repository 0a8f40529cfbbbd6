"""The built-in observations compile in `lane_map`, which otherwise falls back on `vmap` with no word."""

import jax
import numpy as np
import pytest
from scipy.special import logit

from jaxbeta_kernels.loops import cpu, lane_map
from jaxbeta_kernels.observations import Beta, BetaBinomial, Given, OrderedBeta, RoundedBeta

OBSERVATIONS = [Beta(), OrderedBeta(), BetaBinomial(), RoundedBeta(step=1 / 40, blur=0.15)]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["log_likelihood", "scoring", "peak"])
@pytest.mark.parametrize("observation", OBSERVATIONS, ids=lambda x: type(x).__name__)
def test_the_value_and_the_gradient_compile_and_agree_with_vmap(observation, method, dtype):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 40, 12) if type(observation) is Beta else np.array([0, 40, *rng.integers(1, 40, 10)])
    rows = np.array([logit(counts / 40), rng.normal(size=12) / 3, rng.uniform(0, 12, 12), np.full(12, -2.0)], dtype)

    def site(row):
        value, gap, log_precision, cutpoint = row
        trials = np.array(40, dtype)
        cutpoints = {"lower_cutpoint": cutpoint, "upper_cutpoint": -cutpoint}
        given = Given(observation.link(value, trials) + gap, log_precision, trials, cutpoints)
        found = observation.peak(value, given) if method == "peak" else getattr(observation, method)(value, given, gap)
        return sum(jax.tree.leaves(found))

    def with_slopes(mapped):
        return jax.jit(jax.value_and_grad(lambda unknowns: mapped(site, (rows[0], *unknowns)).sum()))

    with jax.enable_x64(dtype == "float64"):
        lowered = with_slopes(lane_map).lower(rows[1:])
        found = lowered.compile()(rows[1:])
        expected = with_slopes(lambda function, xs: jax.vmap(function)(xs))(rows[1:])
    assert lowered.as_text().count(f"custom_call @{cpu.PREFIX}") == 2
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e4 * np.finfo(dtype).eps, atol=1e4 * np.finfo(dtype).eps)
