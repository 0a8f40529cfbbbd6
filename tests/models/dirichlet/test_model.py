"""The posterior against other samplers, and the model through every verb."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbeta as jb
from jaxbeta.inference.diagnostics.mixing import mixing

pytestmark = pytest.mark.slow
QUARTERS = {"length": 24, "series": ["a", "b", "c"], "frequency": "quarterly"}


def assert_alike(first, second):
    """Draws by chain and draw agree, within Monte Carlo error, on how often they lie below three pooled quantiles."""
    for name in first:
        pair = [np.asarray(x[name]).reshape(*x[name].shape[:2], -1).transpose(2, 0, 1) for x in (first, second)]
        for probability in 0.1, 0.5, 0.9:
            cut = np.quantile(np.hstack([x.reshape(len(x), -1) for x in pair]), probability, axis=1)[:, None, None]
            below = [(x < cut).astype(float) for x in pair]
            error = np.sqrt(sum(probability * (1 - probability) / mixing(x)[1] for x in below))
            assert (error < 0.04).all(), name
            assert (np.abs(below[0].mean((1, 2)) - below[1].mean((1, 2))) < 4 * error).all(), name


def test_the_default_agrees_with_a_long_run_of_nuts():
    from bench.dirichlet import nuts
    from bench.peers.numpyro_dirichlet import comparable

    truth = {"precision": 150, "mean_level_2_sd": 0.05, "mean_slope_sd": 0.01}
    rates = jb.simulate(jb.DynamicDirichlet(), **QUARTERS, parameters=truth).data
    ours = comparable(jb.fit(jb.DynamicDirichlet(), rates, chains=2, draws=4000, target_r_hat=1.02))
    theirs, _ = next(nuts(rates, "shocks", 6000, 500, 0.9))
    assert_alike(ours, {name: draws[None] for name, draws in theirs.items()})


def test_two_parts_are_the_beta_model_with_deviations_root_two_as_large():
    def level(factor):
        return jb.Trend(1, initial_mean=0, initial_sd=factor, evolution=jb.HalfNormal(0.1 * factor))

    dispersion = jb.Trend(1, initial_mean=-4, initial_sd=1, evolution=jb.HalfNormal(0.2))
    shares, quiet = jb.DynamicDirichlet(level(1), dispersion), jb.Noise(jb.Fixed(0))
    frame = jb.simulate(shares, length=30, series=["a", "b"], seed=1).data.to_frame()
    frame.iloc[10:13] = np.nan
    fits = [
        jb.fit(model, data, chains=2, draws=4000)
        for model, data in [
            (shares, frame),
            (jb.HierarchicalBeta(level(2**0.5) + quiet, dispersion + quiet), frame["a"]),
        ]
    ]
    found = []
    for fit, factor in zip(fits, (2**0.5, 1), strict=True):
        draws = fit.posterior.isel(series=0, time=[0, 11, 29])
        found.append({name: draws[name] for name in ("mu", "precision", "dispersion_level_sd")})
        found[-1] |= {"sd": factor * draws["mean_level_sd"], "ahead": fit.predictive(6).draws[:, -1, 0].reshape(2, -1)}
    assert_alike(*found)


def test_it_finds_the_truth_of_a_model_with_every_kind_of_component():
    mean = jb.Independent(jb.Trend(1)) + jb.Regression("x") + jb.Step("2003-01", series="b") + jb.Noise(df=5)
    model, grid = jb.DynamicDirichlet(mean, jb.Regression("x")), jb.Rates.empty(80, ["a", "b", "c"])
    covariates = pd.DataFrame({"x": np.random.default_rng(0).normal(size=82)}, grid.extend(2).index)
    grid = jb.Rates(grid.values, grid.index, grid.names, grid.frequency, covariates=covariates)
    parameters = {"mean_x": [0.3, 0, -0.3], "dispersion_x": 0.7, "dispersion_intercept": -5, "mean_noise_sd": 0.03}
    data, truth = jb.simulate(model, like=grid, parameters=parameters)
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        fit = jb.fit(model, data, chains=1, warmup=200, draws=400)
    for name, true in truth.items():
        draws = fit.posterior[name]
        assert (abs(draws.mean(["chain", "draw"]) - true) < 5 * draws.std(["chain", "draw"])).all(), name
    assert (fit.posterior["mean_x"].std(["chain", "draw"]) < 0.05).all()
    np.testing.assert_allclose(fit.predictive(2).draws.sum(-1), 1)


@pytest.mark.parametrize("name", ["shares_flu_subtypes_us", "uk_expenditure_shares_current_prices"])
def test_the_default_converges_on_real_shares(shared, name):
    assert jb.fit(jb.DynamicDirichlet(), shared / f"data/{name}.csv").converged
