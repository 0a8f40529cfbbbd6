"""Coarsely rounded rates: when they are taken as intervals, and that repeats then collapse no forecast."""

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.results.tables import model_from_table, model_to_table

RNG = np.random.default_rng(0)
RUN = {"chains": 2, "draws": 300, "progress": False}
LEVEL = jb.Trend(1, initial_mean=-4, initial_sd=0.3, evolution=jb.HalfNormal(0.1))
FINE = (8 + 0.4 * RNG.normal(size=72).cumsum()).round(1).clip(1)
RARE = np.where(np.isin(range(72), [20, 50]), 0.2, 0.1)
CREEPING = RNG.poisson(2, 72) / 10
OUTAGES = np.where(np.arange(72) % 9, FINE, 0)

pytestmark = pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")


def percents(*columns, **options):
    table = pd.DataFrame(np.transpose(columns), pd.date_range("2018", periods=len(columns[0]), freq="MS"))
    return jb.read(table.add_prefix("s"), bounds=(0, 100), boundary="keep", **options)


@pytest.mark.parametrize(
    ("columns", "kind", "cutpoints"),
    [
        ([FINE], jb.Beta, None),
        ([OUTAGES], jb.OrderedBeta, "lower"),
        ([FINE, RARE], jb.RoundedBeta, "none"),
        ([FINE.round()], jb.RoundedBeta, "none"),
        ([np.repeat([5.1, 12.3], 36)], jb.RoundedBeta, "none"),
        ([np.arange(10, 82) / 10], jb.RoundedBeta, "none"),
        ([np.tile(FINE[:12], 6)], jb.RoundedBeta, "none"),
        ([CREEPING, np.zeros(72)], jb.RoundedBeta, "none"),
        ([np.r_[CREEPING[:36], np.zeros(36)], np.r_[FINE[:36], np.zeros(36)]], jb.OrderedBeta, "lower"),
        ([100 - CREEPING, OUTAGES], jb.RoundedBeta, "lower"),
    ],
    ids=["fine", "outages", "rare", "whole", "shift", "climb", "season", "creeping", "spells", "mixed"],
)
def test_the_data_choose_the_observation(columns, kind, cutpoints):
    observation = jb.BetaRegression().resolve(percents(*columns)).observation
    assert (type(observation), getattr(observation, "cutpoints", None)) == (kind, cutpoints)


def test_exact_values_and_a_named_observation_are_not_rounded():
    assert type(jb.BetaRegression().resolve(percents(RARE, rounding=0)).observation) is jb.Beta
    for observation in jb.Beta(), jb.OrderedBeta():
        assert type(jb.BetaRegression(observation=observation).resolve(percents(RARE)).observation) is type(observation)


def test_each_series_keeps_its_own_step_through_a_table():
    model = jb.HierarchicalBeta().resolve(percents(FINE.round(), RARE))
    assert model.observation.step == (0.01, 0.001)
    assert repr(model_from_table(model_to_table(model))) == repr(model)


def test_a_later_zero_gets_a_cutpoint_only_if_the_series_jumps_there():
    model = jb.HierarchicalBeta().resolve(percents(FINE, RARE))
    assert repr(model.continued(percents(np.r_[FINE, 8], np.r_[RARE, 0]))) == repr(model)
    wider = model.continued(percents(np.r_[FINE, 0], np.r_[RARE, 0.1])).observation
    assert (wider.step, wider.cutpoints, wider.cutpoint_spread) == (0.001, "lower", 3)


@pytest.mark.parametrize("model", [jb.HierarchicalBeta(LEVEL), jb.BetaRegression(jb.Lags(1))], ids=lambda m: m.kind)
def test_simulated_values_lie_on_the_steps(model):
    rounded = type(model)(model.mean, observation=jb.RoundedBeta(step=[0.01, 0.002]))
    truth = {"mean_coefficients": [-2, 0.5], "precision_coefficients": [6]} if model.kind == "beta_regression" else {}
    data, _ = jb.simulate(rounded, length=30, series=2, parameters=truth)
    assert data.rounding.tolist() == [0.01, 0.002]
    counts = data.values / data.rounding
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    assert (counts[:, 1].round() % 5).any()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jb.RoundedBeta(step=1), "step must be a proportion"),
        (lambda: jb.OrderedBeta(cutpoints="none"), "cutpoints must be"),
        (lambda: jb.simulate(jb.BetaRegression(observation=jb.RoundedBeta())), "needs its step"),
        (lambda: jb.BetaRegression(observation=jb.RoundedBeta(step=[0.1] * 3)).resolve(percents(RARE)), "3 values"),
        (
            lambda: jb.BetaRegression(observation=jb.RoundedBeta(cutpoints="none", step=0)).resolve(percents(OUTAGES)),
            "no mass",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(jb.InputError, match=message):
        mistake()


@pytest.mark.slow
@pytest.mark.parametrize("model", [jb.HierarchicalBeta(), jb.BetaRegression(jb.Lags(1))], ids=lambda m: m.kind)
def test_repeats_collapse_no_forecast(model, tmp_path):
    fit = jb.fit(model, percents(RARE, CREEPING, np.full(72, 5.3)), **RUN)
    fit.save(tmp_path / "fit.nc")
    table = jb.load(tmp_path / "fit.nc").forecast(1)
    pd.testing.assert_frame_equal(table, fit.forecast(1))
    assert (table["upper"] - table["lower"] > 0.09).all()
    assert 0.003 < fit.probability(1, above=0.1)["probability"][0] < 0.15
    assert fit.predictive(1).cdf(0)[0, 1] == pytest.approx((CREEPING == 0).mean(), abs=0.1)
    assert fit.predictive(1).cdf(0)[0, 2] < 1e-3
    assert 0.7 < fit.residuals()["residual"].std() < 1.2
    assert np.isfinite(jb.compare({"fit": fit})["dic"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [jb.BetaARMA(1), jb.BetaAutoregression(order=1)], ids=lambda m: m.kind)
def test_a_model_of_exact_values_rounds_its_forecasts(model):
    fit = jb.fit(model, percents(RARE, np.full(72, 5.3)), **RUN)
    table, predictive = fit.forecast(2), fit.predictive(2)
    assert (table["upper"] - table["lower"] > 0.09).all()
    above = 1 - predictive.cdf([0.001, 0.053])
    assert (above > 1e-4).all()
    np.testing.assert_allclose((predictive.draws > [0.0011, 0.0531]).mean(axis=0), above, atol=0.01)
