import dataclasses
import importlib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta.evaluation import baselines
from jaxbeta.evaluation.loo import psis_loo
from jaxbeta.evaluation.scores import crps, score, standard_error


def test_crps_is_its_definition():
    rng = np.random.default_rng(0)
    draws, values = rng.beta(2, 5, (50, 3, 2)), np.array([[0.1, 0.9], [0.3, np.nan], [0.0, 0.5]])
    expected = np.abs(draws - values).mean(0) - np.abs(draws[:, None] - draws).mean((0, 1)) / 2
    assert_allclose(crps(draws, values), expected)


@pytest.mark.parametrize("support", ["unit", "real"])
def test_a_bell_scores_as_scipy_and_quadrature_do(support):
    exact = stats.johnsonsb(2 / 0.5, 1 / 0.5) if support == "unit" else stats.norm(-2, 0.5)
    y, (low, high) = exact.ppf(0.8), exact.interval(1 - 1e-12)
    found = score(baselines.Bell(np.full((1, 1), -2.0), np.full((1, 1), 0.5), support), np.full((1, 1), y), 0.9)
    ranked = sum(integrate.quad(lambda x: (exact.cdf(x) - (x > y)) ** 2, *ends)[0] for ends in ((low, y), (y, high)))
    expected = [y, exact.mean(), *exact.interval(0.9), ranked, exact.logpdf(y), 0.8]
    assert_allclose(np.ravel(list(found.values())), expected, rtol=1e-4)


def test_baselines_repeat_the_last_value_seen_and_widen_from_it():
    logits = np.array([0.0, 1, 2, 3, 0.2, 1.2, 2.2, np.nan])
    past = jb.Rates(expit(logits)[:, None], jb.Rates.empty(8, frequency="quarterly").index, ("a",), "QS")
    last, seasonal = (baselines.forecast(name, past, 5) for name in baselines.NAMES)
    assert_allclose(logit(last.mean()), 2.2)
    assert_allclose(last.spread[:, 0] ** 2, (5 + 2.8**2) / 6 * np.arange(2, 7))
    assert_allclose(logit(seasonal.mean()[:, 0]), [0.2, 1.2, 2.2, 3, 0.2])
    assert_allclose(seasonal.spread[:, 0], 0.2 * np.sqrt([1, 1, 1, 2, 2]))


@pytest.mark.parametrize("origins", [np.arange(12), np.arange(12) * 5, np.array([0, 1, 2, 20, 22, 50])])
def test_standard_errors_respect_overlap(origins):
    """Each origin's score is the sum of the next eight shocks, so near origins share most of theirs."""
    shocks = np.random.default_rng(0).normal(size=(3000, 70))
    scores = shocks[:, origins[:, None] + np.arange(8)].sum(-1)
    variance = np.mean([standard_error(each, origins, 8) ** 2 for each in scores])
    assert_allclose(variance, scores.mean(1).var(), rtol=4 * np.sqrt(3 / len(scores)))


def test_the_standard_error_of_a_long_series_needs_no_square_table():
    scores = np.random.default_rng(0).normal(size=10**6)
    assert_allclose(standard_error(scores, np.arange(10**6), 1), stats.sem(scores))


def normal_posterior(outlier):
    """Draws of a normal mean under a flat prior, and the exact leave-one-out densities."""
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=19), outlier)
    log_likelihood = stats.norm.logpdf(y, rng.normal(y.mean(), 20**-0.5, (4, 1000, 1)))
    return log_likelihood, stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(20 / 19))


def test_loo_equals_the_exact_leave_one_out_density():
    log_likelihood, exact = normal_posterior(2.0)
    loo = psis_loo(log_likelihood)
    assert loo.pareto_k.max() < loo.limit == 0.7
    assert_allclose(loo.log_density, exact, atol=0.04)


def test_loo_equals_arviz_even_where_it_is_unreliable():
    log_likelihood, _ = normal_posterior(25.0)
    groups = {"posterior": {"x": log_likelihood[..., 0]}, "log_likelihood": {"y": log_likelihood}}
    with warnings.catch_warnings(action="ignore"):
        arviz = importlib.import_module("arviz")
        old = arviz.__version__.startswith("0.")
        theirs = arviz.loo(arviz.from_dict(**groups) if old else arviz.from_dict(groups), pointwise=True, reff=0.8)
    ours = psis_loo(log_likelihood, 0.8)
    assert ours.pareto_k[-1] > ours.limit
    # ArviZ 1 rounds the length of the tail down, and ArviZ 0 up as we do; at this efficiency that is one draw in 213.
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-8 if old else 0.03)
    assert_allclose(ours.log_density, theirs.loo_i if old else theirs.elpd_i, rtol=1e-8 if old else 1e-3)


def test_too_few_or_constant_draws_are_never_called_reliable():
    for log_likelihood in np.zeros((2, 50, 3)), np.random.default_rng(0).normal(size=(1, 1, 3)):
        loo = psis_loo(log_likelihood)
        assert (loo.pareto_k > loo.limit).all()


def _past(values, trials=None):
    grid = jb.Rates.empty(len(values))
    return dataclasses.replace(grid, values=np.array(values, float)[:, None], trials=trials)


def test_the_baseline_of_counts_gives_them_probabilities_that_sum_to_one():
    past = _past(np.array([3, 5, 2, 0, 4, 0]) / 12, np.full((6, 1), 12.0))
    baseline, rates = (
        baselines.forecast("last_value", past, 1, np.full((1, 1), 9.0)),
        np.arange(10).reshape(-1, 1, 1) / 9,
    )
    masses = np.exp([baseline.log_density(rate) for rate in rates])
    assert masses.sum() == pytest.approx(1)
    np.testing.assert_allclose(masses.cumsum(axis=0), [baseline.cdf(rate) for rate in rates])
    np.testing.assert_allclose(masses, [(baseline.draws == rate).mean(axis=0) for rate in rates], atol=1e-3)


def test_the_baseline_repeats_a_zero_as_often_as_the_past_did():
    baseline = baselines.forecast("last_value", _past([0.2, 0, 0, 0, 0.1, 0.3, 0, 0]), 1, None, (True, False))
    assert np.exp(baseline.log_density(np.zeros((1, 1)))) == pytest.approx(3.5 / 5)
    assert (baseline.draws == 0).mean() == pytest.approx(3.5 / 5, abs=1e-3)
    between = integrate.quad(lambda y: np.exp(baseline.log_density(np.full((1, 1), y))).item(), 0, 1)[0]
    assert between == pytest.approx(1.5 / 5)
