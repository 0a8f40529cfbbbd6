import dataclasses
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxbeta as jb
from jaxbeta.evaluation.origins import choose
from tests.toy import LOG_PRECISION, Toy, table

SHORT = {"chains": 2, "draws": 300, "target_r_hat": 1.1, "target_ess": 50}
FORECAST = ["mean", "lower", "upper"]


class Watched(Toy):
    """A toy that remembers the data that its defaults were taken from."""

    seen: ClassVar[list] = []

    def resolve(self, rates):
        self.seen.append(rates)
        return self


@pytest.fixture(scope="module")
def result():
    return jb.backtest(Toy(), table(), horizon=3, origins=4, step=2, **SHORT)


def test_the_table_lines_up_with_the_data(result):
    data, rows = table(), result.forecasts
    assert list(rows["model"].unique()) == ["Toy", "last_value", "seasonal"]
    assert list(rows["origin"].unique()) == list(data.index[[14, 16, 18, 20]])
    for row in rows.itertuples():
        assert row.time == row.origin + pd.DateOffset(months=row.horizon)
        assert row.observed == pytest.approx(data.at[row.time, row.series])
        if row.model != "Toy":
            repeated = row.origin if row.model == "last_value" else row.time - pd.DateOffset(years=1)
            assert row.mean == pytest.approx(data.at[repeated, row.series])


def test_scores_are_means_of_the_table_on_the_models_scale(result):
    rows = result.forecasts.query("model == 'Toy' and horizon == 2")
    error, inside = (rows.observed - rows["mean"]) / 100, (rows.pit - 0.5).abs() < 0.475
    expected = [error.abs().mean(), (error**2).mean(), rows.crps.mean(), rows.log_score.mean(), inside.mean(), 8]
    assert_allclose(result.scores().loc["Toy", 2], expected)
    assert_allclose(result.pit(bins=4).loc["Toy", 2], np.histogram(rows.pit, 4, (0, 1))[0] / 8)
    assert result.scores(None)["count"].tolist() == [24, 24, 22]  # June 2020 has no value to repeat.
    assert "4 origins, 2021-03-01 to 2021-09-01" in repr(result)
    with pytest.raises(jb.InputError, match="Did you mean 'series'"):
        result.scores("serie")


def test_the_plot_shows_the_models_own_pit(result):
    heights = [bar.get_height() for bar in result.plot().axes[0].patches]
    assert_allclose(heights, 10 * result.pit(None).loc["Toy"])


def test_nothing_from_the_future_leaks_in(result):
    changed = table()
    changed.iloc[17:] *= 1.5
    other = jb.backtest(Watched(), changed, horizon=3, origins=4, step=2, **SHORT)
    early = result.forecasts["origin"] <= changed.index[16]
    assert result.forecasts[early][FORECAST].equals(other.forecasts[early][FORECAST])
    assert not np.isclose(
        *(each.forecasts[~early].query("model != 'seasonal'")["mean"] for each in (result, other))
    ).any()
    assert [len(rates.index) for rates in Watched.seen[:4]] == [15, 17, 19, 21]


def test_more_origins_and_other_data_compile_nothing(result):
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jb.backtest(Toy(), table(1), horizon=3, origins=7, step=1, **SHORT)
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_true_model_is_calibrated_and_wins():
    mean, precision = expit(-1.0), np.exp(LOG_PRECISION)
    values = np.random.default_rng(0).beta(mean * precision, (1 - mean) * precision, (600, 1))
    scores = jb.backtest(Toy(), values, horizon=200, origins=2, step=200, level=0.8, **SHORT).scores(None)
    assert list(scores.index) == ["Toy", "last_value"]
    assert abs(scores.at["Toy", "coverage"] - 0.8) < 4 * np.sqrt(0.16 / 400)
    assert scores["crps"].idxmin() == scores["log_score"].idxmax() == "Toy"


def test_unconverged_origins_are_scored_and_said():
    with pytest.warns(jb.ConvergenceWarning, match="at 4 of 4 origins. At the origin 2021-03-01"):
        stuck = jb.backtest(Toy(memory=0.9999), table(), horizon=3, origins=4, step=2, **SHORT)
    assert "NOT CONVERGED" in repr(stuck)
    assert stuck.scores(None).at["Toy", "count"] == 24


