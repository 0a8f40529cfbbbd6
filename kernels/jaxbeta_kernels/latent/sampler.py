"""The default sampler. Gaussian approximations only choose coordinates and proposals; the exact density decides."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxbeta_kernels.compiler import Keys, repeat
from jaxbeta_kernels.latent import levels, record
from jaxbeta_kernels.latent.averaging import Averaging
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.integrated import is_small
from jaxbeta_kernels.latent.metric import Free
from jaxbeta_kernels.latent.moves import (
    hamiltonian,
    noise,
    outliers,
    own_scales,
    own_states,
    parameters,
    paths,
    pooling,
    ridge,
    scales,
    starts,
    tails,
)
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.moves.surrogate import Surrogate
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter
from jaxbeta_kernels.latent.start import continued_state, starting_state
from jaxbeta_kernels.latent.warmup import Info, Tuning
from jaxbeta_kernels.latent.whitening import Whitening
from jaxbeta_kernels.metropolis import Scalar, normal_like
from jaxbeta_kernels.sampler import Sampler

Accepted = dict[str, Array]


def move_common(keys: Keys, state: State, problem: Problem, scatter: Scatter, tuning: Tuning) -> tuple[State, Accepted]:
    """The mean's common states and offsets, their scales, and in a large panel pairs of series."""
    averaging = Averaging(problem.mean, problem.each, state.mean, state.each) if problem.each and state.each else None
    process, mean, held = (
        (averaging.process, averaging.state, averaging.held) if averaging else (problem.mean, state.mean, 0.0)
    )
    steps, accepted = tuning.steps, {}

    def sites(signal: Panel) -> Panel:
        return scatter.data.log_joint(scatter.sites(signal + held, state.mean_noise))

    def likelihood(signal: Panel) -> Scalar:
        return sites(signal).sum()

    usual = tuning.averages.usual
    if averaging:
        approximation = usual.approximation(scatter, state).less(held)
    else:
        approximation = scatter.approximation(usual.signal + scatter.data.level_bias(state), state.mean_noise)
    whitening = Whitening(keys[0], process, approximation, averaging)
    now, angles = whitening.whiten(mean), steps["mean_scales"]
    if averaging or not scatter.data.is_beta:  # A bound or a small count is far from normal.
        key, scales_key = jax.random.split(keys[1])
        for_scales = normal_like(scales_key, scales.template(angles))
        now, known, accepted["trajectory"] = paths.travel(key, whitening, likelihood, now, steps["trajectory"])
    else:
        twice = jax.tree.map(lambda x: jnp.stack([x, x]), (now.white.joint, jnp.zeros(3, angles.dtype)))
        (fresh, normals), for_scales = normal_like(keys[1], (twice, scales.template(angles)))
        now, known, accepted["states"] = paths.refresh(fresh, normals, whitening, likelihood, now, steps["states"])
    bulk = tuning.bulks["mean_scales"]
    now, accepted["mean_scales"] = scales.move(for_scales, whitening, likelihood, now, known, bulk, angles)
    mean = whitening.state(now.at)
    if process.has_rest:
        pairs_key, scales_key = jax.random.split(keys[2])
        mean, accepted["pairs"] = paths.refresh_pairs(pairs_key, process, approximation, sites, mean, steps["pairs"])
        # The filter that the series share is poor for those that are far more precise than the rest.
        mean = scales.draw_given_shocks(scales_key, process, mean, ("own",))
    mean, each = averaging.split(mean) if averaging else (mean, None)
    return state._replace(mean=mean, each=each), accepted


def move_mean(keys: Keys, state: State, problem: Problem, data: Data, tuning: Tuning) -> tuple[State, Accepted]:
    """What the series share, and then the noise of each site."""
    scatter = Scatter(problem, data, state)
    accepted: Accepted = {}
    if not (problem.mean.known or is_small(problem)):
        state, accepted = move_common(keys, state, problem, scatter, tuning)
    if problem.has_noise:
        state, accepted["sites"] = noise.laplace_step(keys[3], scatter, state)
    return state, accepted


