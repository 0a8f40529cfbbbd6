import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta_kernels.latent.sampler import Tuned

pytestmark = pytest.mark.usefixtures("x64")


def test_a_chain_that_goes_on_keeps_its_scales_and_follows_a_surprising_new_value():
    """Far from a precise value, a chain would accept any leap to a low precision, and stay there."""
    logits = np.r_[np.random.default_rng(0).normal(0, 0.1, 11).cumsum(), 2.0][:, None]
    walk = jb.Independent(jb.Trend(1, initial_sd=1, evolution=jb.HalfNormal(0.1)))
    model = jb.HierarchicalBeta(walk + jb.Noise(jb.Fixed(0)), jb.Static(initial_mean=-12, initial_sd=0.1))
    whole, hidden = jb.read(expit(logits)), jb.read(expit(np.r_[logits[:-1], [[np.nan]]]))
    after, before = (model.resolve(whole).problems(rates)[0] for rates in (whole, hidden))
    old = jax.jit(Tuned().init)(jax.random.key(0), before)[0]
    new = jax.jit(Tuned().carry_over)(old, old, after)
    assert abs(old.signal[0, -1] - 2) > 1
    np.testing.assert_allclose(new.signal, logits.T, atol=0.1)
    np.testing.assert_array_equal(new.each.scales, old.each.scales)
