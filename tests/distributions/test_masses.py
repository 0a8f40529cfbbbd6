"""Mixtures with point masses, and that of a user's observation, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.distributions.masses import mixture_of
from jaxbeta_kernels.observations import Given
from tests.own import NegativeBinomial

pytestmark = pytest.mark.usefixtures("x64")

SAMPLES = 4000
ERROR = 4 * 0.5 / np.sqrt(SAMPLES)


def mixture(observation, centres, log_precision, trials=None, **unknowns):
    """The mixture over a row of series, and its components' predictors."""
    predictor = np.random.default_rng(0).normal(centres, 0.3, (SAMPLES, 1, len(centres)))
    given = Given(predictor, np.array(log_precision, float), trials, unknowns)
    return mixture_of(jax.random.key(0), observation, given), predictor


def test_ordered_beta_has_its_mass_at_the_bounds():
    found, predictor = mixture(jb.OrderedBeta(), [-4, 0, 3], 2.0, lower_cutpoint=-2.0, upper_cutpoint=2.5)
    zero, one, mu = expit(-2 - predictor), expit(predictor - 2.5), expit(predictor)
    beta, between = stats.beta(mu * np.exp(2), (1 - mu) * np.exp(2)), 1 - zero - one
    np.testing.assert_allclose(found.mean(), (one + between * mu).mean(axis=0))
    np.testing.assert_allclose(found.cdf(0.0), zero.mean(axis=0))
    np.testing.assert_allclose(found.cdf(0.3), (zero + between * beta.cdf(0.3)).mean(axis=0))
    np.testing.assert_allclose(found.cdf(1.0), 1)
    for value, density in (0.0, zero), (0.3, between * beta.pdf(0.3)), (1.0, one):
        np.testing.assert_allclose(found.log_density(value), np.log(density.mean(axis=0)))
    np.testing.assert_allclose((found.draws == 0).mean(axis=0), zero.mean(axis=0), atol=ERROR)
    np.testing.assert_allclose((found.draws == 1).mean(axis=0), one.mean(axis=0), atol=ERROR)
    assert found.quantile(0.5)[0, [0, 2]].tolist() == found.mode()[0, [0, 2]].tolist() == [0, 1]
    for probability, inside in (0.9, [0, 1]), (0.2, [1, 2]):
        np.testing.assert_allclose(found.cdf(found.quantile(probability))[0, inside], probability, atol=1e-3)


@pytest.mark.parametrize("log_precision", [1.0, 4.0, 12.0])
def test_counts_are_the_beta_binomials(log_precision):
    trials = np.array([[1.0, 12, 49, 3000]])
    found, predictor = mixture(jb.BetaBinomial(), [0, -2, 1, -1], log_precision, trials)
    exact = stats.betabinom(trials.astype(int), *np.exp(log_precision) * expit([predictor, -predictor]))
    counts = np.array([[0, 1, 32, 750]])
    below = sum(exact.pmf(k).mean(axis=0) * (k <= counts) for k in range(751))
    np.testing.assert_allclose(found.log_density(counts / trials), np.log(exact.pmf(counts).mean(axis=0)), atol=1e-7)
    np.testing.assert_allclose(found.cdf(counts / trials), below, atol=ERROR / 2)
    np.testing.assert_allclose((found.draws <= counts / trials).mean(axis=0), below, atol=ERROR)
    assert (found.cdf(1.0) == 1).all()
    upper = found.quantile(0.9) * trials
    np.testing.assert_allclose(upper, upper.round())


def test_counts_without_trials_are_of_the_underlying_rate():
    found, predictor = mixture(jb.BetaBinomial(), [-1, -1, -1], 5.0, np.array([[np.nan, 1e9, 5]]))
    beta = stats.beta(*np.exp(5) * expit([predictor, -predictor]))
    np.testing.assert_allclose(found.cdf(0.3)[0, :2], beta.cdf(0.3).mean(axis=0)[0, :2], atol=1e-4)
    np.testing.assert_allclose(beta.cdf(found.quantile(0.9)).mean(axis=0)[0, :2], 0.9, atol=ERROR)
    assert found.log_density(0.4)[0, 0] == pytest.approx(np.log(beta.pdf(0.4)[:, 0, 0].mean()))
    assert found.sd()[0, 2] > 2 * found.sd()[0, 0]


@pytest.mark.slow
def test_a_users_observation_goes_by_its_draws():
    found, predictor = mixture(NegativeBinomial(), [0, 3, np.nan], 1.0)
    exact = stats.nbinom(np.e, expit(1 - predictor))
    np.testing.assert_allclose(found.mean(), np.exp(predictor).mean(axis=0))
    np.testing.assert_allclose(found.log_density(2.0), np.log(exact.pmf(2).mean(axis=0)))
    np.testing.assert_allclose(found.cdf(2.0), exact.cdf(2).mean(axis=0), atol=ERROR)
    np.testing.assert_array_equal(found.quantile(0.5)[0, [0, 2]], [1, np.nan])


@pytest.mark.parametrize("kind", ["ordered", "counts", "own"])
def test_the_randomised_transform_is_uniform(kind):
    rng, size = np.random.default_rng(1), 1500
    predictor, trials = rng.normal(-1.5, 1.5, size), rng.choice([1.0, 6, 200], size)
    rates = rng.beta(20 * expit(predictor), 20 * expit(-predictor))
    observation, values, sizes, unknowns = {
        "ordered": (jb.OrderedBeta(), rates * (rng.random(size) > expit(-2 - predictor)), None, {"lower_cutpoint": -2}),
        "counts": (jb.BetaBinomial(), rng.binomial(trials.astype(int), rates) / trials, trials, {}),
        "own": (NegativeBinomial(), rng.negative_binomial(20, expit(np.log(20) - predictor)), None, {}),
    }[kind]
    given = Given(np.broadcast_to(predictor, (128, 1, size)), np.log(20), sizes, unknowns)
    found = mixture_of(jax.random.key(0), observation, given)
    assert stats.kstest(found.pit(values, rng).ravel(), "uniform").pvalue > 0.001
    assert stats.kstest(found.cdf(values).ravel(), "uniform").pvalue < 1e-6
