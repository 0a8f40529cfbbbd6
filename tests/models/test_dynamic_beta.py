import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, optimize, special, stats

import jaxbeta as jb
from jaxbeta.config import load_config
from jaxbeta.models.discount import links
from jaxbeta.models.discount.design import of_series
from jaxbeta.models.discount.table import Axis, tabulate
from jaxbeta_kernels.discount import Status, run, smooth

CONFIGS = Path(__file__).parents[2] / "configs"
slow = pytest.mark.slow
# Most tests have two states, and so share one compilation.
TREND = jb.Trend(2, initial_mean=[-1, 0], initial_sd=[0.5, 0.05], evolution=jb.Discount(0.9))
KNOWN, UNKNOWN = jb.DynamicBeta(TREND, precision=200), jb.DynamicBeta(TREND)


def series(length=50, count=1, seed=0):
    rng = np.random.default_rng(seed)
    mu = special.expit(-1 + rng.normal(0, 0.04, (length, count)).cumsum(axis=0))
    values = rng.beta(200 * mu, 200 * (1 - mu))
    return pd.DataFrame(values, pd.date_range("2001-01-01", periods=length, freq="MS"), list("abcdef")[:count])


@pytest.fixture(scope="module")
def known():
    return jb.fit(KNOWN, series())


@pytest.fixture(scope="module")
def unknown():
    return jb.fit(UNKNOWN, series())


def plain_filter(values, precision, mean, covariance, transition, discount):
    """The paper's recursion, with sums over a fine grid of μ."""
    mu, means, densities = special.expit(np.linspace(-20, 12, 8001)), [], []
    for y in values:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T / discount
        f, q, cross = mean[0], covariance[0, 0], covariance[0]
        prior = stats.beta((1 + np.exp(f)) / q, (1 + np.exp(-f)) / q)
        log = prior.logpdf(mu) + stats.beta.logpdf(y, precision * mu, precision * (1 - mu)) + np.log(mu * (1 - mu))
        weights = special.softmax(log)
        first = weights @ mu
        after = weights @ (mu - first) ** 2 / (first * (1 - first)) ** 2
        mean = mean + cross * (special.logit(first) - f) / q
        covariance = covariance - np.outer(cross, cross) * (1 - after / q) / q
        means.append(prior.mean())
        densities.append(special.logsumexp(log) + np.log(0.004))
    return np.array(means), np.array(densities)


def test_it_is_the_papers_recursion(known):
    values = series()["a"].to_numpy()
    means, densities = plain_filter(
        values, 200, np.array([-1, 0]), np.diag([0.25, 0.0025]), np.triu(np.ones((2, 2))), 0.9
    )
    steps = known.one_step()
    np.testing.assert_allclose(steps["mean"], means, rtol=1e-4)
    np.testing.assert_allclose(steps["log_density"], densities, atol=1e-3)
    found = known.scores(learning=5).loc["a"]
    expected = ((values - means)[5:] ** 2).mean(), abs(values - means)[5:].mean(), densities[5:].sum()
    np.testing.assert_allclose(found[["mse", "mad", "log_predictive_density"]], expected, rtol=1e-3)
    mu = special.expit(known.groups["filtered"]["mean_predictor"][0, :, 0].to_numpy())
    assert found["log_likelihood"] == pytest.approx(stats.beta.logpdf(values, 200 * mu, 200 * (1 - mu))[5:].sum())


@pytest.mark.usefixtures("x64")
def test_smoothed_moments_are_the_kernels_from_tight_priors_to_vague_ones():
    table = series(70, 2)
    table.iloc[:35, 1], table.iloc[50:60] = np.nan, np.nan
    reference = jax.jit(lambda system, *data: smooth(system, run(KNOWN._rule(), system, *data, np.log(200))[1]))
    for sd in [0.5, 0], [0.5, 0.05], [3, 3], [1e3, 1e3]:
        model = jb.DynamicBeta(dataclasses.replace(TREND, initial_sd=sd, evolution=jb.Discount(0.98)), precision=200)
        (fit,) = jb.fit_many([(model, table)])
        built = fit.model._design(fit.data)
        for number, logits in enumerate(fit.data.logits.T):
            mean, covariance = jax.device_get(reference(of_series(built.system, number), built.loading[0], logits))
            for state, name in enumerate(["mean_level", "mean_slope"]):
                expected = mean[:, state], np.sqrt(covariance[:, state, state])
                np.testing.assert_allclose(fit.posterior[name][..., number], expected, rtol=1e-3 if sd[0] > 9 else 1e-7)


