"""The default sampler. Gaussian approximations only choose coordinates and proposals; the exact density decides."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.compiler import Keys, once, repeat
from jaxbeta_kernels.latent import base, levels, model
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.metropolis import normal_like
from jaxbeta_kernels.latent.model import Data, Problem, Scatter, State
from jaxbeta_kernels.latent.moves import hamiltonian, noise, paths, ridge, scales
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.warmup import Info, Tuning
from jaxbeta_kernels.latent.whitening import Approximation, Whitening
from jaxbeta_kernels.sampler import Sampler


def approximate_mean(data: Data, scatter: Scatter, state: State, point: Panel) -> Approximation:
    """One step of Fisher scoring from `point`. It does not look at the mean's states or scales."""
    at = scatter.sites(data, point, state.mean_noise)
    (slope, expected), through_noise = model.scoring(data, at), scatter.sd * scatter.weight
    weight = scatter.share**2 * (expected + through_noise**2)
    return Approximation(point, once(scatter.share * (slope + through_noise * at.noise)), once(weight))


def move_mean(keys: Keys, state: State, problem: Problem, data: Data, tuning: Tuning) -> tuple[State, dict]:
    """The mean's states and scales, in a large panel the differences between pairs of series, and each site."""
    scatter, steps, accepted = Scatter.of(problem, data, state), tuning.steps, {}

    def sites(signal: Panel) -> Panel:
        return model.site_log_densities(data, scatter.sites(data, signal, state.mean_noise))

    def likelihood(signal: Panel) -> Float[Array, ""]:
        return sites(signal).sum()

    approximation = approximate_mean(data, scatter, state, tuning.averages.mean_signal + model.level_bias(data, state))
    whitening = Whitening(keys[0], problem.mean, approximation)
    now = whitening.whiten(state.mean)
    twice = jax.tree.map(lambda x: jnp.stack([x, x]), (now.white.joint, jnp.zeros(3, steps.states.dtype)))
    (fresh, normals), for_scales = normal_like(keys[1], (twice, scales.template(steps.mean_scales)))
    now, known, accepted["states"] = paths.refresh(fresh, normals, whitening, likelihood, now, steps.states)
    now, accepted["mean_scales"] = scales.move(
        for_scales, whitening, likelihood, now, known, tuning.averages.mean_scales, steps.mean_scales
    )
    mean = whitening.state(now.at)
    if problem.mean.has_rest:
        pairs_key, scales_key = jax.random.split(keys[2])
        mean, accepted["pairs"] = paths.refresh_pairs(pairs_key, problem.mean, approximation, sites, mean, steps.pairs)
        # The filter that the series share is poor for those that are far more precise than the rest.
        mean = scales.draw_given_shocks(scales_key, problem.mean, mean, ("own",))
    moved, accepted["sites"] = noise.laplace_step(keys[3], data, scatter, state._replace(mean=mean))
    return moved, accepted


def move_scatter(keys: Keys, state: State, problem: Problem, data: Data, tuning: Tuning) -> tuple[State, Info]:
    """Each series' level of scatter, the dispersion's scales, and its states together with the noise scales."""
    rescaling, (steps, averages), accepted = Rescaling(problem, data, state), tuning, {}
    if levels.can_shift(problem.dispersion):
        rounds = 3 if problem.static_precision else 2
        state, known, accepted["series"] = ridge.move_series(keys[0], rescaling, steps.series, rounds)
    else:
        known = rescaling.cost(state, rescaling.scatter).total
    if problem.static_precision and rescaling.gap_widths() is None:
        return rescaling.apply(state), Info(accepted, averages.noise_curvature, averages.dispersion.slope)

    angles = steps.dispersion_scales
    for_scales, for_surrogate = normal_like(keys[1], (scales.template(angles), steps.series[..., None]))
    surrogate = Surrogate(keys[2], for_surrogate, rescaling, state, averages.dispersion)

    def likelihood(signal: Panel) -> Float[Array, ""]:
        return surrogate.likelihood(state.with_dispersion(signal))

    now, known = surrogate.whitening.whiten(state.dispersion), known + surrogate.log_density
    now, accepted["dispersion_scales"] = scales.move(
        for_scales, surrogate.whitening, likelihood, now, known, averages.dispersion_scales, angles
    )
    moved, accepted["hamiltonian"], gradients = hamiltonian.move(
        keys[3], surrogate, state, now, averages.noise_curvature, steps.hamiltonian
    )
    return moved, Info(accepted, *gradients)


class Tuned(Sampler):
    """Moves that each integrate out, in effect, what pins their variables in the paper's sampler."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        state = base.starting_state(key, problem)
        return state, Tuning.first(problem, state)

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        turns = 1 if problem.static_precision else 3  # A moving dispersion mixes more slowly than the mean.
        keys, given = jax.random.split(key, (1 + turns, 4)), (problem, Data.of(problem), tuning)
        state, of_mean = repeat(move_mean, keys[:1], state, *given)
        state, info = repeat(move_scatter, keys[1:], state, *given)
        return state, info._replace(acceptance=of_mean | info.acceptance)

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        return tuning.after(iteration, problem, state, info)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return base.record(problem, state)
