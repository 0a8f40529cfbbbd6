"""Joint draws carry the correlation of the series' errors, so the band of a total covers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.models.hierarchical.innovations import innovations
from jaxbeta.results.copula import coupled
from tests.results.known import KINDS, regression, released

SAMPLES = 4000


def correlated(rng, times, series, correlation):
    shared, own = rng.normal(size=(times, 1)), rng.normal(size=(times, series))
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own


def dated(values):
    return pd.DataFrame(values, pd.date_range("1990-01-01", periods=len(values), freq="MS")).add_prefix("s")


@pytest.mark.parametrize(("times", "series", "correlation"), [(400, 5, 0.6), (400, 5, 0.0), (100, 600, 0.05)])
def test_a_total_gets_its_variance_however_many_the_series(times, series, correlation):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(SAMPLES, 1, series))
    found = coupled(draws, correlated(rng, times, series, correlation), rng)
    np.testing.assert_array_equal(np.sort(found, axis=0), np.sort(draws, axis=0))
    expected = series * (1 + (series - 1) * correlation)
    assert found.sum(axis=2).var() == pytest.approx(expected, rel=3 * np.sqrt(2 / times + 2 / SAMPLES))


def test_each_pair_gets_its_own_correlation_through_gaps():
    rng, matrix = np.random.default_rng(0), np.array([[1, -0.7, 0], [-0.7, 1, 0], [0, 0, 1]])
    errors, draws = rng.multivariate_normal(np.zeros(3), matrix, 500), rng.normal(size=(SAMPLES, 1, 3))
    np.testing.assert_allclose(np.corrcoef(coupled(draws, errors, rng)[:, 0].T), matrix, atol=3 / np.sqrt(500))
    errors = correlated(rng, 500, 3, 0.8)
    errors[:400, 0] = np.nan
    assert np.corrcoef(coupled(draws, errors, rng)[:, 0].T)[0, 1] == pytest.approx(0.8, abs=3 * 0.36 / np.sqrt(100))


def test_paths_stay_paths_and_a_lasting_common_shock_counts_for_more_later_on():
    rng = np.random.default_rng(0)
    lasting = np.convolve(rng.normal(size=511), np.ones(12) / np.sqrt(12), "valid")
    errors = 0.5 * lasting[:, None] + rng.normal(size=(500, 8))
    found = coupled(rng.normal(size=(SAMPLES, 12, 8)).cumsum(axis=1), errors, rng)
    first, last = (np.corrcoef(found[:, step].T)[np.triu_indices(8, 1)].mean() for step in (0, 11))
    assert (first, last) == pytest.approx((0.2, 0.67), abs=0.12)  # Some forty stretches are independent.
    assert np.corrcoef(found[:, 10, 0], found[:, 11, 0])[0, 1] == pytest.approx(np.sqrt(11 / 12), abs=0.01)


def test_ties_and_series_without_draws_or_errors_make_no_correlation():
    rng = np.random.default_rng(0)
    draws, errors = (rng.random((SAMPLES, 2, 4)) < 0.2) * 1.0, np.zeros((500, 4))
    draws[..., 2], errors[:, 3] = np.nan, np.nan
    found = coupled(draws, errors, rng)
    assert np.isnan(found[..., 2]).all()
    np.testing.assert_allclose(np.corrcoef(found[:, 1, [0, 1, 3]].T), np.eye(3), atol=3 / np.sqrt(500))
    np.testing.assert_array_equal(coupled(draws, errors[:2], rng), draws)


@pytest.mark.parametrize("kind", KINDS)
def test_no_series_own_forecast_changes(kind):
    predictive = released(kind).predictive(2)
    np.testing.assert_array_equal(np.sort(predictive.draws, axis=0), np.sort(predictive.inner.draws, axis=0))
    assert np.array_equal(predictive.draws, predictive.inner.draws) == (kind == "hierarchical_beta")


def test_a_filters_total_covers():
    """Each panel of ten walks is one trial. Taken as independent, they would cover about 57% of totals."""
    rng, panels, inside = np.random.default_rng(0), 40, []
    for _ in range(panels):
        rates = special.expit(-2 + 0.05 * correlated(rng, 84, 10, 0.6).cumsum(axis=0))
        band = jb.fit(jb.DynamicBeta(), rates[:80]).forecast(4, total="equal")
        inside.append((band["lower"] < rates[80:].mean(axis=1)) & (rates[80:].mean(axis=1) < band["upper"]))
    assert np.mean(inside) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / panels)


def test_a_regressions_total_has_the_spread_of_the_past_totals():
    rng, times = np.random.default_rng(0), 400
    values = stats.beta(20, 80).ppf(special.ndtr(correlated(rng, times, 6, 0.7)))
    fit = regression(jb.read(values), special.logit([[0.2]] * 6), 100, draws=SAMPLES)
    found = fit.predictive(1).draws.mean(axis=2).std()
    assert found == pytest.approx(values.mean(axis=1).std(), rel=3 / np.sqrt(2 * times))


def test_a_hierarchical_model_without_a_shared_trend_takes_the_correlation_of_its_shocks():
    own = jb.Independent(jb.Trend(1))
    rng, still = np.random.default_rng(0), jb.Trend(1, evolution=jb.Fixed(0))
    shocks, logits = correlated(rng, 480, 6, 0.5), np.zeros((480, 6))
    for time in range(1, 480):
        logits[time] = 0.9 * logits[time - 1] + shocks[time]
    season = 3 * np.sin(np.arange(480) * np.pi / 6)[:, None]
    rates = jb.read(dated(special.expit(np.where(logits < -2, -np.inf, 0.3 * (logits + season)))), boundary="keep")
    joined = [jb.HierarchicalBeta(mean).joins_series(rates) for mean in (own, still + own, jb.Trend(1) + own)]
    assert joined == [False, False, True]
    found = coupled(rng.normal(size=(SAMPLES, 1, 6)), innovations(rates), rng)
    assert np.corrcoef(found[:, 0].T)[np.triu_indices(6, 1)].mean() == pytest.approx(0.5, abs=0.15)
