"""The rounded beta against SciPy's incomplete beta function."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import betainc, betaincc, expit, logit

from jaxbeta_kernels.observations import Given, OrderedBeta, RoundedBeta

CUTPOINTS = {"lower_cutpoint": -3.0, "upper_cutpoint": 1.0}


def log_mass(y, step, predictor, log_precision):
    """From the nearer tail, so that the difference keeps its digits."""
    low, high = np.maximum(y - step / 2, 0), np.minimum(y + step / 2, 1)
    a, b = np.exp(log_precision) * expit(predictor), np.exp(log_precision) * expit(-predictor)
    lower, upper = betainc(a, b, high) - betainc(a, b, low), betaincc(a, b, low) - betaincc(a, b, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.where(betainc(a, b, high) < betaincc(a, b, low), lower, upper))


def sites(count=4000):
    """Betas from a thousandth of a step wide to U-shaped, with values near them, in their tails and on the bounds."""
    rng = np.random.default_rng(0)
    step = rng.choice([0.5, 0.1, 0.01, 0.001, 0.0001], count)
    multiple = np.floor(np.exp(rng.uniform(-2, np.log(0.5 / step + 1))))
    y = np.where(rng.random(count) < 0.5, multiple * step, 1 - multiple * step)
    sd = step * np.exp(rng.uniform(np.log(1e-3), np.log(100), count))
    mean = y + step * rng.choice([-0.5, 0.5, 0.2, 0], count) + 3 * sd * rng.normal(size=count)
    mean = np.where((mean > 0) & (mean < 1), mean, np.clip(y, step / 4, 1 - step / 4))
    return y, step, logit(mean), np.maximum(np.log(mean * (1 - mean) / sd**2), -2)


@jax.jit
def with_slopes(value, step, predictor, log_precision):
    def one(value, step, *unknowns):
        return RoundedBeta().log_density(value, Given(*unknowns, step=step))

    return jax.vmap(jax.value_and_grad(one, (2, 3)))(value, step, predictor, log_precision)


def test_the_log_density_and_its_slopes_are_those_of_the_mass_over_the_interval():
    y, step, predictor, log_precision = sites()
    with jax.enable_x64():
        found, slopes = jax.device_get(with_slopes(logit(y), step, predictor, log_precision))
    expected = log_mass(y, step, predictor, log_precision)
    usable = expected > -200
    assert usable.mean() > 0.95
    np.testing.assert_allclose((found + np.log(step) * (y % 1 > 0))[usable], expected[usable], atol=1e-4)

    sd = np.minimum(np.exp(-log_precision / 2) / np.sqrt(expit(predictor) * expit(-predictor)), 1)
    for slope, unit in zip(slopes, (np.array([sd, 0 * sd]), np.array([0 * sd, 1 + 0 * sd])), strict=True):
        after, before = (log_mass(y, step, *(np.array([predictor, log_precision]) + d * unit)) for d in (1e-3, -1e-3))
        np.testing.assert_allclose((slope * unit.sum(0))[usable], (after - before)[usable] / 2e-3, atol=2e-3, rtol=1e-3)


def test_float32_keeps_the_digits_that_its_arguments_have():
    y, step, predictor, log_precision = sites()
    arguments = np.array([logit(y), step, predictor, log_precision], np.float32)
    with jax.enable_x64(False):
        found, slopes = jax.device_get(with_slopes(*arguments))
    with jax.enable_x64():
        expected, (steepness, _) = jax.device_get(with_slopes(*arguments.astype(float)))
    assert found.dtype == np.float32
    assert np.isfinite(slopes).all()
    assert (np.abs(found - expected) < 2e-4 * (1 + np.abs(expected)) + 2e-6 * np.abs(steepness)).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_slopes_are_finite_far_from_the_interval(dtype):
    grid = itertools.product([-np.inf, logit(0.01), 0, np.inf], [0.01], [-120, -25, -5, 0, 25, 120], [-8, 0, 15, 35])
    with jax.enable_x64(dtype == "float64"):
        found = with_slopes(*np.resize(np.array(list(grid), dtype), (4000, 4)).T)  # The size that is compiled already.
    assert np.isfinite(jax.tree.leaves(found)).all()


@pytest.mark.parametrize("parameters", [{}, CUTPOINTS], ids=["beta", "ordered"])
@pytest.mark.parametrize(("predictor", "log_precision"), [(-3.0, 3.0), (0.3, 0.5), (-1.7, 20.0)])
def test_the_masses_sum_to_one_and_are_those_of_the_draws(parameters, predictor, log_precision):
    observation, values = RoundedBeta(step=0.1, blur=0.15), np.arange(11) / 10
    with jax.enable_x64():
        given = Given(np.full(20_000, predictor), log_precision, None, parameters)
        drawn = expit(jax.jit(observation.sample)(jax.random.key(0), given))
        found = jax.jit(observation.log_density)(logit(values), given._replace(predictor=np.full(11, predictor)))
    masses = np.exp(found) * np.where(values % 1 > 0, 0.1, 1)
    counts = np.isclose(drawn[:, None], values).sum(axis=0)
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    assert counts.sum() == len(drawn)
    assert (stats.binom.cdf(counts, len(drawn), masses) > 1e-4).all()
    assert (stats.binom.sf(counts - 1, len(drawn), masses) > 1e-4).all()


def test_the_blur_is_the_deviation_of_an_endlessly_precise_beta():
    with jax.enable_x64():
        given = Given(logit(np.array([0.4015])), 200.0)
        found = jax.jit(RoundedBeta(step=0.01, blur=0.15).log_density)(logit(0.41), given)
    assert 0.01 * np.exp(found[0]) == pytest.approx(stats.norm.sf(0.35 / 0.15), rel=0.05)


def test_a_series_with_no_step_is_exact():
    values = logit(np.array([0, 0.123, 0.7, 1]))[:, None]
    with jax.enable_x64():
        given = Given(np.full((4, 2), -1.0), 3.0, None, CUTPOINTS)
        found = jax.jit(RoundedBeta(cutpoints="both", step=(0.0, 1e-7), blur=0.15).log_density)(values, given)
        np.testing.assert_allclose(found, jax.jit(OrderedBeta().log_density)(values, given), atol=1e-6)


def test_scoring_is_close_to_the_derivatives():
    y, step, predictor, log_precision = sites()
    with jax.enable_x64():
        given, gap = Given(predictor, log_precision, step=step), predictor - np.where(y % 1 > 0, logit(y), 0)
        slope, curvature = jax.device_get(jax.jit(RoundedBeta().scoring)(logit(y), given, gap))
    first_shape = np.exp(log_precision) * expit(predictor) * expit(-predictor)
    sd = 1 / np.sqrt(1 + first_shape)
    before, here, after = (log_mass(y, step, predictor + d * sd, log_precision) for d in (-0.01, 0, 0.01))
    usable = (here > -10) & (first_shape > 20)
    np.testing.assert_allclose((slope * sd)[usable], (after - before)[usable] / 0.02, atol=0.02)
    bend = (2 * here - before - after) / 1e-4
    assert np.quantile(np.abs(curvature * sd**2 - bend)[usable], 0.9) < 0.1
    assert (curvature >= 0).all()
