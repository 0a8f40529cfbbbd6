"""The default sampler. Gaussian stand-ins only ever choose coordinates and proposals; the exact density decides."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical import base, hamiltonian, levels, model, noise, paths, scatter
from jaxbeta_kernels.hierarchical.frame import Frame, StandIn
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.model import Data, Problem, State
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.sampler import Sampler
from jaxbeta_kernels.special import once


class Moves(NamedTuple):
    """The step size of each tuned move; for the first two, an angle."""

    states: Float[Array, ""]
    pairs: Float[Array, ""]
    mean_scales: Scales
    series: Float[Array, "2 series"]
    hamiltonian: Float[Array, ""]
    dispersion_scales: Scales


_TARGETS = {
    "states": 0.5,
    "pairs": 0.5,
    "mean_scales": 0.33,
    "series": 0.35,
    "hamiltonian": 0.75,
    "dispersion_scales": 0.33,
}


class Averages(NamedTuple):
    """Running means from warm-up, about which the stand-ins are built."""

    mean_signal: Panel
    """Less its `level_bias`."""
    dispersion_weight: Panel
    noise_curvature: Float[Array, "series scale"]


class Tuning(NamedTuple):
    steps: Moves
    averages: Averages


class Info(NamedTuple):
    acceptance: dict[str, Array]
    site_acceptance: Float[Array, ""]
    noise_curvature: Float[Array, "series scale"]
    """The squared gradient in the noise scales."""


def mean_stand_in(problem: Problem, data: Data, state: State, point: Panel) -> StandIn:
    """One step of Fisher scoring from `point`. It does not look at the mean's states or scales."""
    slope = jax.grad(lambda signal: model.site_log_densities(problem, data, state.with_signals(mean=signal)).sum())(
        point
    )
    at, sd = (
        model.sites(problem, data, state.with_signals(mean=point)),
        model.noise_factors(problem, state.noise_scales)[2],
    )
    expected = jnp.where(data.observed, beta.mean_information(at.logit_mean, at.log_precision), 0)
    return StandIn(point, once(slope), once(expected * at.share * at.share + (sd * at.weight * at.share) ** 2))


def move_mean(key: PRNGKeyArray, problem: Problem, data: Data, state: State, tuning: Tuning) -> tuple[State, dict]:
    """The mean's states, its scales, and in a large panel the differences between pairs of series."""
    keys, steps, accepted = jax.random.split(key, 4), tuning.steps, {}

    def sites(signal: Panel) -> Panel:
        return model.site_log_densities(problem, data, state.with_signals(mean=signal))

    def likelihood(signal: Panel) -> Float[Array, ""]:
        return sites(signal).sum()

    stand_in = mean_stand_in(problem, data, state, tuning.averages.mean_signal + model.level_bias(data, state))
    frame = Frame(keys[0], problem.mean, stand_in)
    now, accepted["states"] = paths.refresh(keys[1], frame, likelihood, state.mean, steps.states)
    mean, accepted["mean_scales"] = paths.move_scales(keys[2], frame, likelihood, now, steps.mean_scales)
    if problem.mean.has_rest:
        mean, accepted["pairs"] = paths.refresh_pairs(keys[3], problem.mean, stand_in, sites, mean, steps.pairs)
    return state._replace(mean=mean), accepted


def move_scatter(
    key: PRNGKeyArray, problem: Problem, data: Data, state: State, tuning: Tuning
) -> tuple[State, dict, Float[Array, "series scale"]]:
    """Each series' level of scatter, the dispersion's states with the noise scales, and the dispersion's scales."""
    keys, (steps, averages), accepted = jax.random.split(key, 4), tuning, {}
    follower = scatter.Follower(problem, data, state)
    if levels.can_shift(problem.dispersion):
        rounds = 3 if problem.static_precision else 2
        state, accepted["series"] = scatter.move_series(keys[0], follower, state, steps.series, rounds)
    if problem.static_precision and follower.gap_widths() is None:
        return follower.apply(state), accepted, averages.noise_curvature

    weight, widths = averages.dispersion_weight, jax.lax.rsqrt(averages.noise_curvature)
    if problem.dispersion.has_rest:  # The surrogate needs guides that see its pull alone; uneven weights would not.
        weight = jnp.broadcast_to(weight.mean(0), weight.shape)
    frame = Frame(keys[1], problem.dispersion, StandIn(jnp.zeros_like(weight), jnp.zeros_like(weight), weight))
    end, accepted["hamiltonian"] = hamiltonian.move(keys[2], follower, state, frame, widths, steps.hamiltonian)

    def likelihood(signal: Panel) -> Float[Array, ""]:
        return follower.cost(end.state.with_signals(dispersion=signal), end.gaps).total

    dispersion, accepted["dispersion_scales"] = paths.move_scales_by_surrogate(
        keys[3], frame, likelihood, end.state.dispersion, end.likelihood, steps.dispersion_scales
    )
    return follower.apply(end.state._replace(dispersion=dispersion), end.gaps), accepted, end.noise_gradient**2


def _measured(problem: Problem, state: State, noise_curvature: Float[Array, "series scale"]) -> Averages:
    data = Data.of(problem)
    weight = scatter.Follower(problem, data, state).dispersion_weight()
    return Averages(state.mean.signal - model.level_bias(data, state), weight, noise_curvature)


class Tuned(Sampler):
    """Moves that each integrate out, in effect, what pins their variables in the paper's sampler."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        state = base.starting_state(key, problem)
        (series, times), one = state.mean.signal.shape, jnp.ones((), problem.logits.dtype)
        mean, dispersion, noise = (
            prior.typical(one.dtype)[1] for prior in (problem.mean.prior, problem.dispersion.prior, problem.noise)
        )
        steps = Moves(one, one, mean, jnp.full((2, series), one / 2), one / 5, 4 * dispersion)
        curvature = jnp.broadcast_to(times / noise**2, state.noise_scales.shape)
        return state, Tuning(steps, _measured(problem, state, curvature))

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        keys, data = jax.random.split(key, 3), Data.of(problem)
        state, of_mean = move_mean(keys[0], problem, data, state, tuning)
        state, site_acceptance = noise.laplace_step(keys[1], problem, data, state)

        def again(state: State, key: PRNGKeyArray) -> tuple[State, tuple]:
            state, *statistics = move_scatter(key, problem, data, state, tuning)
            return state, tuple(statistics)

        # A moving dispersion mixes more slowly than the mean, and costs less.
        state, statistics = jax.lax.scan(again, state, jax.random.split(keys[2], 1 if problem.static_precision else 2))
        of_scatter, noise_curvature = jax.tree.map(lambda x: x.mean(0), statistics)
        return state, Info(of_mean | of_scatter, site_acceptance, noise_curvature)

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        """Robbins-Monro steps toward each move's acceptance rate, and means that forget the start of warm-up."""
        count = iteration.astype(problem.logits.dtype)
        gain, memory = 2 * (count + 5) ** -0.6, 4 / (count + 8)
        changes = {move: jnp.exp(gain * (accepted - _TARGETS[move])) for move, accepted in info.acceptance.items()}
        steps = Moves(*(step * changes.get(move, 1) for move, step in tuning.steps._asdict().items()))
        steps = steps._replace(states=jnp.minimum(steps.states, jnp.pi / 2), pairs=jnp.minimum(steps.pairs, jnp.pi / 2))
        curvature = jnp.minimum(info.noise_curvature, 25 * tuning.averages.noise_curvature)
        now = _measured(problem, state, curvature)
        return Tuning(steps, jax.tree.map(lambda old, new: old + memory * (new - old), tuning.averages, now))

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return base.record(problem, state)
