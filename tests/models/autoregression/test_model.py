import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.cli import main

CONFIGS = Path(__file__).resolve().parents[3] / "configs"
MODEL = jb.BetaAutoregression(max_order=6, precision=jb.Gamma(2, 0.02))
TRUTH = {"coefficients": [0.3, 0.35, 0.2], "precision": 100.0}


def rates_of(values):
    values = np.reshape(values, (300, -1))
    return dataclasses.replace(jb.Rates.empty(*values.shape), values=values)


@pytest.fixture(scope="module")
def y():
    return jb.simulate(MODEL, length=300, parameters=TRUTH).data.values[:, 0]


@pytest.fixture(scope="module")
def fit(y):
    return jb.fit(MODEL, rates_of(y))


def importance_sample(y, order, rng, count=6000):
    """Points around the least-squares fit, and their weights, whose mean is the order's marginal likelihood."""
    x = np.column_stack([np.ones(294), *(y[6 - lag : -lag] for lag in range(1, order + 1))])
    alpha, (squares,), *_ = np.linalg.lstsq(x, y[6:])
    spread = np.pad(1.3 * squares / 294 * np.linalg.inv(x.T @ x), (0, 1))
    spread[-1, -1] = 110
    proposal = stats.multivariate_normal(np.append(alpha, y.mean() * (1 - y.mean()) * 294 / squares), spread)
    points = proposal.rvs(count, rng)
    points = points[(points > 0).all(1) & (points[:, :-1].sum(1) < 1)]
    mean, precision = points[:, :-1] @ x.T, points[:, -1:]
    likelihood = stats.beta.logpdf(y[6:], mean * precision, (1 - mean) * precision).sum(1)
    prior = special.gammaln(order + 2) + stats.gamma.logpdf(points[:, -1], 2, scale=50)
    return points, likelihood + prior - proposal.logpdf(points) - np.log(count)


def test_order_probabilities_and_estimates_agree_with_importance_sampling(fit, y):
    samples = [importance_sample(y, order, np.random.default_rng(order)) for order in range(1, 7)]
    expected = special.softmax([special.logsumexp(weights) for _, weights in samples])
    assert fit.converged
    np.testing.assert_allclose(fit.order_probabilities()["series_1"], expected, atol=0.035)
    (points, weights), table = samples[1], fit.given_order(2)
    assert np.all(np.abs(table["mean"] - special.softmax(weights) @ points) < 0.12 * table["sd"])


@pytest.mark.slow
def test_a_fixed_order_gives_the_estimates_at_that_order(fit, y):
    table, expected = jb.fit(dataclasses.replace(MODEL, order=2), rates_of(y), draws=1000).summary(), fit.given_order(2)
    assert list(table.index) == list(expected.index)
    assert np.all(np.abs(table["mean"] - expected["mean"]) < 0.12 * table["sd"])


@pytest.mark.slow
def test_both_jumps_give_one_posterior(y):
    model = dataclasses.replace(MODEL, coefficients=jb.ReciprocalRoots())
    by_roots, by_modes = (jb.fit(model, rates_of(y), sampler=name, draws=4000) for name in ("roots", "modes"))
    np.testing.assert_allclose(by_roots.order_probabilities(), by_modes.order_probabilities(), atol=0.04)


def test_the_forecast_averages_over_orders_and_its_draws_are_paths(fit, y):
    alpha = fit.posterior["coefficients"].to_numpy().reshape(-1, 7)
    recent, expected = np.tile(y[:-7:-1], (len(alpha), 1)), []
    for _ in range(3):
        recent = np.column_stack([alpha[:, 0] + (alpha[:, 1:] * recent).sum(1), recent[:, :-1]])
        expected.append(recent[:, 0].mean())
    predictive = fit.predictive(3)
    np.testing.assert_allclose(predictive.mean()[:, 0], expected, atol=1.5e-3)
    assert stats.linregress(*predictive.draws[:, :2, 0].T).slope == pytest.approx(alpha[:, 1].mean(), abs=0.07)


