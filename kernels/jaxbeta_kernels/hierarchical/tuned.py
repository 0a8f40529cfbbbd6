"""The default sampler. Gaussian stand-ins only ever choose coordinates and proposals; the exact density decides."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical import base, levels, model, noise, paths, scatter
from jaxbeta_kernels.hierarchical.frame import Frame, StandIn
from jaxbeta_kernels.hierarchical.model import Data, Problem, State
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.hierarchical.process import Panel, ProcessState
from jaxbeta_kernels.sampler import Sampler


class Moves(NamedTuple):
    """A number for each tuned move: its step size in a `Tuning`, its acceptance probability in an `Info`."""

    states: Float[Array, ""]
    pairs: Float[Array, ""]
    mean_scales: Scales
    series: Float[Array, "2 series"]
    hamiltonian: Float[Array, ""]
    dispersion_scales: Scales


_TARGETS = Moves(0.5, 0.5, 0.33, 0.35, 0.8, 0.33)  # type: ignore[arg-type]


class Averages(NamedTuple):
    """Running means from warm-up, about which the stand-ins are built."""

    mean_signal: Panel
    dispersion_signal: Panel
    dispersion_weight: Panel
    noise_curvature: Float[Array, "series scale"]


class Tuning(NamedTuple):
    steps: Moves
    averages: Averages


class Info(NamedTuple):
    acceptance: Moves
    site_acceptance: Float[Array, ""]
    noise_curvature: Float[Array, "series scale"]
    """The squared gradient in the noise scales."""


def mean_stand_in(problem: Problem, data: Data, state: State, point: Panel) -> StandIn:
    """One step of Fisher scoring from `point`. It does not look at the mean's states or scales."""

    def at_signal(signal: Panel) -> State:
        return state._replace(mean=state.mean._replace(signal=signal))

    slope = jax.grad(lambda signal: model.site_log_densities(problem, data, at_signal(signal)).sum())(point)
    at, sd = model.sites(problem, data, at_signal(point)), model.noise_factors(problem, state.noise_scales)[2]
    expected = jnp.where(data.observed, beta.mean_information(at.logit_mean, at.log_precision), 0)
    return StandIn(point, slope, expected * at.share * at.share + (sd * at.weight * at.share) ** 2)


class Tuned(Sampler):
    """Moves that each integrate out, in effect, what pins their variables in the paper's sampler.

    Every sweep has the same cost, linear in the size of the panel, so batched chains never wait for each other.

    Attributes:
        leapfrogs: The length of the dispersion's Hamiltonian trajectory.
        rounds: How often each series' scatter is moved in a sweep.
    """

    leapfrogs: int = eqx.field(static=True, default=8)
    rounds: int = eqx.field(static=True, default=3)

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        state = base.starting_state(key, problem)
        signal, one = state.mean.signal, jnp.ones((), problem.logits.dtype)
        mean, dispersion, noise = (
            prior.typical(one.dtype)[1] for prior in (problem.mean.prior, problem.dispersion.prior, problem.noise)
        )
        steps = Moves(one, one, mean, jnp.full((2, signal.shape[1]), one / 2), one / 10, 4 * dispersion)
        curvature = jnp.broadcast_to(len(signal) / noise**2, state.noise_scales.shape)
        weight = scatter.dispersion_weight(problem, Data.of(problem.logits), state)
        return state, Tuning(steps, Averages(signal, state.dispersion.signal, weight, curvature))

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        keys, data = jax.random.split(key, 9), Data.of(problem.logits)
        steps, averages = tuning
        accepted = jax.tree.map(jnp.full_like, steps, _TARGETS)

        def mean_target(mean: ProcessState) -> Float[Array, ""]:
            return model.log_density(problem, data, state._replace(mean=mean))

        def site_target(signal: Panel) -> Panel:
            return model.site_log_densities(problem, data, state._replace(mean=mean._replace(signal=signal)))

        stand_in = mean_stand_in(problem, data, state, averages.mean_signal)
        frame = Frame(keys[0], problem.mean, stand_in)
        white, guides = frame.whiten(state.mean)
        mean, white, states = paths.refresh(keys[1], frame, mean_target, state.mean, white, guides, steps.states)
        mean, mean_scales = paths.move_scales(keys[2], frame, mean_target, mean, white, guides, steps.mean_scales)
        if problem.mean.has_rest:
            mean, pairs = paths.refresh_pairs(keys[3], problem.mean, stand_in, site_target, mean, steps.pairs)
            accepted = accepted._replace(pairs=pairs)
        state = state._replace(mean=mean)

        state, site_acceptance = noise.laplace_step(keys[4], problem, data, state)

        if levels.can_shift(problem.dispersion):
            point = averages.mean_signal
            state, series = scatter.move_series(keys[5], problem, data, state, point, steps.series, self.rounds)
            accepted = accepted._replace(series=series)

        point = averages.dispersion_signal
        frame = Frame(keys[6], problem.dispersion, StandIn(point, jnp.zeros_like(point), averages.dispersion_weight))
        follow = scatter.follower(problem, data, state)

        def dispersion_target(dispersion: ProcessState) -> Float[Array, ""]:
            moved, log_jacobian = scatter.followed(problem, follow, state._replace(dispersion=dispersion))
            return model.log_density(problem, data, moved) + log_jacobian

        white, guides = frame.whiten(state.dispersion)
        dispersion, dispersion_scales = paths.move_scales(
            keys[7], frame, dispersion_target, state.dispersion, white, guides, steps.dispersion_scales
        )
        state = scatter.followed(problem, follow, state._replace(dispersion=dispersion))[0]

        widths = jax.lax.rsqrt(averages.noise_curvature)
        state, hamiltonian, gradient = scatter.hamiltonian(
            keys[8],
            problem,
            data,
            state,
            frame,
            frame.guides(dispersion.scales),
            widths,
            steps.hamiltonian,
            self.leapfrogs,
        )
        accepted = accepted._replace(
            states=states, mean_scales=mean_scales, hamiltonian=hamiltonian, dispersion_scales=dispersion_scales
        )
        return state, Info(accepted, site_acceptance, gradient**2)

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
        steps = jax.tree.map(lambda s, a, t: s * jnp.exp(gain * (a - t)), tuning.steps, info.acceptance, _TARGETS)
        steps = steps._replace(states=jnp.minimum(steps.states, jnp.pi / 2), pairs=jnp.minimum(steps.pairs, jnp.pi / 2))
        weight = scatter.dispersion_weight(problem, Data.of(problem.logits), state)
        curvature = jnp.minimum(info.noise_curvature, 25 * tuning.averages.noise_curvature)
        now = Averages(state.mean.signal, state.dispersion.signal, weight, curvature)
        return Tuning(steps, jax.tree.map(lambda old, new: old + memory * (new - old), tuning.averages, now))

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return base.record(problem, state)