def move_each(
    keys: Keys, state: State, problem: Problem, data: Data, tuning: Tuning
) -> tuple[State, Accepted, Free | None]:
    """The independent states: their starts, their paths, and their scales, with the slope in those."""
    each, steps, usual, accepted = problem.each, tuning.steps, tuning.averages.usual, {}
    assert each is not None
    if len(each.ambiguous):
        state = starts.move(keys[0], problem, state)
    scatter = Scatter(problem, data, state)
    own, accepted["own_states"] = own_states.move(keys[1], each, scatter, state, usual, steps["own_states"])
    if tuning.metric is None:
        return state._replace(each=own), accepted, None
    state, of_scales, slope = own_scales.move(
        keys[2], problem, data, state._replace(each=own), usual, tuning.metric, steps
    )
    if each.pooled and state.each:
        state = state._replace(each=pooling.move(keys[3], each, state.each))
    return state, accepted | of_scales, slope


def move_scatter(keys: Keys, state: State, problem: Problem, data: Data, tuning: Tuning) -> tuple[State, Info]:
    """Each series' level of scatter, the dispersion's scales, and its states together with the noise scales."""
    rescaling, (steps, bulks, averages, _), accepted = Rescaling(problem, data, state), tuning, {}
    if levels.can_shift(problem.dispersion):
        rounds = 3 if problem.static_precision else 2
        state, known, accepted["series"] = ridge.move_series(keys[0], rescaling, steps["series"], rounds)
    else:
        known = rescaling.cost(state, rescaling.scatter).total
    if problem.static_precision and rescaling.gap_widths() is None:
        return rescaling.apply(state), Info(accepted, averages.noise_curvature, averages.dispersion.slope)

    angles = steps["dispersion_scales"]
    for_scales, for_surrogate = normal_like(keys[1], (scales.template(angles), steps["series"][..., None]))
    surrogate = Surrogate(keys[2], for_surrogate, rescaling, state, averages.dispersion)

    def likelihood(signal: Panel) -> Scalar:
        return surrogate.likelihood(state.with_dispersion(signal))

    now, known = surrogate.whitening.whiten(state.dispersion), known + surrogate.log_density
    now, accepted["dispersion_scales"] = scales.move(
        for_scales, surrogate.whitening, likelihood, now, known, bulks["dispersion_scales"], angles
    )
    moved, accepted["hamiltonian"], gradients = hamiltonian.move(
        keys[3], surrogate, state, now, averages.noise_curvature, steps["hamiltonian"]
    )
    return moved, Info(accepted, *gradients)


class Tuned(Sampler):
    """Moves that each integrate out, in effect, what pins their variables in a plain Gibbs sampler."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        state = starting_state(key, problem)
        return state, Tuning.first(problem, state)

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        turns = 1 if problem.static_precision else 3  # A moving dispersion mixes more slowly than the mean.
        keys, data, averages = jax.random.split(key, (3 + turns, 4)), Data(problem), tuning.averages
        if state.weights:
            state = tails.move(keys[0, 0], problem, data, state)
        if outliers.applies(problem):
            state = outliers.move(keys[0, 2], problem.given(state.weights), data, state)
        given = problem.given(state.weights), data, tuning
        state, accepted = repeat(move_mean, keys[1:2], state, *given)
        slope = None
        if problem.each:
            state, of_each, slope = move_each(keys[2], state, *given)
            accepted, given = accepted | of_each, (problem.given(state.weights), data, tuning)
        info = Info({}, averages.noise_curvature, averages.dispersion.slope)
        if not (problem.each and problem.static_precision):  # Else the steps on the own scales have moved the scatter.
            state, info = repeat(move_scatter, keys[3:], state, *given)
        if len(state.parameters):
            state, accepted["parameters"] = parameters.move(
                keys[0, 1], problem, data, state, tuning.steps["parameters"]
            )
        return state, info._replace(acceptance=accepted | info.acceptance, own_slope=slope)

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

    def carry_over(self, state: State, fresh: State, problem: Problem) -> State:
        return continued_state(problem, state)

    def carry_tuning(self, tuning: Tuning, state: State, problem: Problem) -> Tuning:
        usual = tuning.averages.usual.refreshed(Scatter(problem, Data(problem), state), state)
        return tuning._replace(averages=tuning.averages._replace(usual=usual))

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        return record.record(problem, state)

    def carried(self, state: State, problem: Problem) -> dict[str, Array]:
        return record.carried(problem, state)
