import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta_kernels.latent.sampler import Tuned

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]

LOGITS = np.r_[np.random.default_rng(0).normal(0, 0.1, 11).cumsum(), 2.0][:, None]


@pytest.fixture(scope="module")
def chain():
    """The state and tuning of a chain that has not seen a surprising last value, and the problem that has it."""
    walk = jb.Independent(jb.Trend(1, initial_sd=1, evolution=jb.HalfNormal(0.1)))
    model = jb.HierarchicalBeta(walk + jb.Noise(jb.Fixed(0)), jb.Static(initial_mean=-12, initial_sd=0.1))
    whole, hidden = jb.read(expit(LOGITS)), jb.read(expit(np.r_[LOGITS[:-1], [[np.nan]]]))
    with jax.enable_x64():
        after, before = (model.resolve(whole).problems(rates)[0] for rates in (whole, hidden))
        return *jax.jit(Tuned().init)(jax.random.key(0), before), after


def test_a_chain_that_goes_on_keeps_its_scales_and_follows_a_surprising_new_value(chain):
    """Far from a precise value, a chain would accept any leap to a low precision, and stay there."""
    old, _, problem = chain
    new = jax.jit(Tuned().carry_over)(old, old, problem)
    assert abs(old.signal[0, -1] - 2) > 1
    np.testing.assert_allclose(new.signal, LOGITS.T, atol=0.1)
    np.testing.assert_array_equal(new.each.scales, old.each.scales)


def test_a_chain_that_goes_on_forgets_only_the_averages_that_a_new_value_rules_out(chain):
    """Proposals that are built about a predictor far from a precise value are seldom accepted."""
    old, tuning, problem = chain
    new = jax.jit(Tuned().carry_over)(old, old, problem)
    stale, found = tuning.averages.usual, jax.jit(Tuned().carry_tuning)(tuning, new, problem).averages.usual
    np.testing.assert_array_equal(np.array(found)[..., :-2], np.array(stale)[..., :-2])  # It pulls its neighbour.
    np.testing.assert_allclose([found.signal[0, -1], found.predictor[0, -1]], 2, atol=0.1)
