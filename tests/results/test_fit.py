import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit

import jaxbeta as jb
from tests.toy import LOG_PRECISION, Toy, table


@pytest.fixture(scope="module")
def fit():
    return jb.fit(Toy(), table())


def betas(level):
    return stats.beta(np.exp(LOG_PRECISION) * expit(level), np.exp(LOG_PRECISION) * expit(-level))


def levels(fit):
    return fit.posterior["level"].to_numpy().reshape(-1, 1, 2)


def test_percent_in_is_percent_out_with_the_same_posterior(fit):
    proportions = jb.fit(Toy(), table() / 100)
    xr.testing.assert_allclose(fit.posterior, proportions.posterior)
    assert any("percent" in text for text in fit.notes)
    for verb in (lambda f: f.forecast(3), lambda f: f.fitted()):
        np.testing.assert_allclose(verb(fit).iloc[:, 2:], 100 * verb(proportions).iloc[:, 2:])


def test_forecast_is_tidy_and_has_the_predictive_quantiles(fit):
    forecast = fit.forecast(2, level=0.8)
    assert list(forecast) == ["time", "series", "mean", "median", "lower", "upper"]
    assert forecast["time"].astype(str).tolist() == ["2022-01-01"] * 2 + ["2022-02-01"] * 2
    assert forecast["series"].tolist() == ["north", "south"] * 2
    for column, probability in {"median": 0.5, "lower": 0.1, "upper": 0.9}.items():
        reached = betas(levels(fit)).cdf(forecast[column].to_numpy().reshape(2, 2) / 100).mean(axis=0)
        np.testing.assert_allclose(reached, probability, atol=0.003)
    shortest = fit.forecast(1, interval="hpd", mode=True)
    assert (shortest["lower"] < shortest["mode"]).all()
    assert (shortest["mode"] < shortest["upper"]).all()


def test_the_seed_sets_the_paths(fit):
    assert (fit.predictive(2).draws == fit.predictive(2, seed=0).draws).all()
    assert (fit.predictive(2).draws != fit.predictive(2, seed=1).draws).all()


def test_fitted_and_components_are_the_bands_of_the_draws(fit):
    mu = expit(levels(fit))[:, 0, 1]
    expected = [mu.mean(), *np.quantile(mu, [0.5, 0.05, 0.95])]
    np.testing.assert_allclose(fit.fitted(level=0.9).iloc[-1, 2:].astype(float) / 100, expected)
    components = fit.components(level=0.9)
    assert components.iloc[-1, :3].tolist() == ["mu", pd.Timestamp("2021-12-01"), "south"]
    np.testing.assert_allclose(components.iloc[-1, 3:].astype(float), expected)


def test_likelihood_dic_scores_and_residuals_equal_scipy(fit):
    y, draws = fit.data.values, betas(levels(fit))
    pointwise = draws.logpdf(y)
    np.testing.assert_allclose(fit.log_likelihood.to_numpy().reshape(pointwise.shape), pointwise, atol=1e-10)
    deviance = -2 * np.nansum(pointwise.mean(axis=0))
    effective = deviance + 2 * np.nansum(betas(levels(fit).mean(axis=0)).logpdf(y))
    np.testing.assert_allclose(fit.dic(), [deviance + effective, effective, deviance])
    errors = y - draws.mean().mean(axis=0)
    np.testing.assert_allclose(fit.scores()["mad"], np.nanmean(np.abs(errors), axis=0))
    np.testing.assert_allclose(fit.scores(learning=10)["mse"], np.mean(errors[10:] ** 2, axis=0))
    np.testing.assert_allclose(fit.residuals()["residual"], stats.norm.ppf(draws.cdf(y).mean(axis=0)).ravel())


def test_a_table_is_computed_once_and_cannot_be_spoilt(monkeypatch):
    fit = jb.fit(Toy(), table())
    summary, fitted = fit.summary(), fit.fitted()
    expected = summary.copy()
    summary.iloc[:] = 0
    assert not fit.summary(level=0.5).equals(expected)
    for method in "summary", "fitted", "faults":
        monkeypatch.setattr(Toy, method, None)
    assert (fit.summary().equals(expected), fit.fitted().equals(fitted), fit.converged) == (True, True, True)


class Recording(Toy):
    """Records a log-likelihood of −1, and 0 at the first time, which it does not score."""

    def label(self, draws, rates):
        posterior = super().label(draws, rates)
        return posterior.assign(log_likelihood=(0 * posterior["mu"] - 1).where(posterior.time > rates.index[0], 0))


def test_a_recorded_likelihood_has_its_own_group_and_is_used():
    fit = jb.fit(Recording(), table())
    assert "log_likelihood" not in fit.posterior
    assert fit.log_likelihood.isnull().all(["chain", "draw"]).sum() == 3
    assert fit.dic()["mean_deviance"] == 2 * 45
    assert fit.resume(4).log_likelihood.sizes["draw"] == fit.posterior.sizes["draw"] + 4


class Sequential(Toy):
    sequential = True


def test_a_filter_updates_from_tables_and_bare_numbers():
    data = table()
    whole, early = jb.fit(Sequential(), data), jb.fit(Sequential(), data[:-1])
    for new in (data[-1:], data.iloc[-1], data.iloc[-1].tolist(), data[-1:][["south", "north"]]):
        pd.testing.assert_frame_equal(early.update(new).one_step(), whole.one_step())
    assert list(whole.one_step()) == ["time", "series", "observed", "mean", "lower", "upper", "log_density"]
    np.testing.assert_allclose(early.update([0.9, 7.0]).data.values[-1], [0.009, 0.07])
    with pytest.raises(jb.InputError, match="rows of 2 numbers"):
        early.update([1.0, 2.0, 3.0])


