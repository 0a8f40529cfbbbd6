"""The joint-distribution test of NUTS on the regression, and the information against SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.special import expit, logit, polygamma

import jaxbeta as jb
from jaxbeta.models.regression.problem import noise_prior
from jaxbeta_kernels.regression.information import expected_information
from jaxbeta_kernels.regression.posterior import Problem, State
from jaxbeta_kernels.regression.sampler import NoUTurn

pytestmark = pytest.mark.usefixtures("x64")

LENGTH, MEAN, SD = 12, np.array([0.3, 0.0, 3.0, 0.0]), 0.5
ROWS = np.column_stack([np.ones(LENGTH), np.linspace(-1, 1, LENGTH)])
DESIGN = np.stack([np.pad(ROWS, [(0, 0), (0, 2)]), np.pad(ROWS, [(0, 0), (2, 0)])])
NOISES = {
    "half_normal": (jb.HalfNormal(0.5), lambda rng: abs(rng.normal(0, 0.5))),
    "inverse_gamma": (jb.Wishart(8, 2), lambda rng: rng.gamma(4, 1) ** -0.5),
}


@eqx.filter_jit
def run(seed, state, problem):
    key, sampler = jax.random.key(seed), NoUTurn()
    _, tuning = sampler.init(key, problem)
    return jax.lax.scan(lambda s, k: sampler.step(k, s, problem, tuning), state, jax.random.split(key, 4))[0]


def problem_of(logits, noise):
    return Problem(logits, DESIGN, np.zeros((2, LENGTH)), np.eye(4), np.eye(4) / SD, MEAN / SD, MEAN, noise)


def predictors(state):
    mean, log_precision = DESIGN @ state.coordinates
    return expit(mean), np.exp(log_precision + (np.exp(state.log_sd) * state.shocks if state.shocks.size else 0))


def statistics(state, y):
    (mean, precision), standard = predictors(state), (state.coordinates - MEAN) / SD
    fit = np.log(np.nanmean(precision * (y - mean) ** 2))
    return np.array([*standard, *standard**2, *state.log_sd, *state.shocks[:2] ** 2, fit])


def largest_z(noise, draw_sd, count=600):
    rng, changes = np.random.default_rng(0), []
    for seed in range(count):
        log_sd = np.log([draw_sd(rng)] if noise else [])
        state = State(rng.normal(MEAN, SD), log_sd, rng.normal(size=LENGTH * len(log_sd)))
        mean, precision = predictors(state)
        y = np.where(np.arange(LENGTH) == 5, np.nan, rng.beta(mean * precision, (1 - mean) * precision))
        after = jax.device_get(run(np.int32(seed), state, problem_of(logit(y), noise and noise_prior(noise))))
        changes.append(statistics(after, y) - statistics(state, y))
    return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)).max() * np.sqrt(count)


@pytest.mark.parametrize("noise", [*NOISES, pytest.param(None, marks=pytest.mark.slow)])
def test_sweeps_keep_the_joint_distribution(noise):
    assert largest_z(*NOISES.get(noise, (None, None))) < 4


def test_the_joint_test_sees_a_wrong_prior_on_the_noise():
    assert largest_z(jb.HalfNormal(0.25), NOISES["half_normal"][1], count=400) > 5


def test_the_information_is_that_of_the_two_shapes():
    rng = np.random.default_rng(1)
    logit_mean, log_precision, counted = rng.normal(0, 2, LENGTH), rng.uniform(-3, 9, LENGTH), rng.random(LENGTH) < 0.8
    expected = np.zeros((4, 4))
    for t in np.flatnonzero(counted):
        mu, zeta = expit(logit_mean[t]), np.exp(log_precision[t])
        slopes = zeta * np.array([[mu * (1 - mu), mu], [-mu * (1 - mu), 1 - mu]]) @ DESIGN[:, t]
        expected += slopes.T @ (np.diag(polygamma(1, [mu * zeta, (1 - mu) * zeta])) - polygamma(1, zeta)) @ slopes
    found = jax.jit(expected_information)(logit_mean, log_precision, *DESIGN, counted)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_float32_lowers_for_accelerators_without_float64():
    problem = jax.tree.map(np.float32, problem_of(np.zeros(LENGTH), noise_prior(jb.HalfNormal(0.5))))
    with jax.enable_x64(False):
        warm_up = jax.jit(lambda key, problem: NoUTurn().warm_up(key, problem, 2))
        exported = jax.export.export(warm_up, platforms=["cuda", "tpu"])(jax.random.key(0), problem)
    assert "f64" not in exported.mlir_module()
