"""The paper's Metropolis-within-Gibbs sampler (its section 4): η site by site, the states, then the covariances.

A value is beta with logit mean η₁ and log precision −η₂. Each of the two is the signal of its process plus noise, and
[[s₂, 0], [b, s₁]] is the Cholesky factor of the covariance V of a series' noises, the dispersion's first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.hierarchical.processes import Unknowns, constant_process, draw_process, draws_of
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.guess import guessed_predictors
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Sites
from jaxbeta_kernels.latent.record import describe_noise
from jaxbeta_kernels.loops import elementwise
from jaxbeta_kernels.metropolis import acceptance, log_uniform, tuned
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.sampler import Sampler
from jaxbeta_kernels.statespace.likelihood import Panel

BySeries = Float[Array, " series"]

_FIRST_STEP = 0.3
_BEST_ACCEPTANCE = 0.44  # Of a random walk in one dimension.
_LEAST_VARIANCE = 1e-4  # Of a logit about its running median, for a series that is flat or short.


class State(NamedTuple):
    """All the unknowns. A static precision has no noise, so η₂ is then the dispersion's signal."""

    predictor: Panel
    """η₁."""
    dispersion_predictor: Panel
    """η₂."""
    mean: Unknowns
    dispersion: Unknowns
    noise_scales: Float[Array, "series scale"]


class Info(NamedTuple):
    site_acceptance: Float[Array, ""]
    precision_acceptance: BySeries


def log_likelihoods(problem: Problem, predictor: Panel, dispersion_predictor: Panel) -> Panel:
    """The log density of each value, and 0 where it is missing."""
    sites, given = Sites.of(problem), Given(predictor, -dispersion_predictor)
    return jnp.where(sites.observed > 0, elementwise(problem.observation.log_density, sites.value, given), 0)


def noise_factors(problem: Problem, state: State) -> tuple[BySeries, BySeries, BySeries]:
    """s₂, b and s₁."""
    factors = jax.vmap(problem.noise.factor)(state.noise_scales)
    return factors[:, 0, 0], factors[:, 1, 0], factors[:, 1, 1]


def standard_noises(problem: Problem, state: State) -> tuple[Panel, Panel]:
    """e₂ and e₁, for which the noises are s₂ e₂ and b e₂ + s₁ e₁."""
    s2, b, s1 = noise_factors(problem, state)
    e2 = (state.dispersion_predictor - state.dispersion.signal) / (1 if problem.static_precision else s2)
    return e2, (state.predictor - state.mean.signal - b * e2) / s1


def move_sites(key: PRNGKeyArray, problem: Problem, state: State) -> tuple[State, Float[Array, ""]]:
    """The paper's Metropolis step, which adds normal noise with covariance V to each (η₁, η₂)."""

    def log_density(state: State) -> Panel:
        e2, e1 = standard_noises(problem, state)
        return log_likelihoods(problem, state.predictor, state.dispersion_predictor) - 0.5 * (e2**2 + e1**2)

    s2, b, s1 = noise_factors(problem, state)
    normals = jax.random.normal(key, (4, *problem.values.shape), problem.values.dtype)
    proposed = state._replace(
        predictor=state.predictor + b * normals[2] + s1 * normals[3],
        dispersion_predictor=state.dispersion_predictor + s2 * normals[2],
    )
    log_ratio = log_density(proposed) - log_density(state)
    accept = log_uniform(normals) < log_ratio
    moved = state._replace(
        predictor=jnp.where(accept, proposed.predictor, state.predictor),
        dispersion_predictor=jnp.where(accept, proposed.dispersion_predictor, state.dispersion_predictor),
    )
    return moved, acceptance(log_ratio).mean()


