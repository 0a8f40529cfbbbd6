"""The joint-distribution test of NUTS on the beta ARMA, and the recursion and the links against dense algebra."""

import dataclasses

import jax
import mpmath
import numpy as np
import pytest
from scipy.special import logit

from jaxbeta_kernels.arma.links import from_logit, to_logit
from jaxbeta_kernels.arma.polynomials import moving_average_errors
from jaxbeta_kernels.arma.posterior import Problem
from jaxbeta_kernels.arma.sampler import NoUTurn

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("lags", [(1, 3), (4, 7)])
def test_the_errors_and_their_gradients_are_those_of_a_dense_solve(lags):
    rng = np.random.default_rng(0)
    weights, counted, (values, cotangent) = rng.normal(0, 0.5, 2), rng.random(19) < 0.8, rng.normal(size=(2, 19))
    shifts = [np.outer(counted, counted) * np.eye(19, k=-lag) for lag in lags]
    inverse = np.linalg.inv(np.eye(19) + np.tensordot(weights, shifts, 1)) * counted

    @jax.jit
    def both(weights, values):
        errors, back = jax.vjp(lambda w, x: moving_average_errors(lags, w, counted, x), weights, values)
        return errors, *back(cotangent)

    errors, by_weights, by_values = both(weights, values)
    np.testing.assert_allclose(errors, inverse @ values, atol=1e-12)
    np.testing.assert_allclose(by_values, cotangent @ inverse, atol=1e-12)
    np.testing.assert_allclose(by_weights, [-cotangent @ inverse @ shift @ inverse @ values for shift in shifts])


@pytest.mark.parametrize("link", ["loglog", "cloglog"])
def test_the_links_are_exact_far_into_both_tails(link):
    logits = np.array([-800, -37, -35, -3, 0, 0.5, 20, 35, 37, 800])
    with mpmath.workdps(400):
        shares = [1 / (1 + mpmath.exp(-float(x))) for x in logits]
        exact = [-mpmath.log(-mpmath.log(p)) if link == "loglog" else mpmath.log(-mpmath.log(1 - p)) for p in shares]
    np.testing.assert_allclose(from_logit(link, logits), np.array(exact, float), rtol=1e-13)
    np.testing.assert_allclose(to_logit(link, np.array(exact, float)), logits, rtol=1e-13, atol=1e-15)


LENGTH, LEVEL, CENTRE = 16, 0.4, 0.3
X = np.sin(np.arange(LENGTH)) + 1
# α, β, φ₁, a φ₃ that is held, θ₁, θ₂ and log ζ
MEAN, SD = np.array([0.1, 0, 0.3, 0.1, 0, 0, 4]), np.array([0.2, 0.2, 0.15, 0, 0.25, 0.2, 0.4])


def joint_draw(rng):
    """A position from the prior and its problem, under the loglog link. The value at time 8 has no term."""
    alpha, beta, phi_1, phi_3, theta_1, theta_2, log_precision = truth = rng.normal(MEAN, SD)
    counted = (np.arange(LENGTH) >= 3) & (np.arange(LENGTH) != 8)
    y, errors = np.full(LENGTH, 0.6), np.zeros(LENGTH)
    for t in np.flatnonzero(counted):
        gaps = -np.log(-np.log(y)) - beta * X
        eta = alpha + beta * X[t] + phi_1 * gaps[t - 1] + phi_3 * gaps[t - 3]
        eta += theta_1 * errors[t - 1] + theta_2 * errors[t - 2]
        mu = np.exp(-np.exp(-eta))
        y[t] = rng.beta(*np.exp(log_precision) * np.array([mu, 1 - mu]))
        errors[t] = -np.log(-np.log(y[t])) - eta
    truth[0] -= (LEVEL - CENTRE * beta) * (1 - phi_1 - phi_3)
    truth[3] = rng.normal()
    data = np.where(counted, logit(y), np.nan), -np.log(-np.log(y)) - LEVEL, X[None] - CENTRE, np.array(LEVEL)
    return truth, Problem(*data, np.array([CENTRE]), np.zeros(1), MEAN, SD, MEAN, (1, 3), (1, 2), "loglog")


@jax.jit
def run(seed, state, problem):
    key, sampler = jax.random.key(seed), NoUTurn()
    _, tuning = sampler.init(key, problem)
    return jax.lax.scan(lambda s, k: sampler.step(k, s, problem, tuning), state, jax.random.split(key, 4))[0]


def largest_z(planted=lambda problem: problem, count=1500):
    rng, changes = np.random.default_rng(0), []
    for seed in range(count):
        before, problem = joint_draw(rng)
        ends = np.array([before, run(np.int32(seed), before, planted(problem))]) - MEAN
        linked = problem.linked
        of_data = linked.mean(), (linked[1:] * linked[:-1]).mean(), np.log(np.diff(linked).var())
        statistics = np.hstack([ends, ends**2, *(ends * value for value in of_data)])
        changes.append(statistics[1] - statistics[0])
    return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)).max() * np.sqrt(count)


@pytest.mark.slow
def test_sweeps_keep_the_joint_distribution():
    assert largest_z() < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "bug",
    [
        lambda problem: {"prior_centres": problem.centres + 0.7},
        lambda problem: {"logit": np.where(np.arange(LENGTH) == 8, logit(0.6), problem.logit)},
    ],
    ids=["the intercept's prior in the wrong place", "a term for a time that has none"],
)
def test_the_joint_test_sees_a_planted_bug(bug):
    assert largest_z(lambda problem: dataclasses.replace(problem, **bug(problem))) > 5