def test_the_log_likelihood_is_scipys_and_starts_after_the_largest_order(fit, y):
    draw = fit.posterior.isel(chain=1, draw=7, series=0)
    alpha, precision = draw["coefficients"].to_numpy(), float(draw["precision"])
    mean = alpha[0] + np.convolve(y[:-1], alpha[1:], "valid")
    expected = np.append(np.full(6, np.nan), stats.beta.logpdf(y[6:], mean * precision, (1 - mean) * precision))
    np.testing.assert_allclose(fit.log_likelihood[1, 7, :, 0], expected, atol=1e-9)
    assert 3 < fit.dic()["effective_parameters"] < 7


def test_diagnostics_see_chains_that_drift(fit):
    table = fit.diagnostics()
    assert table["acceptance"].between(0.5, 1).all()
    assert table["ks_p_value"].min() > 0.001
    drifting = fit.posterior.assign(precision=fit.posterior["precision"] + 0.01 * fit.posterior["draw"])
    table = dataclasses.replace(fit, groups=fit.groups | {"posterior": drifting}).diagnostics()
    assert table.loc["precision[series_1]", "ks_p_value"] < 1e-6


@pytest.mark.heavy
def test_a_gap_takes_out_the_terms_that_need_it_and_is_noted(fit, y):
    gappy = np.column_stack([y, y, np.full(300, np.nan)])
    gappy[[100, 298], 0] = np.nan
    gappy[200:, 1] = np.nan
    found = jb.fit(MODEL, rates_of(gappy), draws=1000)
    scored = found.log_likelihood[0, 0].notnull().to_numpy()
    assert list(np.flatnonzero(~scored[:, 0])) == [*range(6), *range(100, 107), 298, 299]
    assert list(scored.sum(0)) == [285, 194, 0]
    assert any(note.startswith("7 of 498 observations follow a gap") for note in found.notes)
    np.testing.assert_allclose(found.order_probabilities()["series_3"], 1 / 6, atol=0.05)
    with pytest.raises(jb.InputError, match="'series_3' needs 6 values in a row"):
        found.forecast(1)


@pytest.mark.heavy
def test_a_forecast_runs_through_missing_last_values(y):
    values = np.where(np.arange(300) == 298, np.nan, y)
    values[299] = 0.9
    found = jb.fit(MODEL, rates_of(values), draws=500)
    alpha = found.posterior["coefficients"].to_numpy().reshape(-1, 7)
    absent = alpha[:, 0] + alpha[:, 1:] @ y[297:291:-1]
    expected = alpha[:, 0] + 0.9 * alpha[:, 1] + absent * alpha[:, 2] + alpha[:, 3:] @ y[297:293:-1]
    assert found.forecast(1)["mean"].item() == pytest.approx(expected.mean(), abs=1e-3)


@pytest.mark.heavy
def test_series_on_a_face_of_the_simplex_and_near_a_bound_converge():
    rng = np.random.default_rng(3)
    walk = 0.06 + 4e-4 * np.convolve(rng.normal(size=303), [1, 0.8, 0.5, 0.3], "valid").cumsum()
    rising = np.linspace(0.6, 0.98, 300) + rng.normal(0, 0.002, 300)
    rare = special.expit(-12 + 0.05 * rng.normal(size=300).cumsum())
    panel = np.column_stack([walk, rising, rare, rng.beta(0.3, 0.3, 300), np.full(300, 0.4)])
    found = jb.fit(jb.BetaAutoregression(max_order=6), rates_of(panel))
    assert found.converged
    assert found.given_order(1).loc["coefficients[series_1, 1]", "mean"] > 0.98
    draws = found.predictive(36).draws[..., :3]
    assert np.all((draws > 0) & (draws < 1))


@pytest.mark.heavy
def test_detrending_fits_the_rest_and_puts_the_line_back(y, tmp_path):
    share = np.arange(1, 301) / 300
    values, model = y - 0.3 * share, dataclasses.replace(MODEL, detrend=True)
    slope, intercept = np.polyfit(share, values, 1)
    found, plain = (
        jb.fit(model, rates_of(values), draws=400),
        jb.fit(MODEL, rates_of(values - slope * share), draws=400),
    )
    assert [found.posterior[name].item() for name in ("trend_slope", "trend_intercept")] == pytest.approx(
        [slope, intercept]
    )
    np.testing.assert_allclose(found.fitted()["upper"], plain.fitted()["upper"] + slope * share)
    np.testing.assert_allclose(found.forecast(3)["lower"], plain.forecast(3)["lower"] + slope * (1 + share[:3]))
    np.testing.assert_allclose(found.residuals()["residual"], plain.residuals()["residual"], atol=1e-7)
    np.testing.assert_allclose(found.dic(), plain.dic())
    found.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(3), found.forecast(3))
    with pytest.raises(jb.InputError, match="out of bounds at step"):
        found.forecast(300)


