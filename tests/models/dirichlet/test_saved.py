"""The tables of a saved fit, which cost no sampling. It has a missing part, a missing row and rounded percents."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbeta as jb
from jaxbeta.distributions.dirichlet import DirichletMixture, logits
from jaxbeta.streams import stream

SAVED = Path(__file__).with_name("saved")


@pytest.fixture(scope="module")
def fit():
    return jb.load(SAVED / "shares.nc")


def test_it_forecasts_as_it_did_and_every_draw_sums_to_one(fit):
    expected = pd.read_csv(SAVED / "shares_forecast.csv").select_dtypes(float)
    np.testing.assert_allclose(fit.forecast(3)[expected.columns], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.predictive(8).draws.sum(-1), 1, atol=1e-12)
    np.testing.assert_allclose(fit.in_sample().draws.sum(-1), 1, atol=1e-12)
    assert any("Rescaled" in note for note in fit.notes)


def test_a_row_has_one_log_likelihood_and_residuals_among_its_parts(fit):
    values, draws = fit.data.values[4, 1:], fit.posterior.stack(sample=["chain", "draw"])
    shapes = (draws["mu"][4, 1:] * draws["precision"]).to_numpy()
    given_the_rest = stats.beta(*shapes)
    assert fit.log_likelihood.shape == (2, 15, 11)
    np.testing.assert_allclose(fit.log_likelihood[..., 4].data.ravel(), given_the_rest.logpdf(values[0] / values.sum()))
    residual = fit.residuals()["residual"].to_numpy().reshape(12, 3)[4]
    expected = stats.norm.ppf(given_the_rest.cdf(values[0] / values.sum()).mean())
    np.testing.assert_allclose(residual, [np.nan, expected, -expected], rtol=1e-6)


def test_the_adjusted_shares_keep_their_sum_and_lose_the_season(fit):
    adjusted, data = fit.seasonally_adjusted()["median"].to_numpy().reshape(12, 3), fit.data.to_frame().to_numpy()
    means = fit.seasonally_adjusted()["mean"].to_numpy().reshape(12, 3)
    np.testing.assert_allclose(np.nansum(means, 1), np.nansum(data, 1))
    season = fit.posterior["mean_seasonal"].diff("series").median(["chain", "draw"])[0]
    np.testing.assert_allclose(np.diff(np.log(data / adjusted)[0]), season, atol=0.02)


def test_joint_draws_have_the_dirichlets_moments():
    shapes, samples = np.array([0.3, 2, 7.7]), 40_000
    mixture = DirichletMixture(stream(0), np.tile(logits(np.log(shapes)), (samples, 1, 1)), np.log(shapes.sum()))
    draws, expected = mixture.draws[:, 0], stats.dirichlet(shapes)
    products = (draws - expected.mean())[:, None] * (draws - expected.mean())[..., None]
    assert (np.abs(products.mean(0) - expected.cov()) < 4 * products.std(0) / samples**0.5).all()
    np.testing.assert_allclose(mixture.mean()[0], expected.mean())
