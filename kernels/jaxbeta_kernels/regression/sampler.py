"""BlackJAX's NUTS for the beta regression, started at the mode and scaled by the information there."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxbeta_kernels.regression.posterior import Problem, State, find_mode, log_posterior, noise_sd
from jaxbeta_kernels.sampler import Sampler

# The shares of warm-up between which variances are gathered, and the weight, in draws, of the variance before them.
_WINDOWS = (0.1, 0.35, 0.7)
_PRIOR_DRAWS = 10


class Tuning(NamedTuple):
    """NUTS moves factor′ (coordinates − mode), log σ and the shocks, with these variances as its inverse masses."""

    mode: Float[Array, " size"]
    factor: Float[Array, "size size"]
    inverse_factor: Float[Array, "size size"]
    variances: Float[Array, " position"]
    step_size: Float[Array, ""]
    averaging: DualAveragingAdaptationState
    sums: Float[Array, "3 position"]
    """The count, the sum and the sum of squares of the positions in this window."""


class Info(NamedTuple):
    """What one trajectory did."""

    acceptance: Float[Array, ""]
    steps: Int[Array, ""]
    diverging: Bool[Array, ""]


def _position(state: State, tuning: Tuning) -> Float[Array, " position"]:
    white = jnp.matmul(state.coordinates - tuning.mode, tuning.factor, precision="highest")
    return jnp.concatenate([white, state.log_sd, state.shocks])


def _state(position: Float[Array, " position"], tuning: Tuning) -> State:
    size = len(tuning.mode)
    coordinates = tuning.mode + jnp.matmul(position[:size], tuning.inverse_factor, precision="highest")
    return State(coordinates, position[size : size + 1], position[size + 1 :])


def _averaging(state: DualAveragingAdaptationState, like: Array) -> DualAveragingAdaptationState:
    """BlackJAX starts from Python numbers, which would take the default dtype."""
    return jax.tree.map(lambda x: jnp.asarray(x, like.dtype), state)


class NoUTurn(Sampler):
    """One NUTS trajectory a sweep. The noise is non-centred, since one observation says little about its own."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        top, size = find_mode(problem), len(problem.start)
        factor = jnp.linalg.cholesky(top.information)
        inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)
        position = jax.random.uniform(
            key, (size if problem.noise is None else size + 1 + len(problem.logit),), factor.dtype, -2, 2
        )
        ones, step_size = jnp.ones_like(position), jnp.full_like(position[0], 0.3)
        averaging = _averaging(dual_averaging_adaptation(0.8)[0](step_size), step_size)
        tuning = Tuning(
            top.position, factor, inverse, ones, step_size, averaging, jnp.zeros_like(jnp.stack([ones] * 3))
        )
        state = _state(position, tuning)
        return state._replace(log_sd=state.log_sd / 2 - 1.5), tuning

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        nuts = blackjax.nuts(lambda x: log_posterior(_state(x, tuning), problem), tuning.step_size, tuning.variances)
        moved, info = nuts.step(key, nuts.init(_position(state, tuning)))
        acceptance = info.acceptance_rate.astype(moved.position.dtype)
        return _state(moved.position, tuning), Info(acceptance, info.num_integration_steps, info.is_divergent)

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        # The scale of the shocks changes with σ, which calls for shorter steps.
        restart, update, _ = dual_averaging_adaptation(0.8 if problem.noise is None else 0.92)
        averaging, position = update(tuning.averaging, info.acceptance), _position(state, tuning)
        ends = (jnp.array(_WINDOWS, position.dtype) * warmup).astype(int)
        sums = tuning.sums + (iteration > ends[0]) * jnp.stack([jnp.ones_like(position), position, position**2])

        count, total, squares = sums
        scatter = squares - total**2 / jnp.maximum(count, 1)
        variances = (scatter + _PRIOR_DRAWS * tuning.variances) / (count + _PRIOR_DRAWS)
        average = jnp.exp(averaging.log_step_size_avg)
        step_size = jnp.where(iteration == warmup - 1, average, jnp.exp(averaging.log_step_size))
        going = tuning._replace(step_size=step_size, averaging=averaging, sums=sums)
        renewed = going._replace(variances=variances, averaging=_averaging(restart(average), average), sums=0 * sums)
        # Without noise the information is already the better scale.
        closing = (iteration == ends[1:]).any() & (problem.noise is not None)
        return jax.tree.map(lambda new, old: jnp.where(closing, new, old), renewed, going)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        draw = {"coefficients": jnp.matmul(problem.basis, state.coordinates, precision="highest")}
        if problem.noise is not None:
            sd = noise_sd(state, problem.noise)
            draw |= {"precision_noise_sd": sd, "precision_noise": sd * state.shocks}
        return draw
