import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, expit, logit, logsumexp, polygamma

from jaxbeta.distributions.mixture import BetaMixture


def mixture_of(first, second, samples=1):
    shape = (samples, 1, 1)
    return BetaMixture(jax.random.key(0), np.full(shape, np.log(first / second)), np.log(first + second))


def test_density_cdf_and_mean_equal_scipy():
    rng = np.random.default_rng(0)
    logit_mean, log_precision = rng.normal(-1, 0.3, (3000, 4, 3)), rng.normal(4, 0.5, (3000, 1, 3))
    values = rng.uniform(0.1, 0.5, (4, 3))
    values[1, 2] = np.nan
    mixture = BetaMixture(jax.random.key(0), logit_mean, log_precision)
    exact = stats.beta(np.exp(log_precision) * expit(logit_mean), np.exp(log_precision) * expit(-logit_mean))
    np.testing.assert_allclose(mixture.log_density(values), logsumexp(exact.logpdf(values), 0, 1 / 3000), atol=1e-10)
    np.testing.assert_allclose(mixture.cdf(values), exact.cdf(values).mean(axis=0))
    np.testing.assert_allclose(mixture.mean(), exact.mean().mean(axis=0))
    assert stats.kstest(exact.cdf(mixture.draws).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("first", "second"), [(2, 1), (0.05, 500), (3e5, 1e6)])
@pytest.mark.parametrize("probability", [0.025, 0.5, 0.975])
def test_quantiles_are_scipys(first, second, probability):
    expected = stats.beta(first, second).ppf(probability)
    np.testing.assert_allclose(mixture_of(first, second).quantile(probability), expected, rtol=1e-6)


def test_quantiles_of_a_wide_mixture_of_narrow_betas_invert_its_cdf():
    rng = np.random.default_rng(1)
    mixture = BetaMixture(jax.random.key(0), rng.normal(-2, 1, (1000, 2, 2)), rng.normal(12, 6, (1000, 2, 2)))
    for probability in (0.025, 0.5, 0.975):
        np.testing.assert_allclose(mixture.cdf(mixture.quantile(probability)), probability, atol=2e-3)


def test_cdf_holds_at_any_precision():
    for log_precision in (20.0, 26.0, 44.0):
        one_sd_up = expit(-2 + np.exp(-log_precision / 2) / np.sqrt(expit(2) * expit(-2)))
        mixture = BetaMixture(jax.random.key(0), np.full((1, 1, 1), -2.0), log_precision)
        np.testing.assert_allclose(mixture.cdf(np.full((1, 1), one_sd_up)), stats.norm.cdf(1), atol=1e-4)


@pytest.mark.parametrize(("first", "second"), [(1e-3, 2), (0.3, 0.3), (40, 900), (1e18, 3e18)])
def test_the_logits_of_draws_have_the_exact_moments_at_any_shapes(first, second):
    logits = mixture_of(first, second, samples=20_000)._logits.ravel()
    scores = (logits - (digamma(first) - digamma(second))) / np.sqrt(polygamma(1, [first, second]).sum())
    assert abs(scores.mean()) < 4 * stats.sem(scores)
    assert abs((scores**2).mean() - 1) < 4 * stats.sem(scores**2)


def test_float32_draws_near_one_stay_inside_without_clamping():
    logit_mean = np.full((2000, 2, 1), 20.0, np.float32)
    draws = BetaMixture(jax.random.key(0), logit_mean, np.float32(25)).draws
    assert (draws < 1).all()
    assert len(np.unique(draws)) > 3000
    assert abs(logit(draws).mean() - 20) < 0.02


def test_shortest_interval_and_mode():
    mixture, exact = mixture_of(3, 12, samples=8000), stats.beta(3, 12)
    starts = np.linspace(0, 0.1, 1001)
    lower, upper = mixture.hpd(0.9)
    assert abs((upper - lower).item() - (exact.ppf(starts + 0.9) - exact.ppf(starts)).min()) < 0.01
    assert abs(mixture.mode().item() - 2 / 13) < 0.005
    assert abs(mixture.sd().item() / exact.std() - 1) < 4 / np.sqrt(8000)


def test_a_time_that_the_model_cannot_score_is_nan():
    logit_mean = np.zeros((50, 2, 1))
    logit_mean[:, 0] = np.nan
    mixture, values = BetaMixture(jax.random.key(0), logit_mean, 3.0), np.full((2, 1), 0.4)
    for found in (mixture.mean(), mixture.quantile(0.3), mixture.cdf(values), mixture.log_density(values)):
        assert np.isnan(found).ravel().tolist() == [True, False]
