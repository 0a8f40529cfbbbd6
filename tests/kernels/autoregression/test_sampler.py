"""Joint-distribution tests of both jumps under every prior. Data and starting points come from NumPy."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy.special import expit

import jaxbeta as jb
from jaxbeta_kernels.autoregression.posterior import State
from jaxbeta_kernels.autoregression.sampler import ReversibleJump
from jaxbeta_kernels.loops import using

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]

DEPTH, LENGTH, WEIGHTS = 3, 15, np.array([0.2, 0.3, 0.5])
PRIORS = {
    "normal": jb.TruncatedNormal(variance=0.05),
    "repulsive": jb.Repulsive(variance=1.0, strength=10.0),
    "stick": jb.StickBreaking(),
    "real_roots": jb.ReciprocalRoots(3.0, 2.0),
}
QUICK = ("modes", "normal")
CASES = [
    pytest.param(jump, prior, marks=() if (jump, prior) == QUICK else pytest.mark.slow)
    for jump in ("modes", "roots")
    for prior in PRIORS
]


@eqx.filter_jit
def start(sampler, problem):
    return sampler.init(jax.random.key(0), problem)


@eqx.filter_jit
def run(sampler, seed, state, problem, tuning):
    def sweep(state, key):
        state, _ = sampler.step(key, state, problem, tuning)
        return state, sampler.record(state, problem)

    return jax.lax.scan(sweep, state, jax.random.split(jax.random.key(seed), 10))


def problems(prior, logits):
    model = jb.BetaAutoregression(max_order=DEPTH, coefficients=prior, precision=jb.Gamma(4, 0.2), order_prior=WEIGHTS)
    grid = jb.Rates.empty(*logits.shape)
    return model.problems(dataclasses.replace(grid, values=expit(logits), exact_logits=logits))


def shares_of(prior, alpha):
    if isinstance(prior, jb.ReciprocalRoots):
        *negative, positive = np.sort(np.roots(np.append(1, -alpha[1:])).real)
        steps = np.arange(1, len(negative) + 1) * np.diff([*negative, 0])
        alpha = np.array([alpha[0] / (1 - alpha[1:].sum()) * (1 - positive), alpha[1], *steps])
    return np.append(np.pad(alpha, (0, DEPTH + 1 - len(alpha))), 1 - alpha.sum())


def series(rng, alpha, precision):
    logits = list(rng.logistic(size=DEPTH))
    while len(logits) < LENGTH:
        mean = alpha[0] + alpha[1:] @ expit(logits[: -len(alpha) : -1])
        shapes = precision * np.array([mean, 1 - mean])
        first, second = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=2) / shapes
        logits.append(first - second)
    return logits


def statistics(order, alpha, precision, logits):
    errors = expit(logits[DEPTH:]) - alpha[0] - np.convolve(expit(logits[:-1]), alpha[1:], "valid")
    fit = np.log(precision * np.mean(errors**2))
    return np.array([order == 1, order == 2, order == 3, *alpha, *alpha**2, np.log(precision), fit, fit**2])


def largest_z(jump, prior, spoil=lambda problem: problem, count=1500):
    """Sweeps from the parameters behind the data must leave their joint distribution as it was."""
    rng, sampler = np.random.default_rng(0), ReversibleJump(jump)
    orders = rng.choice([1, 2, 3], count, p=WEIGHTS)
    truths = [prior.draw(rng, order, DEPTH, lambda size: rng.gamma(4, 5, size)) for order in orders]
    data, changes = np.array([series(rng, *truth) for truth in truths]), []
    for seed, problem in enumerate(map(spoil, problems(prior, data.T))):
        order, (alpha, precision) = orders[seed], truths[seed]
        state = State(np.int32(order), shares_of(prior, alpha), np.float64(precision))
        _, draws = jax.device_get(run(sampler, np.int32(seed), state, problem, start(sampler, problem)[1]))
        after = statistics(draws["order"][-1], draws["coefficients"][-1], draws["precision"][-1], data[seed])
        changes.append(after - statistics(order, np.pad(alpha, (0, DEPTH - order)), precision, data[seed]))
    return np.abs(np.mean(changes, axis=0) / np.std(changes, axis=0)).max() * np.sqrt(count)


@pytest.mark.parametrize(("jump", "prior"), CASES)
def test_sweeps_keep_the_joint_distribution(jump, prior):
    assert largest_z(jump, PRIORS[prior]) < 4


def test_the_joint_test_sees_a_prior_that_is_not_normalised():
    def spoil(problem):
        return problem._replace(log_order_prior=np.log(WEIGHTS))

    assert largest_z("modes", PRIORS["normal"], spoil, count=300) > 6


@pytest.mark.parametrize(("jump", "prior"), CASES)
def test_without_data_the_order_keeps_its_prior(jump, prior):
    sampler, (problem,) = ReversibleJump(jump), problems(PRIORS[prior], np.full((LENGTH, 1), np.nan))
    (state, tuning), orders = start(sampler, problem), []
    for seed in range(2000 if (jump, prior) == QUICK else 6000):
        state, draws = run(sampler, np.int32(seed), state, problem, tuning)
        orders.append(draws["order"])
    visits = (np.reshape(jax.device_get(orders), (1, -1, 1)) == [1, 2, 3]).astype(float)
    errors = np.sqrt(WEIGHTS * (1 - WEIGHTS) / effective_sample_size(visits))
    assert errors.max() < 0.025
    assert np.all(np.abs(visits.mean(axis=(0, 1)) - WEIGHTS) < 4 * errors)


@pytest.mark.parametrize(
    ("jump", "prior"),
    [("modes", "stick"), ("roots", "normal"), pytest.param("roots", "real_roots", marks=pytest.mark.slow)],
)
def test_float32_lowers_for_accelerators_without_float64(jump, prior):
    (problem,) = problems(PRIORS[prior], np.zeros((LENGTH, 1)))
    problem = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, problem)
    warm_up = jax.jit(lambda key, problem: ReversibleJump(jump).warm_up(key, problem, 2))
    with using("scan"):
        exported = jax.export.export(warm_up, platforms=["cuda", "tpu"])(jax.random.key(0), problem)
    assert {leaf.dtype for leaf in exported.out_avals if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
