import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from statsmodels.othermod.betareg import BetaModel

import jaxbeta as jb
from jaxbeta.cli import main
from jaxbeta.config import load_config

CONFIGS = Path(__file__).resolve().parents[3] / "configs"
MODEL = jb.BetaRegression(jb.Fourier(12, 1) + jb.Lags(1) + jb.Regression("year"), jb.Lags([2], scale="proportion"))


@pytest.fixture(scope="module")
def table():
    """A series from NumPy with a gap, and a covariate far from zero that goes on for three more months."""
    rng, year, y = np.random.default_rng(0), 2000 + np.arange(303) / 12, [0.5, 0.6]
    for t in range(2, 300):
        mean = expit(0.3 * np.cos(np.pi * (t + 1) / 6) + 0.4 * logit(y[-1]) + 0.01 * (year[t] - 2000))
        y.append(rng.beta(*np.exp(3 + 2 * y[-2]) * np.array([mean, 1 - mean])))
    y[100] = np.nan
    return pd.DataFrame({"y": [*y, *[np.nan] * 3], "year": year}, pd.date_range("2000", periods=303, freq="MS"))


@pytest.fixture(scope="module")
def rates(table):
    return jb.read(table, covariates=["year"]).head(300)


@pytest.fixture(scope="module")
def fit(rates):
    return jb.fit(MODEL, rates, draws=500, dtype="float32")


def designs(table):
    angle, y = np.pi * np.arange(1, len(table) + 1) / 6, table["y"]
    mean = np.column_stack([np.ones(len(y)), np.cos(angle), np.sin(angle), logit(y.shift(1)), table["year"]])
    return mean, np.column_stack([np.ones(len(y)), y.shift(2)])


def test_maximum_likelihood_agrees_with_statsmodels(table, rates):
    mean, precision = designs(table.assign(year=table["year"] - 2000))
    kept = ~np.isnan(np.column_stack([mean, precision, table["y"]])).any(axis=1)
    peer = BetaModel(table["y"].to_numpy()[kept], mean[kept], precision[kept]).fit(method="newton", disp=0)
    found = MODEL.maximum_likelihood(rates)
    np.testing.assert_allclose(found["estimate"].iloc[1:], peer.params[1:], rtol=1e-6)
    np.testing.assert_allclose(found["std_error"].iloc[1:], peer.bse[1:], rtol=0.08)  # Theirs use the Hessian.
    assert found["log_likelihood"].iloc[0] == pytest.approx(peer.llf)


def test_the_posterior_lies_around_the_maximum_in_float32(fit, rates):
    summary, top = fit.summary(), MODEL.maximum_likelihood(rates)
    assert fit.converged
    assert list(summary.index) == list(top.index)
    assert np.all(np.abs(summary["mean"] - top["estimate"]) < 0.25 * top["std_error"])
    np.testing.assert_allclose(summary["sd"], top["std_error"], rtol=0.15)
    assert fit.dic()["effective_parameters"] == pytest.approx(7, abs=0.6)


@pytest.mark.parametrize(("factor", "shift"), [(1, -2012), (1, 1e5), (-1e-3, 7)])
def test_the_default_prior_of_the_predictors_ignores_a_covariates_units(table, factor, shift):
    def prior(table):
        rates = jb.read(table, covariates=["year"]).head(300)
        (problem,) = MODEL.resolve(rates).problems(rates)
        spread = np.concatenate(problem.design) @ np.linalg.inv(problem.prior_factor)
        return spread @ spread.T

    np.testing.assert_allclose(prior(table.assign(year=factor * table["year"] + shift)), prior(table), atol=1e-5)


def test_a_prior_on_the_intercept_is_about_the_intercept_itself(rates):
    model = jb.BetaRegression(jb.Static(initial_mean=1.0, initial_sd=2.0) + jb.Regression("year")).resolve(rates)
    (problem,) = model.problems(rates)
    factor = problem.basis @ np.linalg.inv(problem.prior_factor)
    assert [(factor @ problem.prior_shift)[0], np.linalg.norm(factor[0])] == pytest.approx([1, 2])


def test_a_future_covariate_far_out_of_range_is_named(fit, caplog):
    fit.forecast(3)
    assert not caplog.text
    fit.forecast(1, covariates={"year": [2100]})
    assert "'year' is 2100 at 2025-01-01, far outside the 2000 to 2024.92" in caplog.text


def test_many_divergences_are_a_fault(fit):
    statistics = fit.groups["sample_stats"]
    statistics = statistics.assign(diverging=statistics["diverging"] | (statistics["draw"] < 25))
    (fault,) = dataclasses.replace(fit, groups=fit.groups | {"sample_stats": statistics}).faults
    assert fault.startswith("5% of the draws came from divergent")


