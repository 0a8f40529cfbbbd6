"""The paper's sampler. Start from the prior, alternate sweeps with fresh data, and the prior must remain (Geweke 2004).

The replicates are independent, so each statistic's change has an exact standard error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, rankdata

import jaxbeta as jb
from jaxbeta_kernels.hierarchical import Gibbs, gibbs, processes
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.system import copies_of, signal, system_of
from jaxbeta_kernels.observations import Given

pytestmark = [pytest.mark.heavy, pytest.mark.usefixtures("x64")]
TIMES, ROUNDS = 7, 6
H, W = jb.HalfNormal, jb.Wishart

STATIC = jb.Static(initial_mean=-3.5, initial_sd=0.8)
SEASONAL = (
    jb.Trend(2, initial_mean=[-1, 0], initial_sd=[0.3, 0.05], evolution=H([0.2, 0.05]))
    + jb.Seasonal(3, initial_sd=0.2, evolution=H(0.1))
    + jb.Offsets(initial_sd=0.3, evolution=H(0.2))
    + jb.Noise(H(0.2))
)
DAMPED = (
    jb.Trend(2, damping=0.8, initial_mean=[-1, 0], initial_sd=[0.3, 0.05], evolution=W(6, [[0.1, 0.02], [0.02, 0.01]]))
    + jb.Regression("x", initial_sd=0.2)
    + jb.BySeries(jb.Trend(1, damping=0.7, initial_sd=0.3, evolution=W(5, 0.1)))
)
EVERY_SEASON = jb.Seasonal(4, shocks="all", initial_sd=0.2, evolution=W(8, 0.05))
LEVEL = jb.Trend(1, initial_mean=-1, initial_sd=0.3, evolution=H(0.2))


def moving(evolution):
    return jb.Trend(1, initial_mean=-3.5, initial_sd=0.7, evolution=evolution) + jb.Offsets(
        initial_sd=0.7, evolution=evolution
    )


CASES = {
    "wishart": (jb.HierarchicalBeta(DAMPED, moving(W(5, 0.2)), joint_noise=W(6, [[0.1, 0.15], [0.15, 0.6]])), 2),
    "static": (jb.HierarchicalBeta(SEASONAL, STATIC), 3),
    "half-normal": (jb.HierarchicalBeta(SEASONAL, moving(H(0.3)) + jb.Noise(H(0.5))), 3),
    "one series": (jb.HierarchicalBeta(LEVEL + EVERY_SEASON + jb.Noise(H(0.2)), STATIC), 1),
}


def problem_for(model, series):
    rng = np.random.default_rng(0)
    values = rng.uniform(0.2, 0.35, (TIMES, series))
    values[:2, 0] = values[4, -1] = np.nan
    covariates = {"x": rng.normal(size=values.shape)} if model.mean is DAMPED else None
    return jax.tree.map(jnp.asarray, model.problem(values, covariates=covariates))


def prior_process(key, process):
    """By running the system forward, and so without the Kalman filter."""
    scale_key, start_key, shock_key = jax.random.split(key, 3)
    scales = process.prior.sample(scale_key, float)
    parts = copies_of(process, scales)
    system = system_of(parts, jnp.ones((TIMES, process.series)))
    path = [system.initial_mean + system.initial_factor @ jax.random.normal(start_key, system.initial_mean.shape)]
    for shocks in jax.random.normal(shock_key, (TIMES, system.shock_factor.shape[1])):
        path.append(system.transition.matrix @ path[-1] + system.shock_factor @ shocks)
    states = jnp.stack(path[1:])
    return processes.Unknowns(scales, states, signal(parts, states, process.series))


def prior_state(key, problem):
    keys, series = jax.random.split(key, 4), problem.values.shape[1]
    mean, dispersion = prior_process(keys[0], problem.mean), prior_process(keys[1], problem.dispersion)
    scales = jax.vmap(lambda key: problem.noise.sample(key, float))(jax.random.split(keys[2], series))
    noises = (jax.vmap(problem.noise.factor)(scales) @ jax.random.normal(keys[3], (series, 2, TIMES))).T
    return gibbs.State(mean.signal + noises[:, 1], dispersion.signal + noises[:, 0], mean, dispersion, scales)


def largest_score(case, replicates):
    """Of the change in the mean and the spread of each number's ranks, over what chance exceeds once in a thousand."""
    template = problem_for(*CASES[case])

    def statistics(state, values):
        found = Gibbs().record(state, dataclasses.replace(template, values=values))
        sums = [found["log_likelihood"].sum(), *((e**2).sum() for e in gibbs.standard_noises(template, state))]
        return jnp.concatenate([jnp.stack(sums), *(x.ravel() for x in found.values())])

    def round_(state, key):
        data_key, sweep_key = jax.random.split(key)
        values = template.observation.sample(data_key, Given(state.predictor, -state.dispersion_predictor))
        values = jnp.where(jnp.isnan(template.values), jnp.nan, values)
        problem = dataclasses.replace(template, values=values)
        moved, _ = Gibbs().step(sweep_key, state, problem, jnp.full(values.shape[1], 0.8))
        return moved, jax.vmap(statistics, (0, None))(jax.tree.map(lambda *x: jnp.stack(x), state, moved), values)

    def replicate(key):
        keys = jax.random.split(key, ROUNDS + 1)
        found = jax.lax.scan(round_, prior_state(keys[0], template), keys[1:])[1]
        return jnp.stack([found[0, 0], found[-1, 1]])

    keys = jax.random.split(jax.random.key(1), replicates)
    found = np.asarray(jax.jit(lambda keys: jax.lax.map(replicate, keys, batch_size=100))(keys))
    assert np.isfinite(found).all()
    ranks = rankdata(found.reshape(2 * replicates, -1).round(9), axis=0).reshape(found.shape) / (2 * replicates) - 0.5
    changes = np.concatenate([ranks[:, 1] - ranks[:, 0], ranks[:, 1] ** 2 - ranks[:, 0] ** 2], axis=1)
    moved = changes.std(0) > 1e-3
    assert moved.mean() > 0.7
    scores = changes[:, moved].mean(0) / changes[:, moved].std(0) * np.sqrt(replicates)
    return np.abs(scores).max() / norm.isf(0.0005 / len(scores))


@pytest.mark.parametrize("case", [pytest.param(c, marks=[pytest.mark.slow] * (c != "wishart")) for c in CASES])
def test_a_sweep_keeps_the_joint_distribution(case):
    assert largest_score(case, 20_000) < 1


def forget_the_prior_of_static_precisions(patch):
    patch.setattr(Problem, "static_prior", (0.0, np.inf))


def count_a_shock_too_many(patch):
    update = ScalePrior.update
    patch.setattr(ScalePrior, "update", lambda *given: update(*given[:-1], given[-1] + 1))


def forget_the_correlation_in_the_dispersions_draw(patch):
    def wrong(key, problem, state):
        variance = gibbs.noise_factors(problem, state)[0] ** 2
        given = problem.dispersion, state.dispersion.scales, state.dispersion_predictor, variance
        return state._replace(dispersion=processes.draw_process(key, *given))

    patch.setattr(gibbs, "draw_dispersion", wrong)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "case"),
    [
        (forget_the_prior_of_static_precisions, "static"),
        (count_a_shock_too_many, "wishart"),
        (forget_the_correlation_in_the_dispersions_draw, "wishart"),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, plant, case):
    plant(monkeypatch)
    assert largest_score(case, 4000) > 1