def test_default_origins_cover_the_later_half_and_every_month():
    rates = dataclasses.replace(jb.Rates.empty(170), values=np.full((170, 1), 0.5))
    origins = np.array(choose(rates, 12, None, None))
    assert origins[0] >= 85
    assert origins[-1] == 158
    assert sorted(origins % 12) == list(range(12))
    assert choose(rates, 12, ["2010-01", pd.Timestamp("2005-03-01")], None) == [63, 121]

    weekly = dataclasses.replace(jb.Rates.empty(761, frequency="weekly"), values=np.full((761, 1), 0.5))
    assert set(np.array(choose(weekly, 12, 8, None)) % 52 // 13) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 23}, "too few to hold back 23"),
        ({"horizon": 0}, "horizon must be"),
        ({"origins": 30}, "room for 11 origins"),
        ({"origins": 2.5}, "origins must be"),
        ({"origins": []}, "empty"),
        ({"origins": ["2021-06-01"]}, "from 2020-02-01 to 2020-12-01"),
        ({"origins": ["soon"]}, "soon cannot be an origin"),
        ({"origins": ["2020-06-01"], "step": 2}, "leave it out"),
        ({"level": 95}, "level must be"),
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"checkpoint": "somewhere"}, "no checkpoint"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.backtest(Toy(), table(), **options)


def test_compare_puts_fits_and_backtests_in_one_table(result):
    fits = [jb.fit(Toy(), table(), seed=seed, **SHORT) for seed in (0, 1)]
    found = jb.compare({"both": (fits[0], result), "fit": fits[1]})
    assert list(found.index) == ["both", "fit", "seasonal", "last_value"]
    assert found.at["fit", "dic"] == fits[1].dic()["dic"]
    assert found["loo_difference"].max() == found["crps_difference"].min() == found["log_score_difference"].max() == 0
    assert found["loo_difference_se"].max() < found["loo_se"].min() / 10
    scores = result.scores(None).drop(columns="count")
    assert_allclose(found.loc[["both", "last_value"], scores.columns], scores.iloc[:2])
    assert "2 of its forecasts" in found.at["seasonal", "note"]

    by_origin = result.scores("origin").loc["Toy", "crps"]
    assert found.at["both", "crps_se"] == pytest.approx(by_origin.std(ddof=0) * np.sqrt(6 / 10))  # 4 + 6 / 3 of 16.
    assert list(jb.compare(fits).index) == ["Toy 1", "Toy 2"]


def test_compare_withholds_what_is_not_valid():
    fit = jb.fit(Toy(), table(), **SHORT)
    lagged, wild = fit.log_likelihood.copy(), fit.log_likelihood.copy()
    lagged[:, :, :2] = np.nan
    wild[:, :, 9, 0] = -np.random.default_rng(0).exponential(2, wild.shape[:2])
    others = (dataclasses.replace(fit, groups=fit.groups | {"log_likelihood": y.to_dataset()}) for y in (lagged, wild))
    found = jb.compare(dict(zip(("plain", "lagged", "wild"), (fit, *others), strict=True)))
    assert found["dic"].notna().tolist() == [False, True, False]
    assert found.at["plain", "loo"] == pytest.approx(found.at["lagged", "loo"], abs=0.01)
    assert np.isnan(found.at["wild", "loo"])
    assert "for 1 of 43 observations" in found.at["wild", "note"]


def test_compare_refuses_unlike_results(result):
    for results, message in [
        ([], "a list or a dict"),
        ([Toy()], "One entry holds: Toy"),
        ([(result, result)], "Backtest, Backtest"),
        ({"seasonal": result}, "belongs to a baseline"),
        ([result, dataclasses.replace(result, data=jb.read(table(1)))], "different data"),
        ([result, dataclasses.replace(result, forecasts=result.forecasts[2:])], "same origins"),
    ]:
        with pytest.raises(jb.InputError, match=message):
            jb.compare(results)
