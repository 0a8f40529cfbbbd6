"""`HierarchicalBeta` as a user meets it. The fits share one shape, and so one compilation."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta.verbs import fit_many

TIMES, NAMES = 48, ["north", "south", "west"]
DATES = pd.date_range("2010-01-01", periods=TIMES + 36, freq="QS")
PRICE = pd.Series(np.sin(np.arange(len(DATES)) * 1.3), DATES, name="price")
DEFAULTS = jb.HierarchicalBeta(jb.Trend(2) + jb.Seasonal(4) + jb.Offsets() + jb.Regression("price"), jb.Static())
MODEL = jb.HierarchicalBeta(
    jb.Trend(2, initial_mean=[-1, 0], initial_sd=[0.5, 0.01], evolution=jb.HalfNormal([0.05, 0.002]))
    + jb.Seasonal(4, initial_sd=0.2, evolution=jb.HalfNormal(0.02))
    + jb.Offsets(initial_sd=0.4, evolution=jb.HalfNormal(0.05))
    + jb.Regression("price", initial_sd=0.3)
    + jb.Noise(jb.HalfNormal(0.05)),
    jb.Static(initial_mean=-7, initial_sd=1),
)


def table(values):
    return pd.DataFrame(values, DATES[: len(values)], NAMES).join(PRICE, how="outer")


def rates_of(values, **options):
    return jb.read(table(values), covariates=["price"], **options)


GRID = rates_of(np.full((TIMES, 3), 0.3))


@pytest.fixture(scope="module")
def simulated():
    data, truth = jb.simulate(
        MODEL, like=GRID, seed=1, parameters={"mean_level_sd": 0.06, "precision": [300, 1e3, 3e3]}
    )
    values = data.values.copy()
    values[:12, 0] = values[-5:, 1] = values[20:23] = np.nan
    return values, truth


@pytest.fixture(scope="module")
def fit(simulated):
    return jb.fit(MODEL, rates_of(simulated[0]))


def differences(first, second):
    """Between the means of two summaries, in Monte Carlo errors."""
    return ((first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"])).abs()


def test_a_fit_converges_on_the_truth_through_gaps(fit, simulated):
    assert fit.converged
    assert fit.posterior["precision"].dims == ("chain", "draw", "series")
    for name in "mu", "mean_level", "mean_seasonal", "mean_offset", "mean_price", "mean_level_sd", "precision":
        draws = fit.posterior[name]
        errors = (draws.mean(("chain", "draw")) - simulated[1][name]) / draws.std(("chain", "draw"))
        assert np.abs(errors).max() < 4
    np.testing.assert_allclose(fit.posterior["mean_offset"].sum("series"), 0, atol=1e-9)


def test_the_recorded_log_likelihood_is_scipys(fit):
    draw = fit.posterior.isel(chain=1, draw=7)
    mu, precision = draw["mu"].to_numpy(), draw["precision"].to_numpy()
    expected = stats.beta.logpdf(fit.data.values, mu * precision, (1 - mu) * precision)
    np.testing.assert_allclose(fit.log_likelihood.isel(chain=1, draw=7), expected, atol=1e-7)
    assert 0 < fit.dic()["effective_parameters"] < np.isfinite(fit.data.values).sum()


def test_the_order_of_the_series_and_the_unit_do_not_matter(fit, simulated):
    other = jb.fit(MODEL, table(100 * simulated[0])[[*NAMES[::-1], "price"]], seed=1)
    assert other.data.names == tuple(NAMES[::-1])
    gaps = differences(fit.summary(), other.summary())
    assert gaps.notna().all()
    assert gaps.max() < stats.norm.isf(0.0005 / len(gaps))
    forecasts = [f.forecast(2).sort_values(["series", "time"])["mean"].to_numpy() for f in (fit, other)]
    np.testing.assert_allclose(100 * forecasts[0], forecasts[1], rtol=0.02)


def test_a_forecast_is_the_posterior_of_missing_times(simulated):
    """The first goes forward in NumPy from the last states; the second is sampled by the kernels."""
    hidden = rates_of(simulated[0]).hide_from(TIMES - 8)
    fit = jb.fit(MODEL, hidden, draws=1000, target_r_hat=1.1, target_ess=100)
    sampled = logit(fit.posterior["mu"].to_numpy()[:, :, -8:]).reshape(-1, 8, 3)
    past = hidden.head(TIMES - 8)
    ahead = fit.model.predict(jax.random.key(0), fit.groups, past, past.extend(8)).given.predictor
    error = sampled.std(0) * np.sqrt(2 / 2000)
    assert (np.abs(ahead.mean(0) - sampled.mean(0)) < 4 * error).all()
    assert (np.abs(ahead.std(0) - sampled.std(0)) < 4 * error).all()


def test_with_everything_missing_the_posterior_is_the_prior():
    summary = jb.fit(MODEL, GRID.hide_from(0)).summary()
    scales = {"mean_level_sd": 0.05, "mean_slope_sd": 0.002, "mean_offset_sd": 0.05, "mean_noise_sd[west]": 0.05}
    for name, scale in scales.items():
        assert abs(summary.at[name, "mean"] - stats.halfnorm(scale=scale).mean()) < 4 * summary.at[name, "mcse"]
    level = summary.filter(like="mean_level[", axis=0).iloc[0]
    assert abs(level["mean"] + 1) < 4 * level["mcse"]
    assert level["sd"] == pytest.approx(np.sqrt(0.25 + 0.01**2 + 0.05**2), rel=4 / np.sqrt(level["ess_bulk"]))


@pytest.mark.parametrize(
    ("centre", "step", "precision"),
    [(0.5, 0.002, 1e6), (0.5, 0.4, 10), (0.001, 0.1, 500), (0.001, 0.02, 1e7), (0.999, 0.1, 2e4)],
    ids=["smooth", "rough", "rare-noisy", "rare-precise", "near-one"],
)
def test_default_priors_need_no_tuning(centre, step, precision):
    rng = np.random.default_rng(0)
    mu = expit(logit(centre) + step * (rng.normal(size=(TIMES, 1)) + rng.normal(size=(TIMES, 3)) / 2).cumsum(0))
    fit = jb.fit(DEFAULTS, jb.simulate(MODEL, like=GRID, parameters={"mu": mu, "precision": precision}).data)
    fitted = fit.fitted().pivot(index="time", columns="series")["median"].to_numpy()
    assert fit.converged
    assert np.abs(logit(fitted) - logit(mu)).mean() < np.abs(fit.data.logits - logit(mu)).mean()


@pytest.mark.parametrize("first", [0.3, np.nan])
def test_a_constant_or_missing_first_year_gives_usable_defaults(simulated, first):
    values = simulated[0].copy()
    values[:12] = first
    assert jb.fit(DEFAULTS, rates_of(values)).converged


def test_a_series_rising_to_the_bound_stays_inside_it():
    rising = expit(np.linspace(0, logit(0.98), TIMES)[:, None] + np.random.default_rng(0).normal(0, 0.05, (TIMES, 3)))
    fit = jb.fit(DEFAULTS, rates_of(rising))
    forecast = fit.forecast(36)
    assert fit.predictive(36).draws.max() < 1
    assert ((forecast["lower"] < forecast["median"]) & (forecast["median"] < forecast["upper"])).all()
    assert forecast["median"].iloc[-1] > 0.99


def test_covariates_must_reach_as_far_as_the_forecast(fit):
    with pytest.raises(jb.InputError, match=r"'price' has no value for 2 .* 2031-01-01.* future values"):
        fit.forecast(38)


def test_a_mean_without_its_covariate_is_left_out_and_a_value_without_it_is_refused(simulated):
    frame = table(simulated[0])
    frame.loc[DATES[21], "price"] = np.nan
    mu = jb.fit(MODEL, frame).posterior["mu"]
    assert mu.isnull().any(("chain", "draw", "series")).to_numpy().nonzero()[0].tolist() == [21]
    frame.loc[DATES[30], "price"] = np.nan
    with pytest.raises(jb.InputError, match="2017-07-01"):
        jb.fit(MODEL, frame)


@pytest.mark.slow
def test_simulated_shocks_have_the_given_sizes():
    model = jb.HierarchicalBeta(jb.Trend(1) + jb.Offsets(), jb.Trend(1) + jb.Offsets(), joint_noise=jb.Wishart(5, 0.1))
    given = {
        "mean_level_sd": 0.01,
        "mean_offset_sd": 0.02,
        "mean_noise_sd": [0.1, 0.2],
        "dispersion_level_sd": 0,
        "dispersion_offset_sd": 0,
    }
    truth = jb.simulate(model, length=3000, series=2, parameters=given).truth
    noises = logit(truth["mu"]) - truth["mean_level"] - truth["mean_offset"], -np.log(truth["precision"])
    tolerance = 4 / np.sqrt(2 * 3000)
    assert truth["mean_level"].diff("time").std() == pytest.approx(0.01, rel=tolerance)
    assert truth["mean_offset"].diff("time").std() == pytest.approx(0.02 * np.sqrt(1 / 2), rel=tolerance)
    np.testing.assert_allclose(noises[0].std("time"), [0.1, 0.2], rtol=tolerance)
    assert np.corrcoef(noises[0][:, 0], noises[1][:, 0])[0, 1] == pytest.approx(
        float(truth["noise_correlation"][0]), abs=0.08
    )


SET_OFFSETS = jb.Offsets(initial_sd=1, evolution=jb.Fixed(0))


def mean_of(components):
    return jb.HierarchicalBeta(components, jb.Static(initial_sd=2), observation=jb.Beta())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jb.HierarchicalBeta(mean="trend"), "mean must be a sum of components"),
        (lambda: jb.HierarchicalBeta(dispersion=jb.Static(), joint_noise=jb.Wishart(3, 1)), "Remove Noise and Static"),
        (lambda: mean_of(SET_OFFSETS).problem(GRID.values), "no component that all series share"),
        (lambda: jb.fit(mean_of(jb.Trend(evolution=jb.Discount(0.9))), GRID), "Discount is for the filters"),
        (lambda: jb.fit(mean_of(jb.Trend(evolution=jb.HalfNormal([1, 2, 3]))), GRID), "mean, Trend: half_normal has 3"),
        (lambda: jb.fit(mean_of(jb.Trend(evolution=jb.Wishart(1, 1))), GRID), "needs df above 1"),
        (lambda: jb.fit(mean_of(jb.Trend() + jb.Noise() + jb.Noise()), GRID), "Keep one"),
        (lambda: jb.fit(MODEL, GRID, sampler="gibs"), "Did you mean 'gibbs'"),
        (lambda: jb.fit(mean_of(jb.Trend() + jb.Noise(jb.Fixed(0))), GRID, sampler="gibbs"), "without noise"),
        (lambda: jb.simulate(MODEL, like=GRID, parameters={"mean_levl_sd": 1}), "Did you mean 'mean_level_sd'"),
        (lambda: jb.simulate(MODEL, like=GRID, parameters={"precision": [1, 2]}), r"precision must .* shape \(3,\)"),
        (lambda: jb.simulate(MODEL, like=GRID, parameters={"mu": 1.5}), "between 0 and 1, not 1.5"),
    ],
)
def test_a_bad_model_is_refused_before_sampling(attempt, message):
    with pytest.raises(jb.InputError, match=message):
        attempt()


def test_resolving_twice_changes_nothing():
    resolved = jb.HierarchicalBeta().resolve(jb.read(jb.example_data()))
    assert repr(resolved.resolve(jb.read(jb.example_data()).head(30))) == repr(resolved)
    assert "Fourier" in repr(resolved.mean)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_thousand_wild_prior_draws_are_all_refitted(dtype):
    wild = dataclasses.replace(
        mean_of(jb.Trend(1, initial_mean=0, initial_sd=4)), dispersion=jb.Static(initial_mean=-1, initial_sd=2)
    )
    wild = wild.resolve(jb.Rates.empty(20))
    data = [jb.simulate(wild, length=20, seed=seed, dtype=dtype).data for seed in range(1000)]
    assert sum(np.isin(rates.values, (0, 1)).any() for rates in data) > 100
    fits = fit_many([(wild, rates) for rates in data], chains=1, warmup=30, draws=10, dtype=dtype)
    assert all(np.isfinite(fit.posterior[name]).all() for fit in fits for name in ("mean_level", "precision"))


@pytest.mark.slow
def test_the_papers_offsets_can_be_written_as_a_regression():
    signs = {"first": (1, 0, -1), "second": (0, 1, -1)}
    covariates = pd.DataFrame(
        {f"{x}:{name}": [float(sign)] * 40 for x in signs for name, sign in zip("abc", signs[x], strict=True)}
    )
    grid = jb.Rates(np.full((40, 3), 0.2), pd.RangeIndex(40), tuple("abc"), covariates=covariates)
    offsets = jb.Regression(list(signs), initial_sd=0.5, evolution=jb.Wishart(6, [[0.02, 0.01], [0.01, 0.02]]))
    level = jb.Trend(1, initial_mean=-1, initial_sd=0.3, evolution=jb.HalfNormal(0.05))
    model = jb.HierarchicalBeta(level + offsets + jb.Noise(jb.Fixed(0)), jb.Static(initial_mean=-6, initial_sd=0.3))
    data, truth = jb.simulate(model, like=grid)
    paths = truth["mean_first"], truth["mean_second"], -truth["mean_first"] - truth["mean_second"]
    np.testing.assert_allclose(
        np.log(truth["mu"] / (1 - truth["mu"])), np.transpose([truth["mean_level"] + x for x in paths])
    )
    draws = jb.fit(model, data).posterior["mean_second"]
    assert np.abs((draws.mean(("chain", "draw")) - paths[1]) / draws.std(("chain", "draw"))).max() < 4