def test_the_moments_of_a_rate_are_those_of_a_logistic_normal():
    mean, sd = np.meshgrid([-9, -2, 0, 1.0], [1e-3, 0.19, 0.21, 1.0])
    points = np.linspace(-12, 12, 2001)
    rates, weights = special.expit(mean[..., None] + sd[..., None] * points), special.softmax(-(points**2) / 2)
    expected = rates @ weights, np.sqrt((rates - (rates @ weights)[..., None]) ** 2 @ weights)
    np.testing.assert_allclose(links.moments("logit", np.stack([mean, sd])), expected, rtol=1e-6)


def test_a_wild_start_is_near_the_reference_or_flagged():
    values = np.r_[0.5, 0.9, 0.9, np.full(49, 1e-6)]
    vague = jb.Trend(2, initial_mean=0, initial_sd=[10, 0], evolution=jb.Discount(0.9))
    fit = jb.fit_many([(jb.DynamicBeta(vague, precision=20), values)])[0]
    means, _ = plain_filter(values, 20, np.zeros(2), np.diag([100.0, 0]), np.eye(2), 0.9)
    assert fit.converged
    np.testing.assert_allclose(fit.groups["one_step"]["mean"][:, 0], means, rtol=5e-3)


def test_quantiles_mode_and_hpd_are_those_of_the_beta_mixture(known):
    f, q = (known.groups["one_step"][name][3].item() for name in ("predictor_mean", "predictor_covariance"))
    mu = np.linspace(0, 1, 4001)[1:-1]
    weights = special.softmax(stats.beta.logpdf(mu, (1 + np.exp(f)) / q, (1 + np.exp(-f)) / q))
    given = stats.beta(200 * mu, 200 * (1 - mu))
    equal, shortest = known.one_step().iloc[3], known.one_step(interval="hpd", mode=True).iloc[3]
    assert [weights @ given.cdf(equal[end]) for end in ("lower", "upper")] == pytest.approx([0.025, 0.975], abs=5e-5)
    assert weights @ (given.cdf(shortest["upper"]) - given.cdf(shortest["lower"])) == pytest.approx(0.95, abs=1e-4)
    assert weights @ given.pdf(shortest["upper"]) == pytest.approx(weights @ given.pdf(shortest["lower"]), rel=2e-3)
    mode = optimize.minimize_scalar(lambda y: -weights @ given.pdf(y), bounds=(0.1, 0.6)).x
    assert shortest["mode"] == pytest.approx(mode, abs=1e-4)
    residual = known.residuals()["residual"][3]
    assert stats.norm.cdf(residual) == pytest.approx(weights @ given.cdf(equal["observed"]), abs=5e-5)


def test_a_table_takes_few_points_only_where_they_suffice():
    references, sizes = [stats.norm(), stats.t(1.5, 0.3, 0.02)], []

    def log_density(rows, points):
        sizes.append(points.shape)
        return np.array([references[row].logpdf(own) for row, own in zip(rows, points, strict=True)])

    axis = Axis(*np.array([[0, 0], [3, 0.1], [-6, -1e3], [6, 1e3], [0, 0.0]])[..., None])
    found = tabulate(axis, log_density)
    assert sizes == [(2, 24), (1, 96)]
    np.testing.assert_allclose(found[0] - found[0, 0], (36 - axis.points(96)[0] ** 2) / 2, atol=1e-4)
    np.testing.assert_array_equal(found[1], references[1].logpdf(axis.points(96)[1]))


def test_the_predictive_variance_is_the_papers(known):
    f, q = (known.groups["one_step"][name].to_numpy().ravel() for name in ("predictor_mean", "predictor_covariance"))
    mean, variance = stats.beta.stats((1 + np.exp(f)) / q, (1 + np.exp(-f)) / q)
    np.testing.assert_allclose(known.in_sample().sd()[:, 0] ** 2, (mean * (1 - mean) + 200 * variance) / 201, rtol=3e-4)


