"""The default model and the components behind it, short of sampling."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import expit, logit

import jaxbeta as jb
from jaxbeta.models.hierarchical import forward
from jaxbeta.results.tables import model_from_table, model_to_table
from jaxbeta.verbs import simulator

RATES = jb.read(jb.example_data(), columns=["construction", "manufacturing", "finance"])


def panel(length, frequency, series=2, seed=0):
    logits = -2 + np.random.default_rng(seed).normal(0, 0.05, (length, series)).cumsum(0)
    return jb.read(pd.DataFrame(expit(logits), pd.date_range("2001-01-01", periods=length, freq=frequency)))


def periods(rates):
    parts = jb.HierarchicalBeta().resolve(rates).mean.parts
    return [part.period for part in parts if isinstance(part, jb.Fourier)]


@pytest.mark.parametrize(
    ("length", "frequency", "expected"),
    [
        (23, "MS", []),
        (24, "MS", [12]),
        (40, "YS", []),
        (400, "D", [7]),
        (800, "D", [7, 365.25]),
        (600, "B", [5, 260.89]),
    ],
)
def test_each_cycle_that_the_data_cover_twice_is_a_season(length, frequency, expected):
    assert periods(panel(length, frequency)) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_any_short_or_ragged_panel_gets_finite_priors_that_survive_saving(seed):
    rng = np.random.default_rng(seed)
    rates = panel(int(rng.choice([4, 9, 30])), "QS", int(rng.integers(1, 4)), seed)
    values = np.where(rng.random(rates.values.shape) < seed / 11, np.nan, rates.values)
    values[:, 0] = np.where(seed % 3, values[:, 0], 0.2)
    rates = dataclasses.replace(rates, values=values)
    model = jb.HierarchicalBeta().resolve(rates)
    problem = dataclasses.replace(model.problems(rates)[0], values=0.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, problem)))
    assert repr(model_from_table(model_to_table(model))) == repr(model)


@pytest.mark.slow
def test_the_prior_predictive_looks_like_rates():
    draw = simulator(jb.HierarchicalBeta(), like=RATES)
    paths = np.stack([draw(seed).data.values for seed in range(60)])
    low, *middle, high = np.quantile(paths, [0.05, 0.25, 0.75, 0.95])
    assert 0.002 < low < 0.02 < middle[0] < middle[1] < 0.15 < high < 0.8
    assert np.quantile(paths.min((1, 2)), 0.2) > 1e-4


def test_simulated_paths_have_their_dampings_and_tails():
    mean = jb.Trend(1, damping=jb.Uniform(), df=4) + jb.Independent(jb.Trend(1, damping=jb.Uniform()))
    given = {"mean_level_damping": 0.6, "mean_level_sd": 0.1, "mean_own_level_damping": [0.2, 0.9]}
    given |= {"mean_own_level_sd": [0.1, 0.3]}
    truth = jb.simulate(jb.HierarchicalBeta(mean), length=2000, series=2, parameters=given).truth
    common, own = truth["mean_level"].to_numpy(), truth["mean_own_level"].to_numpy()
    shocks = (common[1:] - 0.6 * common[:-1]) / 0.1
    np.testing.assert_allclose(shocks, truth["mean_level_shock"][1:], atol=1e-9)
    assert stats.kstest(shocks, stats.t(4).cdf).pvalue > 0.001
    assert stats.binomtest((np.abs(shocks) > 3).sum(), len(shocks), 2 * stats.t(4).sf(3)).pvalue > 0.001
    assert stats.kstest(((own[1:] - [0.2, 0.9] * own[:-1]) / [0.1, 0.3]).ravel(), stats.norm.cdf).pvalue > 0.001


def test_a_simulated_noise_has_the_sign_of_its_shock():
    truth = jb.simulate(jb.HierarchicalBeta(jb.Trend(1) + jb.Noise(jb.HalfNormal(0.1), df=4)), length=9, series=8).truth
    noise = logit(truth["mu"]) - truth["mean_level"]
    np.testing.assert_allclose(noise, truth["mean_noise_shock"] * truth["mean_noise_sd"], atol=1e-9)


def test_a_forecast_uses_each_draws_own_damping_and_season():
    own = jb.Independent(jb.Trend(1, damping=jb.Uniform())) + jb.Independent(jb.Fourier(4, 1, evolution=jb.Fixed(0)))
    rates = panel(8, "QS")
    model = jb.HierarchicalBeta(own + jb.Noise(jb.Fixed(0))).resolve(rates)
    rng, samples = np.random.default_rng(0), 5
    level, damping, waves = (
        rng.normal(size=(samples, 2, 1)),
        rng.random((samples, 2, 1)),
        rng.normal(size=(samples, 2, 2)),
    )
    draws = {name: np.zeros((samples, 1)) for name in ("final_mean_common", "final_dispersion_common")}
    draws |= {"final_mean_own": 0 * level, "final_dispersion_own": 0 * level}
    draws |= {"noise_factor": np.zeros((samples, 2, 2, 2))}
    draws |= {"final_mean_each": level, "final_mean_each_diagonal": damping, "mean_each_factor": 0 * level[..., None]}
    found, _ = forward.forecast(rng, model.problems(rates.extend(6))[0], draws | {"final_mean_fixed": waves})
    steps = np.arange(1, 7)
    expected = level * damping**steps + waves @ np.stack([np.cos(steps * np.pi / 2), np.sin(steps * np.pi / 2)])
    np.testing.assert_allclose(found, expected.mT, atol=1e-12)


@pytest.mark.parametrize(("shift", "factor"), [(100, 1), (0, 1e-9), (-3e4, -250)])
@pytest.mark.parametrize("wrap", [lambda part: part, jb.BySeries, jb.Independent])
def test_the_prior_of_the_predictors_is_the_same_in_any_unit_of_a_covariate(shift, factor, wrap):
    """So are the posterior and the forecasts, which see a covariate only through the predictors."""
    x = np.r_[np.zeros(12), np.random.default_rng(0).normal(size=28)]

    def effects(x):
        rates = panel(30, "MS")
        rates = dataclasses.replace(rates, covariates=pd.DataFrame({"x": x}, rates.extend(10).index))
        model = jb.HierarchicalBeta(jb.Trend(1) + wrap(jb.Regression("x"))).resolve(rates)
        part = model.mean.parts[1]
        block = getattr(part, "component", part).block(rates.extend(10))
        return block.loading[:, 0] @ block.initial_factor

    np.testing.assert_allclose(np.sign(factor) * effects(factor * x + shift), effects(x), atol=1e-9)


def spells(length, seed=0):
    """Two AR(1) paths with a step of 0.4, which are zero while they are below a logit of -5."""
    logits = -4 + signal.lfilter([1], [1, -0.99], np.random.default_rng(seed).normal(0, 0.4, (length, 2)), axis=0)
    dates = pd.date_range("2001-01-07", periods=length, freq="W")
    return jb.read(pd.DataFrame(np.where(logits < -5, 0, expit(logits)), dates), boundary="keep")


def test_long_spells_of_zeros_put_the_cutpoint_at_their_edges_and_have_normal_shocks():
    model = jb.HierarchicalBeta().resolve(spells(600))
    assert -5 < model.observation.cutpoint_mean[0] < -4.5
    assert not any(getattr(getattr(part, "component", part), "df", None) for part in model.mean.parts)


def mean_of(*parts):
    return jb.HierarchicalBeta(sum(parts[1:], parts[0])).resolve(RATES)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jb.Uniform(0.5, 0.2), "high must be above low"),
        (lambda: jb.Uniform(0, 2), "high must be one number from 0 to 1"),
        (lambda: jb.Trend(damping=jb.HalfNormal(1)), r"or Uniform\(low, high\)"),
        (lambda: jb.Noise(df=0), "df must be one positive number"),
        (lambda: jb.Independent(jb.Offsets()), "one Trend, Seasonal, Fourier or Regression"),
        (lambda: mean_of(jb.Trend(evolution=jb.Pooled(0.1))), "Pooled is for a component inside Independent"),
        (lambda: mean_of(jb.Trend(evolution=jb.Wishart(4, 1), df=4)), "df needs independent shocks"),
        (lambda: mean_of(jb.Independent(jb.Trend(1, initial_sd=[[1], [2]]))), "2 rows, but the data have 3 series"),
        (lambda: jb.HierarchicalBeta(dispersion=jb.Independent(jb.Trend())).resolve(RATES), "is for the mean"),
        (lambda: jb.fit(jb.HierarchicalBeta(jb.Trend(df=4)), RATES, sampler="gibbs"), "for the paper's model"),
        (lambda: jb.fit(jb.DynamicBeta(jb.Trend(damping=jb.Uniform())), RATES), "Only HierarchicalBeta takes"),
    ],
)
def test_bad_components_are_refused(attempt, message):
    with pytest.raises(jb.InputError, match=message):
        attempt()


@pytest.mark.slow
def test_a_forecast_of_the_default_is_the_posterior_of_missing_times():
    past = panel(40, "QS")
    fit = jb.fit(jb.HierarchicalBeta().resolve(past), past.extend(6), draws=1500, target_r_hat=1.2, target_ess=20)
    sampled = logit(fit.posterior["mu"].to_numpy()[:, ::15, -1]).reshape(-1, 2)
    ahead = fit.model.predict(jax.random.key(0), fit.groups, past, past.extend(6)).given.predictor[:, -1]
    assert stats.ks_2samp(sampled, ahead).pvalue.min() > 0.001


@pytest.mark.slow
def test_a_damping_near_one_does_not_stall():
    model = jb.HierarchicalBeta(jb.Trend(1, initial_mean=2, initial_sd=0.5, damping=jb.Uniform()), jb.Static())
    given = {"mean_level_damping": 0.999, "mean_level_sd": 0.02, "mean_noise_sd": 0.01, "precision": 1e4}
    fit = jb.fit(model, jb.simulate(model, length=400, parameters=given).data, max_draws=3000)
    damping = fit.summary().loc["mean_level_damping"]
    assert fit.converged
    assert abs(damping["mean"] - 0.999) < 4 * damping["sd"] < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbeta.ConvergenceWarning")
def test_every_chain_on_long_spells_finds_the_bulk_in_a_short_warm_up():
    """Without a limit to the force on the scales, some leap away or never move."""
    posterior = jb.fit(jb.HierarchicalBeta(), spells(2000), chains=12, warmup=60, draws=20).posterior
    np.testing.assert_allclose(posterior["mean_own_level_2_sd"].mean("draw"), 0.4, rtol=0.2)
