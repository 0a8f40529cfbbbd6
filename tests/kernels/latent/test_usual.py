"""Where warm-up starts, and the averages that it builds approximations from."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxbeta as jb
from jaxbeta_kernels.latent.sites import Data, Scatter
from jaxbeta_kernels.latent.start import starting_state
from jaxbeta_kernels.latent.usual import Usual

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def problem_of(model, rates):
    return jax.tree.map(jnp.asarray, model.resolve(rates).problems(rates)[0])


def test_corrected_slopes_and_curvatures_are_the_binomials_averages():
    counts, trials = np.array([[0.0], [1], [2]]), 100
    rates = jb.Rates(counts / trials, pd.RangeIndex(3), ("a",), boundary="keep", trials=trials + 0 * counts)
    model = jb.HierarchicalBeta(jb.Trend(1) + jb.Noise(jb.Fixed(0)), jb.Static(initial_mean=-20, initial_sd=1e-6))
    problem, centre = problem_of(model, rates), jnp.full((1, 3), -4.5)
    state = starting_state(jax.random.key(0), problem)
    scatter, (nodes, weights) = Scatter(problem, Data(problem), state), np.polynomial.hermite_e.hermegauss(5)
    weights, so_far = weights / weights.sum(), Usual(centre, centre, 0 * centre, 0 * centre)
    at_nodes = [state._replace(mean=state.mean._replace(signal=centre + 0.5 * node)) for node in nodes]
    usual = jax.tree.map(lambda *x: np.tensordot(weights, x, 1), *(Usual.of(scatter, x, so_far) for x in at_nodes))

    chances = expit(-4.5 + 0.5 * nodes)
    expected = counts.T - trials * weights @ chances, np.full((1, 3), trials * weights @ (chances * (1 - chances)))
    np.testing.assert_allclose(usual.corrected(*scatter.scoring(centre)), expected, atol=0.01)
    assert np.abs(np.subtract(scatter.scoring(centre), expected)).min() > 0.1


def test_a_narrow_prior_on_the_precision_holds_the_start():
    """From ten of its deviations away, a chain on daily data may crawl through the whole of warm-up."""
    logits = np.random.default_rng(0).normal(1, 0.5, (365, 3))
    rates = jb.read(pd.DataFrame(expit(logits), pd.date_range("2013", periods=365)))
    prior, problem = jb.HierarchicalBeta().resolve(rates).dispersion, problem_of(jb.HierarchicalBeta(), rates)
    starts = jax.jit(jax.vmap(starting_state, (0, None)))(jax.random.split(jax.random.key(0), 20), problem)
    assert np.abs(starts.dispersion.signal - prior.initial_mean).max() < 2 * prior.initial_sd