def test_the_fitted_variance_and_the_gap(fit, table):
    mean, precision = designs(table.iloc[:300])
    beta, gamma = (fit.posterior[f"{side}_coefficients"].to_numpy()[:, :, 0] for side in ("mean", "precision"))
    mu = expit(beta @ mean.T)
    expected = (mu * (1 - mu) / (1 + np.exp(gamma @ precision.T))).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.components().query("component == 'variance'")["mean"], expected, rtol=1e-4)
    assert list(np.flatnonzero(fit.log_likelihood[0, 0, :, 0].isnull())) == [0, 1, 100, 101, 102]
    assert any(note.startswith("2 of 299 observations follow a gap") for note in fit.notes)


def test_forecasts_agree_with_paths_from_numpy(fit, table, tmp_path):
    rng, (mean, _) = np.random.default_rng(1), designs(table)
    beta, gamma = (
        np.concatenate(fit.posterior[f"{s}_coefficients"].to_numpy()[:, :, 0]) for s in ("mean", "precision")
    )
    paths = list(table["y"].iloc[298:300])
    for t in range(300, 303):
        mu = expit(beta[:, [0, 1, 2, 4]] @ mean[t, [0, 1, 2, 4]] + beta[:, 3] * logit(paths[-1]))
        zeta = np.exp(gamma[:, 0] + gamma[:, 1] * paths[-2])
        paths.append(rng.beta(mu * zeta, (1 - mu) * zeta))
    draws = fit.predictive(3).draws[..., 0]
    assert stats.ks_2samp(draws[:, 2], paths[-1]).pvalue > 0.001
    assert stats.ks_2samp(draws[:, 2] - draws[:, 1], paths[-1] - paths[-2]).pvalue > 0.001
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jb.load(tmp_path / "fit.nc").forecast(3), fit.forecast(3))
    with pytest.raises(jb.InputError, match="'year' has no value for 1 of the times"):
        fit.forecast(4)


def test_a_panel_gives_each_series_its_own_fit_and_no_data_the_prior(fit, rates):
    panel = dataclasses.replace(rates, values=rates.values * [1, np.nan], names=("y", "empty"))
    summary = jb.fit(fit.model, panel, draws=500, dtype="float32").summary()
    alone = fit.summary()
    assert np.all(np.abs(summary.loc[alone.index, "mean"] - alone["mean"]) < 0.2 * alone["sd"])
    prior = summary.loc["mean_coefficients[empty, logit_lag1]"]
    assert [prior["mean"], prior["sd"]] == pytest.approx([0, 10], abs=1.2)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 5))
def test_data_simulated_from_the_papers_estimates_give_them_back(number):
    config = load_config(CONFIGS / f"regression_rio_claro_{number}.toml")
    data, truth = jb.simulate(config.model, **config.simulate)
    fit = jb.fit(config.model, data)
    table = fit.summary()
    expected = np.concatenate([truth[name].to_numpy().ravel() for name in fit.model.shown(fit.posterior)])
    assert np.all(np.abs(table["mean"] - expected) < 3.5 * table["sd"])
    assert table["sd"].iloc[1] == pytest.approx(0.03, rel=0.25)  # As in the paper's tables.
    assert fit.posterior["precision_noise"].dims == ("chain", "draw", "time", "series")
    assert fit.forecast(3)[["lower", "upper"]].stack().between(0.3, 0.95).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_noise_in_the_mean_shares_the_scatter_and_reaches_forecasts(dtype):
    model = jb.BetaRegression(jb.Lags(1) + jb.Noise())
    truth = {"mean_coefficients": [-0.5, 0.5], "precision_coefficients": [np.log(100)], "mean_noise_sd": 0.3}
    data, _ = jb.simulate(model, length=150, parameters=truth)
    fit, logits = jb.fit(model, data, dtype=dtype), data.logits[:, 0]
    line = stats.linregress(logits[:-1], logits[1:])
    scatter = np.std(logits[1:] - line.intercept - line.slope * logits[:-1])
    assert scatter == pytest.approx(np.sqrt(0.3**2 + 1 / (100 * 0.2)), rel=4 / np.sqrt(300))
    slope = fit.summary().loc[f"mean_coefficients[{data.names[0]}, logit_lag1]"]
    assert [slope["mean"], slope["sd"]] == pytest.approx([line.slope, line.stderr], abs=0.3 * line.stderr)
    assert logit(fit.predictive(1).draws).std() == pytest.approx(scatter, rel=0.07)