def test_a_forecast_over_unknown_precisions_integrates_to_one(unknown):
    predictive, points = unknown.predictive(2), np.linspace(0.002, 0.9, 101)
    density = np.exp([predictive.log_density(np.full((2, 1), y))[:, 0] for y in points])
    np.testing.assert_allclose(integrate.trapezoid(density, points, axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(integrate.trapezoid(density.T * points, points), predictive.mean()[:, 0], rtol=1e-4)
    np.testing.assert_allclose(predictive.draws.mean(axis=0), predictive.mean(), rtol=1e-3)
    assert np.isneginf(predictive.log_density(np.array([[0.0], [1.0]]))).all()


def test_the_precisions_posterior_is_the_normalised_likelihood(unknown):
    probability = unknown.posterior["precision_probability"].sel(series="a").to_series()
    fits = jb.fit_many([(jb.DynamicBeta(TREND, precision=p), series()) for p in probability.index])
    totals = [fit.scores()["log_predictive_density"].item() for fit in fits]
    np.testing.assert_allclose(probability, special.softmax(totals), atol=1e-10)
    assert unknown.scores()["log_predictive_density"].item() == pytest.approx(special.logsumexp(totals) - np.log(64))
    row = unknown.summary().loc["precision[a]"]
    assert row["lower"] < 200 < row["upper"]


def test_a_grid_that_ends_too_soon_warns():
    with pytest.warns(jb.ConvergenceWarning, match="highest value, 50"):
        assert not jb.fit(jb.DynamicBeta(TREND, precision=np.arange(1, 51)), series()).converged


def test_online_updates_equal_a_batch_run_with_or_without_forecasts():
    model, table = jb.DynamicBeta(jb.Trend(2), precision=200), series(40)
    fit = jb.fit(model, table[:25])
    for time in range(25, 40):
        if time % 2:
            fit.forecast(3)
        fit = fit.update(table[time : time + 1])
    batch = jb.fit(model, table)
    assert fit.posterior.equals(batch.posterior)
    pd.testing.assert_frame_equal(fit.forecast(3), batch.forecast(3))


def test_a_forecast_is_the_prediction_of_missing_values(unknown):
    padded = jb.fit(UNKNOWN, unknown.data.extend(4)).in_sample().at(slice(-4, None))
    np.testing.assert_allclose(padded.quantile(0.9), unknown.predictive(4).quantile(0.9), rtol=1e-9)


def test_series_of_different_lengths_and_a_bad_one_do_not_touch_each_other():
    table = series(80, 4)
    table.iloc[30:, 0], table.iloc[50:, 1] = np.nan, np.nan
    rates = jb.read(table)
    logits = rates.logits.copy()
    logits[5, 3] = 1e308
    with pytest.warns(jb.ConvergenceWarning, match="failed.* 1 of 320 steps, first at 2001-06-01 of 'd'"):
        fit = jb.fit(KNOWN, dataclasses.replace(rates, exact_logits=logits))
    assert fit.groups["sample_stats"]["status"][5].to_numpy().tolist() == [0, 0, 0, Status.FAILED]
    for name in "abc":
        alone = jb.fit(KNOWN, table[name].dropna()).posterior["mu"][..., 0]
        np.testing.assert_allclose(fit.posterior["mu"].sel(series=name)[:, : alone.shape[1]], alone, rtol=1e-9)


def test_new_priors_lengths_and_panels_compile_nothing(known, caplog):
    jobs = [
        (jb.DynamicBeta(jb.Trend(2, initial_sd=1 + k), precision=99 + k), series(20 + 9 * k, 1 + k)) for k in range(6)
    ]
    with jax.log_compiles():
        fits = jb.fit_many(jobs)
    assert all(fit.converged for fit in fits)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("opening", [np.nan, 0.27])
def test_the_default_prior_survives_an_opening_that_says_nothing(opening):
    table = series(60)
    table[:12] = opening
    fit = jb.fit(jb.DynamicBeta(jb.Trend(2)), table)
    assert fit.scores(learning=20)["mad"].item() < 0.04


def test_with_everything_missing_the_posterior_is_the_prior():
    level = jb.fit(KNOWN, jb.Rates.empty(3)).posterior["mean_level"][:, 0, 0]
    np.testing.assert_allclose(level, [-1, np.sqrt((0.25 + 0.0025) / 0.9)])


def test_forecasts_near_a_bound_and_after_a_long_gap_stay_inside():
    fit = jb.fit(KNOWN, special.expit(np.linspace(0, 3.9, 40)))
    forecast = fit.forecast(36)[["mean", "median", "lower", "upper"]].to_numpy()
    for inside in forecast, fit.predictive(36).draws:
        assert ((inside > 0) & (inside < 1)).all()
    steps = jb.fit(KNOWN, np.r_[series()["a"], np.full(200, np.nan), 0.6, 0.61, 0.6]).one_step()
    assert steps[["mean", "lower", "upper"]].notna().all(axis=None)
    assert steps["mean"].iloc[-1] == pytest.approx(0.6, abs=0.04)


def test_percent_and_a_saved_fit_give_the_same_forecast(unknown, tmp_path):
    jb.fit(UNKNOWN, 100 * series()).save(tmp_path / "fit.nc")
    loaded = jb.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.forecast(2)["upper"], 100 * unknown.forecast(2)["upper"])
    pd.testing.assert_frame_equal(loaded.summary(), unknown.summary())
    last = [loaded.components(filtered=flag).groupby("component").last()["mean"] for flag in (False, True)]
    np.testing.assert_allclose(*last)


def test_a_lagged_series_and_a_covariate_are_regressors():
    table = series(50, 2)
    own = jb.DynamicBeta(jb.Static(initial_sd=2) + jb.Regression("b", lag=1, initial_sd=3), precision=200)
    both = jb.fit(own, jb.read(table))
    alone = jb.fit(own, jb.read(table, columns=["a"], covariates=["b"]))
    pd.testing.assert_frame_equal(both.forecast(1)[:1], alone.forecast(1))
    assert both.one_step()["mean"].isna().tolist() == [True] * 2 + [False] * 98
    with pytest.raises(jb.InputError, match="lag 1"):
        both.forecast(2)
    with pytest.raises(jb.InputError, match="future values"):
        alone.forecast(2)
    with pytest.raises(jb.InputError, match="predict itself"):
        jb.fit(jb.DynamicBeta(jb.Regression("b")), jb.read(table))


def test_the_best_discount_on_a_grid_has_the_best_score():
    table = KNOWN.discount_scores(series(), [0.7, 0.9, 1.0])["log_predictive_density"]
    assert table[0.9].item() == pytest.approx(jb.fit(KNOWN, series()).scores()["log_predictive_density"].item())
    assert KNOWN.choose_discounts(series(), factors=[0.7, 0.9, 1.0]).mean.evolution.factor == table.idxmax()[0]


@slow
@pytest.mark.parametrize(("model", "table"), [(KNOWN, series()), (UNKNOWN, series(150, 3))], ids=["known", "unknown"])
def test_gradient_ascent_finds_the_discount_of_a_fine_grid(model, table):
    factors = [model.choose_discounts(table, factors=f).mean.evolution.factor for f in (None, np.linspace(0.6, 1, 81))]
    assert factors[0] == pytest.approx(factors[1], abs=0.005)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_density_is_a_numpyro_factor_with_an_offset():
    rates, model = jb.read(series()), dataclasses.replace(UNKNOWN, learning=4)

    def user_model():
        discount = numpyro.sample("discount", numpyro.distributions.Uniform(0, 1))
        trend = jb.Trend(2, initial_mean=[-1.5, 0], initial_sd=[0.5, 0.05], evolution=jb.Discount(discount))
        moved = jb.DynamicBeta(trend, learning=4)
        numpyro.factor("y", moved.log_predictive_density(rates, values=rates.values, offset=np.full(50, 0.5)))

    value, slope = jax.jit(jax.value_and_grad(lambda d: log_density(user_model, (), {}, {"discount": d})[0]))(0.9)
    down, middle, up = model.discount_scores(rates, [0.8999, 0.9, 0.9001])["log_predictive_density"]
    assert float(value) == pytest.approx(middle)
    assert float(slope) == pytest.approx((up - down) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_simulated_data_are_covered_by_the_filter():
    model = eqx.tree_at(lambda m: m.mean.evolution, UNKNOWN, jb.Fixed([0.05, 0.002]))
    data, truth = jb.simulate(model, length=20, series=400, parameters={"precision": 300})
    mean, sd = jb.fit(dataclasses.replace(model, precision=300), data).posterior["mean_level"][:, 10]
    z = ((truth["mean_level"][10] - mean) / sd).to_numpy()
    assert abs(z.mean()) < 4 / np.sqrt(400)
    assert abs(z.std() - 1) < 4 / np.sqrt(800)
    with pytest.raises(jb.InputError, match="Did you mean 'precision'"):
        jb.simulate(model, parameters={"precison": 3})


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_thousand_series_from_the_prior_can_be_refitted(dtype):
    model = jb.DynamicBeta(jb.Trend(2, initial_mean=0), precision=30)
    data, _ = jb.simulate(model, length=60, series=1000, dtype=dtype)
    fit = jb.fit_many([(model, data)], dtype=dtype)[0]
    assert np.isfinite(fit.posterior["mu"][0]).all()
    assert (fit.groups["sample_stats"]["status"] != Status.UPDATED).mean() < 1e-3


@slow
def test_float32_is_near_float64(unknown):
    single = jb.fit(UNKNOWN, series(), dtype="float32")
    np.testing.assert_allclose(single.forecast(3)["upper"], unknown.forecast(3)["upper"], rtol=1e-3)
    np.testing.assert_allclose(single.fitted()["upper"], unknown.fitted()["upper"], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": -1}, "positive"),
        ({"precision": [5, 2]}, "rising"),
        ({"precision": jb.Trend(1)}, "ExtendedDGLM"),
        ({"equating": "newtn"}, "Did you mean 'newton'"),
        ({"integration": "laplace", "conversion": "exact"}, "needs integration"),
        ({"mean": jb.Offsets()}, "cannot have Offsets"),
        ({"mean": jb.Trend(evolution=jb.HalfNormal(1))}, "Discount or Fixed"),
        ({"mean": jb.Trend(evolution=jb.Discount([0.9] * 3))}, "3 values"),
        ({"mean": jb.Seasonal(100_000)}, "Fourier"),
        ({"learning": -1}, "whole number"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(jb.DynamicBeta(**options), series())


def test_the_papers_analyses(shared):
    lake = load_config(CONFIGS / "dynamic_beta_arctic_lake.toml")
    found = jb.fit(lake.model, lake.rates(shared / "data" / "arctic_lake.csv")).scores()
    np.testing.assert_allclose(found[["mse", "mad"]].iloc[0], [0.0105, 0.078], rtol=0.05)
    brazil = load_config(CONFIGS / "dynamic_beta_brazil.toml")
    rates = brazil.rates(shared / "data" / "brazil_pme_unemployment_total_earlier_vintage.csv")
    table = brazil.model.discount_scores(rates, [0.9, 0.95, 0.98, 0.99]).droplevel("series")
    expected = [[4.3e-5, 0.0054], [5.7e-5, 0.0062]]
    np.testing.assert_allclose(table.loc[[(0.9, 0.98), (0.95, 0.99)], ["mse", "mad"]], expected, rtol=0.015)
    assert table.loc[(0.9, 0.98), "log_predictive_density"] == pytest.approx(216, abs=1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_forecast_whose_slope_runs_into_a_bound_stays_there(sign):
    logits = sign * (np.linspace(-3, 3, 40) + 0.03 * np.random.default_rng(0).normal(size=40))
    forecast = jb.fit(jb.DynamicBeta(jb.Trend(2)), 1 / (1 + np.exp(-logits))).forecast(400)
    # From there on the beta's smaller shape is below 1e-6, so under 0.1% of it is further from the bound than a float.
    distance = (forecast[["median", "lower", "upper"]][150:] - (sign > 0)).abs().to_numpy()
    assert (distance < (1e-15 if sign > 0 else 1e-300)).all()