def draw_mean(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """The mean's states and then their scales. Given e₂, η₁ − b e₂ is their signal plus noise of variance s₁²."""
    _, b, s1 = noise_factors(problem, state)
    e2, _ = standard_noises(problem, state)
    return state._replace(mean=draw_process(key, problem.mean, state.mean.scales, state.predictor - b * e2, s1**2))


def draw_dispersion(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """The same for the dispersion, of whose noise the mean's says something when the two are correlated."""
    s2, b, s1 = noise_factors(problem, state)
    mean_variance = b**2 + s1**2
    values = state.dispersion_predictor - s2 * b / mean_variance * (state.predictor - state.mean.signal)
    variance = (s2 * s1) ** 2 / mean_variance
    return state._replace(dispersion=draw_process(key, problem.dispersion, state.dispersion.scales, values, variance))


def move_precisions(key: PRNGKeyArray, problem: Problem, state: State, steps: BySeries) -> tuple[State, BySeries]:
    """A random-walk step on each static precision, given the means."""
    mean, sd = problem.static_prior

    def log_density(constants: BySeries) -> BySeries:
        return log_likelihoods(problem, state.predictor, constants).sum(0) - 0.5 * ((constants - mean) / sd) ** 2

    normals = jax.random.normal(key, (3, *steps.shape), steps.dtype)
    now = state.dispersion_predictor[0]
    proposed = now + steps * normals[2]
    log_ratio = log_density(proposed) - log_density(now)
    dispersion = constant_process(jnp.where(log_uniform(normals) < log_ratio, proposed, now), len(problem.values))
    return state._replace(dispersion_predictor=dispersion.signal, dispersion=dispersion), acceptance(log_ratio)


def draw_noise_scales(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """Each series' V, given its noises."""
    times, series = problem.values.shape
    noises = jnp.stack(standard_noises(problem, state), axis=-1)
    update = jax.vmap(problem.noise.update, (0, 0, 1, None))
    return state._replace(noise_scales=update(jax.random.split(key, series), state.noise_scales, noises, times))


def _dispersed(key: PRNGKeyArray, prior: ScalePrior, dtype: jnp.dtype) -> Scales:
    centre, spread = prior.typical(dtype)
    return centre + spread * jax.random.uniform(key, centre.shape, dtype, -2, 2)


def _guessed_dispersions(problem: Problem, guess: Panel) -> BySeries:
    """The logit of a beta value has a variance of about exp(η₂) / (μ (1 − μ))."""
    deviations = jnp.nan_to_num(jnp.nanmean(jnp.minimum(jnp.abs(problem.values - guess), 1), axis=0))
    return jnp.log(_LEAST_VARIANCE + (2 * deviations) ** 2) + jnp.add(*log_shares(guess)).mean(0)


def starting_state(key: PRNGKeyArray, problem: Problem) -> State:
    """Scales spread over the bulk of their priors, and states that follow a guess at η."""
    keys = iter(jax.random.split(key, 7))
    (times, series), dtype = problem.values.shape, problem.values.dtype
    noise_scales = jax.vmap(lambda key: _dispersed(key, problem.noise, dtype))(jax.random.split(next(keys), series))
    dispersion_variance, mean_variance = (jax.vmap(problem.noise.factor)(noise_scales) ** 2).sum(-1).T

    guess, observed = guessed_predictors(problem), ~jnp.isnan(problem.values)
    scales = _dispersed(next(keys), problem.mean.prior, dtype)
    mean = draw_process(next(keys), problem.mean, scales, jnp.where(observed, guess, jnp.nan), mean_variance)

    constants = _guessed_dispersions(problem, guess) + jax.random.uniform(next(keys), (series,), dtype, -1, 1)
    dispersion = constant_process(constants, times)
    if not problem.static_precision:
        scales = _dispersed(next(keys), problem.dispersion.prior, dtype)
        dispersion = draw_process(next(keys), problem.dispersion, scales, dispersion.signal, dispersion_variance)
    noise = jnp.sqrt(dispersion_variance) * jax.random.normal(next(keys), (times, series), dtype)
    return State(jnp.where(observed, guess, mean.signal), dispersion.signal + noise, mean, dispersion, noise_scales)


class Gibbs(Sampler):
    """The paper's sampler. It needs noise in the mean, and in the dispersion unless the precision is static.

    Its joint filter costs the cube of the number of series, and it mixes slowly. The tuning is the step size of each
    static precision.
    """

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, BySeries]:
        problem = jax.tree.map(jnp.asarray, problem)
        return starting_state(key, problem), jnp.full_like(problem.values[0], _FIRST_STEP)

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: BySeries) -> tuple[State, Info]:
        site_key, mean_key, dispersion_key, noise_key = jax.random.split(key, 4)
        state, site_acceptance = move_sites(site_key, problem, state)
        state = draw_mean(mean_key, problem, state)
        if problem.static_precision:
            state, precision_acceptance = move_precisions(dispersion_key, problem, state, tuning)
        else:
            state, precision_acceptance = draw_dispersion(dispersion_key, problem, state), jnp.ones_like(tuning)
        return draw_noise_scales(noise_key, problem, state), Info(site_acceptance, precision_acceptance)

    def adapt(
        self,
        tuning: BySeries,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> BySeries:
        if not problem.static_precision:
            return tuning
        return tuned(tuning, info.precision_acceptance - _BEST_ACCEPTANCE, iteration.astype(tuning.dtype))

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        found = describe_noise(problem, jax.vmap(problem.noise.factor)(state.noise_scales))
        precision = jnp.exp(-state.dispersion_predictor)
        found["mu"] = jax.nn.sigmoid(state.predictor)
        found["precision"] = precision[0] if problem.static_precision else precision
        found["log_likelihood"] = log_likelihoods(problem, state.predictor, state.dispersion_predictor)
        for name, process in problem.processes.items():
            for part, draw in draws_of(process, getattr(state, name)).items():
                found |= draw.named(name, process.parts[part])
        return found

    def carried(self, state: State, problem: Problem) -> dict[str, Array]:
        found = {"noise_factor": jax.vmap(problem.noise.factor)(state.noise_scales)}
        for name, process in problem.processes.items():
            for part, draw in draws_of(process, getattr(state, name)).items():
                found |= draw.carried(f"{name}_{part}", process.parts[part], problem.origin)
        return found
