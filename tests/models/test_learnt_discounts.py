"""The filters' defaults learn their discounts and their precision, and their intervals cover."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import jaxbeta as jb
from jaxbeta_kernels.loops import scalar, using

DEFAULT, TIMES, SERIES, AHEAD = jb.DynamicBeta(), 108, 100, 8
slow = pytest.mark.slow


def walks(step, series=SERIES, seed=0):
    return special.expit(-2 + np.random.default_rng(seed).normal(0, step, (TIMES, series)).cumsum(axis=0))


def beta(mu, precision):
    return np.random.default_rng(1).beta(precision * mu, precision * (1 - mu))


def counts(probability, trials):
    return jb.read(pd.DataFrame(np.random.default_rng(2).binomial(trials, probability).astype(float)), trials=trials)


def assert_covers(model, rates):
    """The first and the last step of a forecast, whose series are independent trials of a coverage of 90%."""
    rates = rates if isinstance(rates, jb.Rates) else jb.read(rates, support=model.support)
    fit = jb.fit(model, rates.head(TIMES - AHEAD))
    predictive = fit.predictive(AHEAD, trials=None if rates.trials is None else rates.trials[-AHEAD:])
    inside = np.abs(predictive.pit(rates.values[-AHEAD:], np.random.default_rng(0)) - 0.5) < 0.45
    np.testing.assert_allclose(inside[[0, -1]].mean(axis=1), 0.9, atol=3 * np.sqrt(0.09 / SERIES))
    return fit


@pytest.mark.parametrize(("step", "precision", "discount"), [(0, 300, 0.95), (0, 4, 0.95), (0.1, 1e6, 0.07)])
def test_the_default_finds_the_discount_and_covers(step, precision, discount):
    fit = assert_covers(DEFAULT, beta(walks(step), precision))
    table = fit.tables()["discounts"]
    np.testing.assert_allclose(table.sum(), 1)
    assert table.groupby("level").sum().mean(axis=1).idxmax() == discount
    if not step:
        found = fit.summary().filter(like="precision", axis=0)
        assert ((found["lower"] < precision) & (precision < found["upper"])).mean() > 0.95 - 3 * np.sqrt(0.05 / SERIES)


@pytest.mark.parametrize(
    ("probability", "trials"), [(beta(walks(0), 30), 1000), (walks(0.1), 10**5), (walks(0) / 10, 30)], ids=range(3)
)
def test_counts_are_covered_whether_overdispersed_moving_or_mostly_zero(probability, trials):
    assert_covers(DEFAULT, counts(probability, trials))


@slow
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (jb.ExtendedDGLM(), beta(walks(0.1), 1e4)),
        (jb.ExtendedDGLM(), counts(beta(walks(0), 30), 1000)),
        (jb.ExtendedDGLM(family="binomial"), counts(beta(walks(0), 30), 1000)),
        (jb.ExtendedDGLM(family="poisson"), np.random.default_rng(0).negative_binomial(5, 0.02, (TIMES, SERIES)) * 1.0),
        (jb.ExtendedDGLM(family="normal"), 1e4 + 30 * special.logit(walks(0.1))),
        (jb.DynamicBeta(precision=1e5), beta(walks(0.1), 1e5)),
        (jb.DynamicBeta(jb.Trend(1, evolution=jb.Discount(0.98))), counts(beta(walks(0), 30), 1000)),
    ],
    ids=["beta", "trials", "binomial", "poisson", "normal", "known precision", "given discount"],
)
def test_other_defaults_cover(model, data):
    assert_covers(model, data)


def test_the_default_beats_the_last_value_on_the_example():
    scores = jb.backtest(DEFAULT, jb.example_data(), horizon=12, origins=6).scores(by=None)
    assert scores.loc["DynamicBeta", "crps"] < scores.loc["last_value", "crps"]
    assert scores.loc["DynamicBeta", "coverage"] > 0.8  # Half of these origins lie just before a recession.


def test_a_prediction_uses_the_earlier_values_alone_and_a_saved_fit_goes_on(tmp_path):
    table = beta(walks(0.05, 2), 500)
    jb.fit(DEFAULT, table[:60]).save(tmp_path / "fit.nc")
    early, whole = jb.load(tmp_path / "fit.nc"), jb.fit(DEFAULT, table)
    np.testing.assert_allclose(early.predictive(1).quantile(0.9), whole.in_sample().at(slice(60, 61)).quantile(0.9))
    assert early.update(table[60:]).posterior.equals(whole.posterior)
    np.testing.assert_allclose(whole.in_sample().log_density(table), whole.groups["one_step"]["log_density"])


@pytest.mark.parametrize(
    ("model", "data"),
    [(jb.DynamicBeta(monitor=True), beta(walks(0.05, 2), 500)), (DEFAULT, counts(walks(0.05, 2), 50))],
    ids=range(2),
)
@pytest.mark.heavy
def test_the_passes_are_compiled_loops_and_agree_with_plain_ones(model, data, monkeypatch):
    broken_down, can_compile = [], scalar.can_compile
    monkeypatch.setattr(scalar, "can_compile", lambda step: broken_down.append(can_compile(step)) or broken_down[-1])
    with using("cpu"):
        compiled = jb.fit(model, data)
    assert broken_down == [True, True]
    with using("scan"):
        xr.testing.assert_allclose(jb.fit(model, data).posterior, compiled.posterior, rtol=1e-6)


@slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", [DEFAULT, jb.ExtendedDGLM(), jb.DynamicBeta(precision=[300, 900])], ids=range(3))
def test_the_differentiable_density_averages_over_the_same_grid(model):
    table = beta(walks(0.05, 2), 500)
    (fit,) = jb.fit_many([(model, table)])
    found = model.log_predictive_density(table, offset=np.zeros(TIMES))
    assert float(found) == pytest.approx(fit.scores()["log_predictive_density"].sum())


def test_counts_without_future_trials_forecast_the_underlying_rate():
    rates = counts(beta(walks(0, 2), 30), 20)
    fit = jb.fit(DEFAULT, rates)
    underlying, few, many = (fit.forecast(1, trials=trials) for trials in (None, 20, 10**7))
    assert "underlying rate" in underlying.attrs["underlying"]
    np.testing.assert_allclose(underlying[["lower", "upper"]], many[["lower", "upper"]], atol=1e-5)
    assert (few["upper"] - few["lower"] > underlying["upper"] - underlying["lower"]).all()
    points = np.linspace(0.001, 0.999, 100)
    density = np.exp([fit.predictive(1).log_density(point) for point in points])
    np.testing.assert_allclose(np.trapezoid(density, points, axis=0), 1, atol=0.01)
    assert fit.update([[0, 3]], trials=20).data.values[-1].tolist() == [0, 0.15]


@pytest.mark.heavy
def test_counts_are_simulated_with_their_overdispersion():
    options = {"length": 50, "series": 40, "trials": 100, "parameters": {"mu": 0.3, "precision": 10}}
    data, truth = jb.simulate(jb.DynamicBeta(jb.Trend(1)), **options)
    assert data.values.var() == pytest.approx(0.21 * 110 / 1100, rel=4 * np.sqrt(2 / 2000))
    np.testing.assert_allclose(truth["precision"], 10)


@pytest.mark.parametrize("kind", [jb.DynamicBeta, jb.ExtendedDGLM])
def test_an_event_joins_the_default_mean_or_gets_an_intercept(kind):
    rates, step = jb.read(jb.example_data(), columns="finance"), jb.Step("2008-10")
    usual, added, alone = (kind(mean).resolve(rates).mean.parts for mean in (None, jb.Auto() + step, step))
    assert added[:-1] == usual
    assert alone == (jb.Static(), added[-1])


def test_a_rounded_series_is_no_surer_than_its_rounding():
    rates = jb.read(np.r_[0.002, np.full(120, 0.001)])
    rounded, exact = (jb.fit(DEFAULT, dataclasses.replace(rates, rounding=step)).forecast(1) for step in (0.001, 0))
    assert (rounded["upper"] - rounded["lower"]).item() > 0.001 > 10 * (exact["upper"] - exact["lower"]).item()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jb.DynamicBeta(updating="student", equating="newton"), "need updating='beta_prior'"),
        (lambda: jb.DynamicBeta(updating="overdispersed"), "needs their trials"),
        (lambda: jb.ExtendedDGLM(family="poisson", updating="student"), "has no updating='student'"),
        (lambda: jb.ExtendedDGLM(family="gamma", updating="overdispersed"), "has no updating='overdispersed'"),
    ],
)
def test_an_updating_that_does_not_suit_is_refused(make, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(make(), np.array([0.2, 0.3]))