def test_it_prints_a_verdict_and_names_stay_text():
    fit = jb.fit(Toy(), table().rename(columns={"north": "<script>"}))
    assert repr(fit).startswith("Toy fit of 2 series, 24 times from 2020-01-01 to 2021-12-01\nConverged")
    assert "level[&lt;script&gt;]" in fit._repr_html_()
    assert "<script>" not in fit._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "horizon"),
        (lambda fit: fit.forecast(10**9), "horizon"),
        (lambda fit: fit.forecast(2, level=95), "level must be a number between 0 and 1"),
        (lambda fit: fit.forecast(2, interval="hdp"), "Did you mean 'hpd'"),
        (lambda fit: fit.forecast(2, covariates="absent.csv"), "future covariates"),
        (lambda fit: fit.scores(learning=24), "learning"),
        (lambda fit: fit.one_step(), "not a filter"),
        (lambda fit: fit.update([1, 2], trials=5), "have no trials"),
        (lambda fit: fit.order_probabilities(), "no order_probabilities"),
        (lambda fit: jb.fit(Toy, fit.data), r"add \(\)"),
        (lambda fit: jb.fit(table(), Toy()), "must be a model"),
        (lambda fit: jb.simulate(Toy(), length=0), "length"),
        (lambda fit: jb.simulate(Toy(), length=5, like=fit.data), "Leave out length"),
    ],
)
def test_bad_requests_are_explained(fit, call, message):
    with pytest.raises(jb.InputError, match=message):
        call(fit)


def test_simulate_on_a_grid_or_like_data(fit):
    data, truth = jb.simulate(Toy(), length=8, series=["a", "b"], start="2010-04-01", frequency="quarterly", seed=3)
    assert (data.names, str(data.index[-1].date())) == (("a", "b"), "2012-01-01")
    assert truth["level"].to_numpy().tolist() == [-1, -1]
    alike = jb.simulate(Toy(), like=table(), parameters={"level": 2.0}).data
    assert alike.index.equals(fit.data.index)
    assert abs(alike.to_frame().mean().mean() - 100 * expit(2)) < 2
    assert (jb.simulate(Toy()).data.values != jb.simulate(Toy(), seed=1).data.values).all()


def test_simulated_values_that_round_to_a_bound_are_counted(caplog):
    jb.simulate(Toy(), length=7, parameters={"level": 60.0})
    assert "7 of the 7 simulated values round" in caplog.text


@pytest.mark.parametrize("method", ["cdf", "log_density"])
def test_a_value_in_percent_is_refused_with_its_conversion(fit, method):
    for distribution in fit.predictive(1), fit.in_sample():
        with pytest.raises(jb.InputError, match=r"divide by 100: give 0\.07 for 7"):
            getattr(distribution, method)(7)
    with pytest.raises(jb.InputError, match=r"an array of shape \(1, 2\)"):
        getattr(fit.predictive(1), method)([0.1, 0.2, 0.3])


def test_quantile_takes_probabilities_and_arrays_of_them(fit):
    predictive = fit.predictive(3)
    with pytest.raises(jb.InputError, match=r"For 95%, give 0\.95"):
        predictive.quantile(95)
    np.testing.assert_array_equal(predictive.quantile([0.1, 0.9]), [predictive.quantile(p) for p in (0.1, 0.9)])
    assert predictive.quantile([0, 1])[:, 0, 0].tolist() == [0, 1]


def test_a_constant_series_is_named_as_the_cause(caplog):
    with pytest.warns(jb.ConvergenceWarning, match=r"'north' is constant at 5\.5") as caught:
        jb.fit(Toy(), table().assign(north=5.5), draws=20)
    assert "longer" not in str(caught[0].message)
    assert "is constant" in caplog.text


def test_a_forecast_that_a_far_covariate_breaks_is_an_error():
    rates = jb.read(table().assign(x=np.cos(np.arange(24))), columns="north", covariates="x")
    fit = jb.fit(jb.DynamicBeta(jb.Trend(order=1) + jb.Regression("x"), precision=100), rates)
    with pytest.raises(jb.InputError, match=r"(is not finite|too extreme to compute).*'x' is 1e\+200"):
        fit.forecast(1, covariates={"x": [1e200]})


def test_replicated_data_are_saved_for_arviz_on_request(fit, tmp_path):
    fit.save(tmp_path / "plain.nc")
    fit.save(tmp_path / "checked.nc", posterior_predictive=True)
    assert "posterior_predictive" not in jb.load(tmp_path / "plain.nc").groups
    again = jb.load(tmp_path / "checked.nc").groups["posterior_predictive"]["y"]
    assert again.shape == fit.posterior["mu"].shape
    np.testing.assert_array_equal(again.isnull().all(["chain", "draw"]), np.isnan(fit.data.values))
    scores = ((again - fit.posterior["mu"]) / np.sqrt(again * (1 - again) / (1 + np.exp(LOG_PRECISION)))).to_numpy()
    assert np.nanstd(scores) == pytest.approx(1, abs=0.05)
