"""The paper's Metropolis-within-Gibbs sampler (its section 4): η site by site, the states, then the covariances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.latent import levels, record, sites
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.levels import BySeries, Cost, LevelChange
from jaxbeta_kernels.latent.moves import scales
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.latent.start import starting_state
from jaxbeta_kernels.latent.system import as_system
from jaxbeta_kernels.metropolis import acceptance, log_uniform, normal_like, tuned
from jaxbeta_kernels.sampler import Sampler
from jaxbeta_kernels.statespace import draw_states
from jaxbeta_kernels.statespace.information import Path


class Info(NamedTuple):
    site_acceptance: Float[Array, ""]
    precision_acceptance: BySeries


def _move_sites(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> tuple[State, Float[Array, ""]]:
    """The paper's step: add normal noise with covariance V to each (η₁, η₂)."""
    normals = normal_like(key, jnp.zeros((4, *data.links.shape), data.links.dtype))

    def log_density(state: State) -> Array:
        return data.log_joint(sites.sites(problem, data, state)) - 0.5 * state.dispersion_noise**2

    proposed = (
        state if problem.static_precision else state._replace(dispersion_noise=state.dispersion_noise + normals[2])
    )
    proposed = sites.with_noise(problem, data, proposed, sites.sites(problem, data, state).noise + normals[3])
    log_ratio = log_density(proposed) - log_density(state)
    accept = log_uniform(normals) < log_ratio
    moved = state._replace(
        mean_noise=jnp.where(accept, proposed.mean_noise, state.mean_noise),
        dispersion_noise=jnp.where(accept, proposed.dispersion_noise, state.dispersion_noise),
    )
    return moved, acceptance(log_ratio).mean()


def _draw_states(
    key: PRNGKeyArray, process: Process, state: ProcessState, values: Panel, sd: Float[Array, "series 1"]
) -> ProcessState:
    """All the states of a process, given `values` that are its signal plus normal noise."""
    draw = draw_states(key, as_system(process, state.scales, sd**2), values.T)
    process = process.with_all_contrasts()
    basis = process.fixed_basis()
    return process.state(state.scales, *process.from_joint(basis, Path(draw.initial[:, None], draw.shocks.T)))


def _move_precisions(
    key: PRNGKeyArray, problem: Problem, data: Data, state: State, steps: BySeries
) -> tuple[ProcessState, BySeries]:
    """A random-walk step on each static precision, given the means."""
    at, normals = sites.sites(problem, data, state), normal_like(key, jnp.stack([steps] * 3))

    level, shift = LevelChange(problem.dispersion, state.dispersion, walk=False), (steps * normals[2])[:, None]

    def cost(shift: Float[Array, "series 1"]) -> Cost:
        likelihood = data.log_likelihoods(at._replace(log_precision=at.log_precision - shift))
        return Cost(likelihood.sum(1)) + level.cost(shift)

    accept, _, log_ratios = levels.accept_in_turn(cost(0 * shift), cost(shift), log_uniform(normals))
    return level.apply(jnp.where(accept[:, None], shift, 0)), acceptance(log_ratios)


class Gibbs(Sampler):
    """The paper's sampler. It needs noise in the mean, and in the dispersion unless the precision is static.

    Its joint filter costs the cube of the number of series, and it mixes slowly. The tuning is the step size of each
    static precision.
    """

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, BySeries]:
        return starting_state(key, problem), jnp.full_like(problem.values[0], 0.3)

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: BySeries) -> tuple[State, Info]:
        keys, data = jax.random.split(key, 6), Data(problem)
        state, site_acceptance = _move_sites(keys[0], problem, data, state)

        s2, b, s1 = sites.noise_factors(problem, state.noise_scales)
        at, e2 = sites.sites(problem, data, state), state.dispersion_noise
        mean = _draw_states(keys[1], problem.mean, state.mean, at.predictor - b * e2, s1)
        v1 = at.predictor - mean.signal
        if problem.static_precision:
            dispersion, precision_acceptance = _move_precisions(keys[2], problem, data, state, tuning)
        else:
            # The mean's noise says something of the dispersion's when they are correlated.
            variance = b**2 + s1**2
            values, sd = -at.log_precision - s2 * b / variance * v1, s2 * s1 / jnp.sqrt(variance)
            dispersion = _draw_states(keys[2], problem.dispersion, state.dispersion, values, sd)
            e2, precision_acceptance = (-at.log_precision - dispersion.signal) / s2, jnp.ones_like(tuning)

        mean = scales.draw_given_shocks(keys[3], problem.mean, mean, ("common", "own"))
        dispersion = scales.draw_given_shocks(keys[4], problem.dispersion, dispersion, ("common", "own"))
        update = jax.vmap(problem.noise.update, (0, 0, 0, None))
        draws = jnp.stack([e2, (v1 - b * e2) / s1], axis=-1)
        noise_scales, draws = update(jax.random.split(keys[5], len(s1)), state.noise_scales, draws, e2.shape[1])

        state = state._replace(
            mean=mean, dispersion=dispersion, noise_scales=noise_scales, dispersion_noise=draws[..., 0]
        )
        return sites.with_noise(problem, data, state, draws[..., 1]), Info(site_acceptance, precision_acceptance)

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
        return tuned(tuning, info.precision_acceptance - 0.44, iteration.astype(tuning.dtype), gain=1)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return record.record(problem, state)

    def carried(self, state: State, problem: Problem) -> dict[str, Array]:
        return record.carried(problem, state)
