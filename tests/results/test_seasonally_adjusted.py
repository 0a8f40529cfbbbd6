import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxbeta as jb
from tests.own import NegativeBinomial
from tests.results.known import cells, regression, released
from tests.toy import table

TIMES = np.arange(1, 121)
WAVE = 0.3 * np.cos(2 * np.pi * TIMES / 12) - 0.2 * np.sin(2 * np.pi * TIMES / 12)


def monthly(values, **options):
    return jb.read(pd.Series(values, pd.date_range("2010-01", periods=len(values), freq="MS")), **options)


def without(fit, *names):
    return dataclasses.replace(fit, groups={"posterior": fit.posterior.drop_vars(names)})


def test_a_hierarchical_fit_loses_every_season_draw_by_draw():
    fit = released("hierarchical_beta")
    seasons = [name for name in fit.posterior if "seasonal" in name and "time" in fit.posterior[name].dims]
    season = sum(fit.posterior[name] for name in seasons).broadcast_like(fit.posterior["mu"])
    draws = 100 * expit(fit.data.logits - season.to_numpy().reshape(-1, 26, 2))
    found = fit.seasonally_adjusted(level=0.8)
    assert list(found) == list(fit.fitted())
    np.testing.assert_allclose(cells(found, "mean"), draws.mean(0))
    np.testing.assert_allclose(cells(found, "lower"), np.quantile(draws, 0.1, axis=0))
    with pytest.raises(jb.InputError, match=r"did not store mean_seasonal.*keep="):
        without(fit, "mean_seasonal").seasonally_adjusted()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.errors.ConvergenceWarning")
def test_a_fixed_season_that_was_not_stored_follows_from_its_last_state():
    rates = jb.read(jb.example_data().iloc[:48], columns=["construction", "finance"]).extend(2)
    still = {"evolution": jb.Fixed(0)}
    own = jb.BySeries(jb.Fourier(12, 1, **still)) + jb.Independent(jb.Fourier(6, 1, **still))
    mean = jb.Independent(jb.Trend(1)) + jb.Seasonal(4, **still) + jb.Fourier(12, 2) + own
    fit = jb.fit(jb.HierarchicalBeta(mean), rates, chains=1, draws=20, warmup=40)
    found = without(fit, "mean_seasonal", "mean_seasonal_offset", "mean_own_seasonal").seasonally_adjusted()
    pd.testing.assert_frame_equal(found, fit.seasonally_adjusted(), rtol=1e-6)
    assert np.diff(cells(found, "median")[:48, 0]).std() < 0.8 * np.diff(100 * rates.values[:48, 0]).std()


@pytest.mark.parametrize("kind", ["dynamic_beta", "extended_dglm"])
def test_a_filter_takes_out_its_smoothed_season(kind):
    fit = released(kind)
    mean, sd = fit.posterior["mean_seasonal"].to_numpy()
    draws = 100 * expit(fit.data.logits - stats.norm.ppf((np.arange(2000)[:, None, None] + 0.5) / 2000, mean, sd))
    found = fit.seasonally_adjusted()
    np.testing.assert_allclose(cells(found, "mean"), draws.mean(0), rtol=1e-4)
    np.testing.assert_allclose(cells(found, "upper"), np.quantile(draws, 0.975, axis=0), rtol=2e-3)


def test_bounds_and_gaps_stay_and_the_rest_lose_the_wave():
    values = expit(-1 + WAVE)
    values[3:6] = 0, 1, np.nan
    data, cutpoints = monthly(100 * values, boundary="keep"), {"lower_cutpoint": -3, "upper_cutpoint": 3}
    found = regression(data, [-1, 0.3, -0.2], 50, mean=jb.Fourier(12, 1), **cutpoints).seasonally_adjusted()
    expected = np.where(np.isin(TIMES, [4, 5, 6]), values, expit(-1))
    np.testing.assert_allclose(found.iloc[:, 2:].T, np.tile(100 * expected, (4, 1)))


@pytest.mark.slow
def test_an_observation_of_ones_own_loses_the_wave_through_its_link():
    counts = np.round(200 * np.exp(WAVE))
    options = {"mean": jb.Fourier(12, 1), "observation": NegativeBinomial()}
    fit = regression(monthly(counts, support="real"), [np.log(200), 0.3, -0.2], 50, **options)
    np.testing.assert_allclose(fit.seasonally_adjusted()["median"], 200, atol=1)


@pytest.mark.parametrize(("scale", "weight", "left"), [("logit", 0.7, 1e-6), ("proportion", 2.0, 0.05)])
def test_a_wave_goes_with_its_echo_through_the_lags(scale, weight, left):
    values = [0.2, 0.2]
    for wave in WAVE:
        values.append(expit(-1 + wave + weight * (logit(values[-2]) / 2 if scale == "logit" else values[-2])))
    weight, mean = weight / 2 if scale == "logit" else weight, jb.Fourier(12, 1) + jb.Lags([2], scale=scale)
    found = regression(monthly(values[2:]), [-1, 0.3, -0.2, weight], 50, mean=mean).seasonally_adjusted()
    assert found["mean"][60:].std() < left * np.std(values[62:])


@pytest.mark.parametrize("kind", ["beta_autoregression", "beta_regression", "dynamic_beta_covariate"])
def test_a_model_without_a_season_says_so(kind):
    with pytest.raises(jb.InputError, match="no season to take out"):
        released(kind).seasonally_adjusted()


def test_a_season_of_the_precision_is_none_of_the_mean():
    fit = regression(jb.read(table()), [-1], 50)
    model = jb.BetaRegression(precision=jb.Fourier(12, 1, initial_mean=1, initial_sd=0)).resolve(fit.data)
    with pytest.raises(jb.InputError, match="no season"):
        dataclasses.replace(fit, model=model).seasonally_adjusted()


def test_the_plot_has_the_data_and_the_adjusted_line():
    fit = released("dynamic_beta")
    (axes,) = fit.plot("seasonally_adjusted", series="finance").axes
    expected = [fit.data.to_frame()["finance"], cells(fit.seasonally_adjusted(), "median")[:, 1]]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], expected)
