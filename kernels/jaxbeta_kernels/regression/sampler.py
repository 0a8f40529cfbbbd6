"""BlackJAX's NUTS for the beta regression, started at the mode and scaled by the information there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.arrays import cholesky_and_inverse, matmul, select
from jaxbeta_kernels.nuts import Info, averaged, averaging_from, trajectory
from jaxbeta_kernels.regression.noise import log_information
from jaxbeta_kernels.regression.posterior import Problem, State, effects, find_mode, log_density
from jaxbeta_kernels.sampler import Sampler

# The shares of warm-up between which variances are gathered, and the weight, in draws, of the variance before them.
_WINDOWS = (0.1, 0.35, 0.7)
_PRIOR_DRAWS = 10

Ridge = Callable[[Float[Array, " size"]], Float[Array, ""]]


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


def _ridge(problem: Problem) -> Ridge | None:
    """The mean's log σ less this is half the log ratio of its variance to the beta's own, on the logit scale.

    It is affine in the coordinates, so its averages over the times are taken once, outside a trajectory.
    """
    if "mean" not in problem.noises or not problem.scatters_as_beta:
        return None
    counted = jnp.isfinite(problem.logit) & (problem.noises["mean"].known == 0)
    weights = counted.astype(problem.logit.dtype)
    weights *= -0.5 / jnp.maximum(weights.sum(), 1)
    logs = jnp.where(counted, log_information(problem.logit, problem.offset[1]), 0)
    constant, slopes = matmul(weights, logs), matmul(weights, jnp.where(counted[:, None], problem.design[1], 0))
    return lambda coordinates: constant + matmul(slopes, problem.split(coordinates)[0])


def _lift(log_ratio: Float[Array, ""], problem: Problem) -> Float[Array, " size"]:
    """The rise of the precision that keeps the total scatter as it is."""
    direction = jnp.pad(problem.intercept, (0, len(problem.observation.start())))
    return jnp.where(problem.noises["mean"].known == 0, jax.nn.softplus(2 * log_ratio), 0) * direction


def _position(state: State, problem: Problem, tuning: Tuning) -> Float[Array, " position"]:
    """The data fix the total scatter, and barely say how much of it is noise in the mean. So NUTS moves the total
    and the ratio, which straightens the ridge between σ and ζ. The map is two shears, and has no Jacobian."""
    coordinates, log_sd, shocks = state
    if ridge := _ridge(problem):
        log_sd = log_sd.at[0].subtract(ridge(coordinates))
        coordinates -= _lift(log_sd[0], problem)
    return jnp.concatenate([matmul(coordinates - tuning.mode, tuning.factor), log_sd, shocks.ravel()])


def _state(position: Float[Array, " position"], problem: Problem, tuning: Tuning, ridge: Ridge | None) -> State:
    size, noises = len(tuning.mode), len(problem.noises)
    white, log_sd, shocks = jnp.split(position, [size, size + noises])
    coordinates = tuning.mode + matmul(white, tuning.inverse_factor)
    if ridge:
        coordinates += _lift(log_sd[0], problem)
        log_sd = log_sd.at[0].add(ridge(coordinates))
    return State(coordinates, log_sd, shocks.reshape(noises, len(problem.logit)))


class NoUTurn(Sampler):
    """One NUTS trajectory a sweep. The precision's noise is non-centred, since one observation says little of it."""

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[State, Tuning]:
        top = find_mode(problem, rough=True)
        size, (factor, inverse) = len(top.position), cholesky_and_inverse(top.information)
        noises = len(problem.noises)
        position = jax.random.uniform(key, (size + noises * (1 + len(problem.logit)),), factor.dtype, -2, 2)
        position = position.at[size : size + noises].set(position[size : size + noises] / 2 - 1.5)
        ones, step_size = jnp.ones_like(position), jnp.full_like(position[0], 0.3)
        averaging = averaging_from(step_size)
        tuning = Tuning(
            top.position, factor, inverse, ones, step_size, averaging, jnp.zeros_like(jnp.stack([ones] * 3))
        )
        return _state(position, problem, tuning, _ridge(problem)), tuning

    def step(self, key: PRNGKeyArray, state: State, problem: Problem, tuning: Tuning) -> tuple[State, Info]:
        ridge = _ridge(problem)

        def height(position: Array) -> Array:
            return log_density(_state(position, problem, tuning, ridge), problem)

        position = _position(state, problem, tuning)
        position, info = trajectory(key, height, position, tuning.step_size, tuning.variances)
        return _state(position, problem, tuning, ridge), info

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        # The scale of the shocks changes with σ, and counts may leave the precision a long tail: take shorter steps.
        skewed = bool(problem.noises) or not problem.scatters_as_beta
        averaging, step_size = averaged(tuning.averaging, info, 0.92 if skewed else 0.8, iteration == warmup - 1)
        position = _position(state, problem, tuning)
        ends = (jnp.array(_WINDOWS, position.dtype) * warmup).astype(int)
        sums = tuning.sums + (iteration > ends[0]) * jnp.stack([jnp.ones_like(position), position, position**2])

        count, total, squares = sums
        scatter = squares - total**2 / jnp.maximum(count, 1)
        variances = (scatter + _PRIOR_DRAWS * tuning.variances) / (count + _PRIOR_DRAWS)
        average = jnp.exp(averaging.log_step_size_avg)
        going = tuning._replace(step_size=step_size, averaging=averaging, sums=sums)
        renewed = going._replace(variances=variances, averaging=averaging_from(average), sums=0 * sums)
        # Otherwise the information is already the better scale.
        closing = (iteration == ends[1:]).any() & skewed
        return select(closing, renewed, going)

    def record(self, state: State, problem: Problem) -> dict[str, Array]:
        coefficients, own = problem.split(state.coordinates)
        draw = {"coefficients": matmul(problem.basis, coefficients)} | problem.observation.named(own)
        for side, (sd, noise) in effects(state, problem).items():
            draw |= {f"{side}_noise_sd": sd, f"{side}_noise": noise}
        return draw