@pytest.mark.parametrize(("name", "likelihood"), [("gasoline_yield", 84.80), ("food_expenditure", 45.33)])
def test_maximum_likelihood_matches_betareg(shared, name, likelihood):
    config = load_config(CONFIGS / f"regression_{name}.toml")
    found = config.model.maximum_likelihood(config.rates(shared / "data" / f"{name}.csv"))
    found = found[~found.index.str.startswith("precision_coefficients")]
    expected = pd.read_csv(shared / "data" / "betareg_reference_estimates.csv").query("dataset == @name")
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=5e-5)
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=3e-4)
    assert found["log_likelihood"].iloc[0] == pytest.approx(likelihood, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 5))
def test_the_four_models_run_on_santa_maria(shared, tmp_path, number):
    config, data = CONFIGS / f"regression_santa_maria_{number}.toml", shared / "data" / "humidity_santa_maria.csv"
    assert not main(["fit", str(data), "--config", str(config), "--out", str(tmp_path)])
    assert jb.load(tmp_path / "fit.nc").converged


def test_text_categories_become_indicators_and_a_known_coefficient_an_offset():
    table = pd.DataFrame({"y": [0.2, 0.3, 0.4, 0.5], "soil": ["sand", "clay", "silt", "clay"], "x": [1.0, 2, 3, 4]})
    rates = jb.read(table, columns=["y"], covariates=["soil", "x"])
    model = jb.BetaRegression(jb.Factor("soil") + jb.Regression("x", initial_mean=0.1, initial_sd=0)).resolve(rates)
    (problem,) = model.problems(rates)
    expected = [[1, 1, 0, 0], [1, 0, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0]]
    np.testing.assert_allclose(problem.design[0] @ np.linalg.inv(problem.basis), expected, atol=1e-12)
    np.testing.assert_allclose(problem.offset[0], 0.1 * table["x"])
    with pytest.raises(jb.InputError, match="category 'peat'"):
        model.resolve(jb.read(table.replace("silt", "peat"), columns=["y"], covariates=["soil", "x"]))


SMALL = pd.DataFrame({"y": [0.2, 0.3, 0.4, 0.35], "x": [1.0, 2, 3, 4], "z": [2.0, 4, 6, 8], "gappy": [1, np.nan, 2, 3]})


def small_fit(*terms, **more):
    return jb.BetaRegression(*terms, **more).maximum_likelihood(SMALL, columns=["y"])


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: jb.BetaRegression(jb.Trend()), "cannot have Trend"),
        (lambda: jb.BetaRegression(jb.Noise() + jb.Noise()), "mean has Noise twice"),
        (lambda: jb.fit(jb.BetaRegression(jb.Regression("y")), jb.read(SMALL["y"])), "predict itself"),
        (lambda: jb.BetaRegression(precision=100), "cannot have 100"),
        (lambda: jb.BetaRegression(jb.Fourier(12, evolution=jb.HalfNormal(1))), "constant coefficients"),
        (lambda: jb.BetaRegression(jb.Fourier(12, df=4)), "Only HierarchicalBeta takes df"),
        (lambda: jb.BetaRegression(jb.Noise(df=4)), "Only HierarchicalBeta takes df"),
        (lambda: jb.BetaRegression(jb.Noise(jb.Pooled(0.1))), "takes df or Pooled"),
        (lambda: jb.BetaRegression(jb.Independent(jb.Fourier(12))), "Leave Independent out"),
        (lambda: jb.Lags([1, 1]), "distinct lags"),
        (lambda: jb.Lags(scale="logits"), "Did you mean 'logit'"),
        (lambda: small_fit(jb.Lags(4)), "never has 5 values in a row"),
        (lambda: small_fit(jb.Lags(1) + jb.Lags(2)), "logit_lag1 twice"),
        (lambda: small_fit(jb.Regression(["x", "z"])), "collinear"),
        (lambda: small_fit(jb.Regression("gappy")), "'gappy' has no value for 1"),
        (lambda: small_fit(jb.Factor("x", baseline=7)), "Unknown baseline"),
        (lambda: small_fit(precision=jb.Noise()), "does not cover Noise"),
        (lambda: jb.fit(jb.BetaRegression(precision=jb.Noise(jb.Discount(0.9))), SMALL["y"]), "takes HalfNormal"),
        (lambda: jb.simulate(jb.BetaRegression(jb.Lags()), parameters={"mean_coefficients": [1]}), "logit_lag1"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises(jb.InputError, match=message):
        act()
