import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxbeta as jb
from jaxbeta.config import load_config
from jaxbeta.results.tables import model_from_table, model_to_table

CONFIGS = Path(__file__).parents[2] / "configs"
slow = pytest.mark.slow


def level(mean, sd, step):
    return jb.Trend(1, initial_mean=mean, initial_sd=sd, evolution=jb.Fixed(step))


@pytest.mark.slow
def test_the_default_follows_a_precision_that_falls():
    rng, precision = np.random.default_rng(0), np.repeat([3000.0, 100.0], 60)
    fit = jb.fit(jb.ExtendedDGLM(jb.Trend(1)), rng.beta(0.2 * precision, 0.8 * precision))
    early, late = fit.components(filtered=True).query("component == 'precision'").iloc[[59, 119]].itertuples()
    assert early.lower < 3000 < early.upper
    assert late.lower < 100 < late.upper < early.lower
    assert fit.update([0.2]).groups["filtered"].isel(time=slice(120)).equals(fit.groups["filtered"])


@slow
@pytest.mark.parametrize("updating", ["moments", "conjugate"])
@pytest.mark.parametrize("family", ["beta", "normal", "gamma", "inverse_gaussian"])
def test_the_predictive_density_integrates_to_one_and_to_its_quantiles(family, updating):
    model = jb.ExtendedDGLM(level(-1, 0.3, 0.03), precision=level(4, 0.5, 0.1), family=family, updating=updating)
    data, _ = jb.simulate(model, length=12)
    predictive = jb.fit(model, data).predictive(1)
    points = np.linspace(*(predictive.quantile(p).item() for p in (1e-6, 1 - 1e-6)), 161)
    density = np.exp([predictive.log_density(np.array([[y]])).item() for y in points])
    assert integrate.simpson(density, x=points) == pytest.approx(1, abs=2e-4)
    if (family, updating) != ("inverse_gaussian", "conjugate"):  # That one has no finite mean, and reports τ₁ / τ₀.
        assert integrate.simpson(density * points, x=points) == pytest.approx(predictive.mean().item(), rel=2e-3)
    assert predictive.cdf(points[60:61, None]).item() == pytest.approx(
        integrate.simpson(density[:61], x=points[:61]), abs=1e-3
    )


@slow
def test_simulated_states_are_covered_by_the_smoother():
    model = jb.ExtendedDGLM(level(-1, 0.3, 0.05), precision=level(5, 0.5, 0.1))
    data, truth = jb.simulate(model, length=20, series=400)
    posterior = jb.fit(model, data).posterior
    for name in "mean_level", "precision_level":
        z = ((truth[name][10] - posterior[name][0, 10]) / posterior[name][1, 10]).to_numpy()
        assert abs(z.mean()) < 4 / np.sqrt(400)
        assert abs(z.std() - 1) < 4 / np.sqrt(800)


@slow
def test_poisson_forecasts_are_negative_binomial():
    table = pd.DataFrame({"few": [0.0, 2, 1, 0, 3], "many": [5100.0, 4900, 5000, 5050, 4800]})
    model = jb.ExtendedDGLM(jb.Trend(1, evolution=jb.Discount(0.8)), family="poisson", updating="conjugate")
    fit = jb.fit(model, table)
    predictive = fit.predictive(1)
    f, q = predictive.predictor.mean.ravel(), predictive.predictor.covariance.ravel()
    shape = np.array([optimize.brentq(lambda a, v=v: special.polygamma(1, a) - v, 1e-3, 1e9) for v in q])
    reference = stats.nbinom(shape, special.expit(special.digamma(shape) - f))
    for probability in 0.025, 0.5, 0.975:
        np.testing.assert_array_equal(predictive.quantile(probability)[0], reference.ppf(probability))
    values = np.array([[1.0, 4990.0]])
    np.testing.assert_allclose(predictive.cdf(values), reference.cdf(values), atol=2e-4)
    np.testing.assert_allclose(predictive.log_density(values), reference.logpmf(values), rtol=1e-6)
    np.testing.assert_allclose(predictive.mode()[0], reference.pmf(np.arange(6000)[:, None]).argmax(axis=0), rtol=1e-3)
    np.testing.assert_allclose(predictive.sd()[0], reference.std(), rtol=1e-3)
    lower, upper = predictive.hpd(0.9)
    assert (reference.cdf(upper) - reference.cdf(lower - 1) >= 0.9 - 2e-4).all()
    assert (upper - lower <= reference.ppf(0.95) - reference.ppf(0.05)).all()


@slow
def test_binomial_trials_come_from_a_covariate():
    table = pd.DataFrame({"wins": [3.0, 10, 0, 45], "games": [10.0, 20, 2, 100]})
    fit = jb.fit(jb.ExtendedDGLM(jb.Trend(1), family="binomial", trials="games"), table)
    predictive = fit.predictive(1, covariates={"games": [6]})
    masses = np.exp([predictive.log_density(np.array([[k]])).item() for k in range(8)])
    assert (masses.sum(), masses[-1]) == (pytest.approx(1), 0)
    assert masses @ np.arange(8) == pytest.approx(predictive.mean().item())
    assert predictive.cdf(np.array([[2.0]])).item() == pytest.approx(masses[:3].sum(), abs=2e-4)
    assert predictive.quantile(0.9999).item() == 6
    assert fit.fitted()["mean"].iloc[-1] == pytest.approx(45, abs=3)
    with pytest.raises(jb.InputError, match="trials is missing"):
        fit.forecast(1)


