"""Joint-distribution tests. Start from the prior, alternate sweeps with fresh data, and the prior must remain."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

import jaxbeta as jb
from jaxbeta_kernels.dirichlet import density, sampler, scales
from jaxbeta_kernels.dirichlet.problem import State
from jaxbeta_kernels.metropolis import normal_like

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
TIMES, ROUNDS, REPLICATES, H = 6, 6, 2000, jb.HalfNormal
STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)
CASES = {
    "shared": jb.DynamicDirichlet(
        jb.Trend(1, initial_mean=[[0.5], [0], [-1]], initial_sd=0.5, evolution=H([[0.2], [0.4], [0.6]]), df=4)
        + jb.Fourier(4, 1, initial_mean=0.1, initial_sd=0.4, evolution=jb.Fixed(0)),
        STATIC,
    ),
    "own-and-moving": jb.DynamicDirichlet(
        jb.Independent(jb.Trend(1, initial_sd=0.5, evolution=jb.Pooled(0.4), damping=jb.Uniform(), df=4))
        + jb.Static(initial_sd=0.5)
        + jb.Regression("x", initial_sd=0.4),
        jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=H(0.4), df=5) + jb.Regression("z", initial_sd=0.3),
    ),
}


def problem_for(model):
    rng, names = np.random.default_rng(0), ("a", "b", "c")
    values = rng.dirichlet([9, 6, 3], TIMES)
    values[1, 0] = values[3] = np.nan
    covariates = pd.DataFrame(rng.normal(size=(TIMES, 4)), columns=["x:a", "x:b", "x:c", "z"])
    rates = jb.Rates(values, pd.RangeIndex(TIMES), names, covariates=covariates)
    return jax.tree.map(jnp.asarray, model.resolve(rates).problems(rates)[0])


def from_prior(key, predictor):
    keys, moving = jax.random.split(key, 3), predictor.moving
    latent = predictor.blank(predictor.prior.sample(keys[0], float))
    path, coefficients = normal_like(keys[1], (latent.path, latent.coefficients))
    if moving.heavy:
        half = moving.df[..., None] / 2
        weights = jax.random.gamma(keys[2], half, latent.weights.shape) / half
        latent = latent._replace(weights=jnp.where(np.array(predictor.tied)[:, None], weights[0], weights))
        path = path._replace(shocks=path.shocks / jnp.sqrt(predictor.evolution(latent).precisions.T))
    return predictor.with_signal(latent._replace(path=path, coefficients=coefficients))


def worst_score(model):
    """The largest z-score of a change in the ranks of any statistic, over what chance exceeds once in a thousand."""
    template, joint = problem_for(model), sampler.Joint()
    _, tuning = jax.jit(joint.init)(jax.random.key(0), template)

    def statistics(state, problem):
        draws = [x for latent in state for x in (*latent.path, latent.coefficients, jnp.log(latent.weights))]
        found = [*((x**2).sum() for x in draws), problem.log_likelihood(state.mean.signal, state.dispersion.signal)]
        signals = density.log_softmax(state.mean.signal), state.dispersion.signal
        return jnp.concatenate([jnp.ravel(x) for x in (*found, *signals, *(abs(latent.scales) for latent in state))])

    def round_(state, key):
        data_key, sweep_key = jax.random.split(key)
        gammas = jax.random.loggamma(data_key, jnp.exp(density.log_softmax(state[0].signal) - state[1].signal)).T
        seen = ~jnp.isnan(template.values)
        problem = dataclasses.replace(template, values=jnp.where(seen, jax.nn.log_softmax(gammas, where=seen), jnp.nan))
        moved, _ = joint.step(sweep_key, state, problem, tuning)
        return moved, jax.lax.map(lambda x: statistics(x, problem), jax.tree.map(lambda *x: jnp.stack(x), state, moved))

    def replicate(key):
        keys = jax.random.split(key, ROUNDS + 2)
        start = State(from_prior(keys[0], template.mean), from_prior(keys[1], template.dispersion))
        found = jax.lax.scan(round_, start, keys[2:])[1]
        return jnp.stack([found[0, 0], found[-1, 1]])

    keys = jax.random.split(jax.random.key(1), REPLICATES)
    found = np.asarray(jax.jit(lambda keys: jax.lax.map(replicate, keys))(keys))
    assert np.isfinite(found).all()
    ranks = rankdata(found.reshape(2 * REPLICATES, -1).round(9), axis=0).reshape(found.shape) / (2 * REPLICATES) - 0.5
    changes = np.concatenate([np.diff(ranks**power, axis=1)[:, 0] for power in (1, 2)], axis=1)
    changes = changes[:, np.tile(np.ptp(found, axis=(0, 1)) > 0, 2)]
    assert changes.std(0).min() > 0.03, "something does not move"
    z = changes.mean(0) / changes.std(0) * np.sqrt(REPLICATES)
    return np.abs(z).max() / norm.isf(0.0005 / len(z))


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_keeps_the_joint_distribution(case):
    assert worst_score(CASES[case]) < 1


def test_a_forgotten_jacobian_of_the_precision_is_found(monkeypatch):
    monkeypatch.setattr(scales, "log_jacobian", lambda problem, state: 0.0)
    assert worst_score(jb.DynamicDirichlet(jb.Static(initial_sd=0.5), STATIC)) > 1