def test_simulated_series_have_the_moments_of_their_parameters():
    data, truth = jb.simulate(MODEL, length=300, series=40, parameters=TRUTH)
    y = data.values
    mean = 0.3 + 0.35 * y[1:-1] + 0.2 * y[:-2]
    assert stats.kstest(stats.beta.cdf(y[2:], 100 * mean, 100 * (1 - mean)).ravel(), "uniform").pvalue > 0.001
    assert truth["order"].to_numpy().tolist() == [2] * 40
    assert truth["coefficients"].dims == ("series", "lag")


@pytest.mark.heavy
def test_values_that_round_to_a_bound_are_fitted_from_their_logits():
    model = dataclasses.replace(MODEL, precision=jb.Gamma(2, 20))
    data, truth = jb.simulate(model, length=300, series=3)
    assert (data.values == 1).any()
    table = jb.fit(model, data).summary().filter(like="precision", axis=0)
    assert np.all(np.abs(table["mean"] - truth["precision"].to_numpy()) < 4 * table["sd"])


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: jb.BetaAutoregression(0), "order must be a whole number"),
        (lambda: jb.BetaAutoregression(4, max_order=3), "order must be at most 3"),
        (lambda: jb.BetaAutoregression(max_order=100), "at most 60"),
        (lambda: jb.BetaAutoregression(precision=100), "must be a Gamma"),
        (lambda: jb.BetaAutoregression(coefficients=jb.HalfNormal(1)), "must be TruncatedNormal"),
        (lambda: jb.BetaAutoregression(2, order_prior=[1, 2]), "left out"),
        (lambda: jb.fit(jb.BetaAutoregression(order_prior=[1, 2]), np.full(20, 0.5)), "Give one or 6"),
        (lambda: jb.fit(MODEL, [0.2, 0.3, 0.4]), "never has 7 values in a row"),
        (lambda: jb.fit(MODEL, np.full(20, 0.5), sampler="root"), "Did you mean 'roots'"),
        (
            lambda: jb.fit(jb.BetaAutoregression(1, detrend=True), [0.99, 0.01, 0.01, 0.9, 0.99, 0.1]),
            "outside the bounds",
        ),
        (lambda: jb.simulate(MODEL, parameters={"coefficients": [0.5, 0.6]}), "sum below 1"),
        (lambda: jb.simulate(MODEL, parameters={"coefficient": [0.5]}), "Did you mean 'coefficients'"),
        (lambda: jb.simulate(MODEL, parameters={"precision": "high"}), "must be a number"),
        (lambda: jb.simulate(MODEL, parameters={"order": 9}), "from 1 to 6"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises(jb.InputError, match=message):
        act()


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_the_reference_posterior(shared, tmp_path, dtype):
    folder = shared / "reference" / "order_choice"
    assert not main(["fit", "--config", str(folder / "model.toml"), "--out", str(tmp_path), "--dtype", dtype])
    check = [sys.executable, folder.parent / "check", folder, tmp_path / "fit.nc"]
    assert subprocess.run(check, check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("us_unemployment", "us_unemployment_rate"),
        ("euro_unemployment", "euro_area_unemployment_rate"),
        ("us_capacity", "us_capacity_utilization"),
    ],
)
def test_the_papers_series_converge(shared, tmp_path, name, file, dtype):
    config, data = CONFIGS / f"autoregression_{name}.toml", shared / "data" / f"{file}.csv"
    assert not main(["fit", str(data), "--config", str(config), "--out", str(tmp_path), "--dtype", dtype])
    assert pd.read_csv(tmp_path / "summary.csv")["r_hat"].max() <= 1.01
    assert pd.read_csv(tmp_path / "order_probabilities.csv").iloc[0, 1] > 0.9