@slow
def test_the_datas_own_trials_give_the_same_fit_in_shares():
    table = pd.DataFrame({"wins": [3.0, 20, 0, 29, 7], "games": [10.0, 20, 2, 100, 49]})
    games, model = table[["games"]].to_numpy(), jb.ExtendedDGLM(jb.Trend(1), family="binomial")
    rates = jb.read(table, trials="games")
    shares, counts = jb.fit(model, rates), jb.fit(dataclasses.replace(model, trials="games"), table)
    for name in "mean", "lower", "upper":
        np.testing.assert_allclose(shares.one_step()[[name]] * games, counts.one_step()[[name]])
        np.testing.assert_allclose(shares.fitted()[[name]] * games, counts.fitted()[[name]])
    np.testing.assert_allclose(shares.one_step()["log_density"], counts.one_step()["log_density"])
    np.testing.assert_allclose(shares.in_sample().cdf(rates.values), counts.in_sample().cdf(counts.data.values))
    assert shares.scores()["mad"].item() == pytest.approx(np.abs(rates.values - shares.in_sample().mean()).mean())
    density = float(model.log_predictive_density(rates, values=rates.values))
    assert density == pytest.approx(counts.scores()["log_predictive_density"].item(), rel=1e-4)
    ahead = shares.predictive(1, trials=6)
    assert 6 * ahead.mean() == pytest.approx(counts.predictive(1, covariates={"games": [6]}).mean())
    with pytest.raises(jb.InputError, match="trials"):
        shares.forecast(1)
    simulated = jb.simulate(model, like=rates).data
    np.testing.assert_allclose(simulated.values * games, np.round(simulated.values * games))
    assert simulated.values.max() <= 1


def test_shares_are_not_taken_for_counts():
    rates = jb.read(pd.DataFrame({"wins": [0.0, 5], "games": [5.0, 5]}), trials="games")
    with pytest.raises(jb.InputError, match="shares of their own trials"):
        jb.fit(jb.ExtendedDGLM(family="binomial", trials=5), rates)


@pytest.mark.parametrize("model", [jb.ExtendedDGLM(), jb.DynamicBeta(), jb.BetaAutoregression(1)], ids=lambda m: m.kind)
def test_a_beta_model_refuses_values_kept_on_a_bound(model):
    with pytest.raises(jb.InputError, match=r"OrderedBeta.*nudge"):
        jb.fit(model, jb.read(np.array([0.2, 0.3, 0.0, 0.4, 0.1]), boundary="keep"))


@slow
def test_the_normal_family_has_no_preferred_unit():
    values = np.random.default_rng(0).normal(5, 2, 40)
    fits = [jb.fit(jb.ExtendedDGLM(jb.Trend(1), family="normal"), unit * values) for unit in (1e-4, 1e6)]
    np.testing.assert_allclose(1e10 * fits[0].forecast(1)["upper"], fits[1].forecast(1)["upper"], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "values", "message"),
    [
        ({"family": "gama"}, [0.5], "Did you mean 'gamma'"),
        ({"family": "gamma"}, [2.0, 0.0, 1.0], "positive values, which fails 1 times, first at 1"),
        ({"family": "poisson"}, [2.0, 0.5], "whole counts"),
        ({"family": "poisson", "precision": jb.Static()}, [1.0], "no precision"),
        ({"family": "binomial"}, [0.5], "give trials"),
        ({"family": "binomial", "trials": 3}, [1.0, 4.0], "no more successes"),
        ({"precision": 100.0}, [0.5], "must be components"),
        ({"weights": [1, 1, 1, 1]}, [0.5], "need updating='conjugate'"),
        ({"weights": [1, 1, 1], "updating": "conjugate"}, [0.5], "four positive numbers"),
        ({}, [0.2, 0.0, 0.4, 1.0], "boundary"),
    ],
)
def test_bad_options_and_data_are_refused(options, values, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(jb.ExtendedDGLM(**options), np.array(values))


@pytest.mark.parametrize(
    "path", sorted([*CONFIGS.glob("dynamic_beta_*"), *CONFIGS.glob("extended_dglm_*")]), ids=lambda p: p.stem
)
def test_a_config_survives_saving(path):
    model = load_config(path).model
    assert model_from_table(model_to_table(model)) == model


@slow
def test_the_papers_six_predictive_means(shared):
    config = load_config(CONFIGS / "extended_dglm_brazil.toml")
    rates = config.rates(shared / "data" / "brazil_pme_unemployment_total_earlier_vintage.csv")
    for model in config.model, dataclasses.replace(config.model, updating="moments"):
        means = jb.fit(model, rates).groups["one_step"]["mean"][-6:, 0]
        np.testing.assert_allclose(means, [0.062, 0.059, 0.056, 0.055, 0.054, 0.054], atol=0.003)


@slow
def test_the_papers_ranking_of_the_uk_models(shared):
    configs = [
        load_config(CONFIGS / f"extended_dglm_uk_{name}.toml") for name in ("pol2_pol1", "var2_pol0", "var2_pol1")
    ]
    fits = jb.fit_many(
        [(c.model, c.rates(shared / "data" / "uk_expenditure_shares_current_prices.csv")) for c in configs]
    )
    polynomial, *autoregressions = (fit.scores() for fit in fits)
    assert all(fit.converged for fit in fits)
    assert (polynomial["mse"] < 3e-4).all()
    for table in autoregressions:
        assert (table["log_predictive_density"] > polynomial["log_predictive_density"]).all()
    assert (autoregressions[1]["log_likelihood"] > autoregressions[0]["log_likelihood"]).all()
