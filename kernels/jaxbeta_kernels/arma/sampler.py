"""BlackJAX's NUTS for the beta ARMA, started around the mode and scaled at first by the Laplace approximation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.arma.posterior import Position, Problem, information, log_density, parameters
from jaxbeta_kernels.arrays import cholesky_and_inverse, matmul
from jaxbeta_kernels.nuts import Info, averaged, averaging_from, trajectory
from jaxbeta_kernels.sampler import Sampler

# The shares of warm-up between which covariances are gathered, and the weight of the covariance before them, in draws
# for each parameter.
_WINDOWS = (0.05, 0.3, 0.8)
_PRIOR_DRAWS = 5
_ACCEPTANCE, _CAUTIOUS_ACCEPTANCE = 0.85, 0.98
_DOUBLINGS = 7  # The metric has the scales right, so a longer trajectory is one that is stuck.


class Tuning(NamedTuple):
    """NUTS moves inverse_root (position − mode), with unit masses."""

    root: Float[Array, "size size"]
    inverse_root: Float[Array, "size size"]
    step_size: Float[Array, ""]
    averaging: DualAveragingAdaptationState
    acceptance: Float[Array, ""]
    """The target of dual averaging, which rises with each divergence."""
    products: Float[Array, "size+1 size+1"]
    """The sum of the outer products of (1, what NUTS moves) in this window."""


class NoUTurn(Sampler):
    """One NUTS trajectory a sweep. The state is a position.

    Where AR and MA terms can stand in for each other, the posterior is a curved ridge that the information at the mode
    describes poorly. So warm-up corrects that metric by the covariance of the draws, and shortens the steps if
    trajectories diverge.
    """

    def init(self, key: PRNGKeyArray, problem: Problem) -> tuple[Position, Tuning]:
        mode = jnp.asarray(problem.start)
        size, step_size = len(mode), jnp.asarray(0.3, mode.dtype)
        factor, inverse = cholesky_and_inverse(information(mode, problem))
        # Past the edge of invertibility the errors explode, and a chain would never move: then start nearer the mode.
        offset = matmul(jax.random.uniform(key, (size,), mode.dtype, -2, 2), inverse)
        starts = mode + jnp.array([1, 0.3, 0.1, 0.01, 0], mode.dtype)[:, None] * offset
        heights = jax.vmap(log_density, (0, None))(starts, problem)
        products = jnp.zeros((size + 1, size + 1), mode.dtype)
        tuning = Tuning(
            inverse.T, factor.T, step_size, averaging_from(step_size), jnp.full_like(step_size, _ACCEPTANCE), products
        )
        return starts[jnp.argmax(heights > heights[-1] - 4 * size)], tuning

    def step(self, key: PRNGKeyArray, state: Position, problem: Problem, tuning: Tuning) -> tuple[Position, Info]:
        def position(white: Array) -> Array:
            return problem.start + matmul(tuning.root, white)

        white, ones = matmul(tuning.inverse_root, state - problem.start), jnp.ones_like(state)
        white, info = trajectory(
            key, lambda x: log_density(position(x), problem), white, tuning.step_size, ones, _DOUBLINGS
        )
        return position(white), info

    def adapt(
        self,
        tuning: Tuning,
        state: Position,
        info: Info,
        problem: Problem,
        iteration: Int[Array, ""],
        warmup: Int[Array, ""],
    ) -> Tuning:
        averaging, step_size = averaged(tuning.averaging, info, tuning.acceptance, iteration == warmup - 1)
        ends = (jnp.array(_WINDOWS, state.dtype) * warmup).astype(int)
        row = jnp.pad(matmul(tuning.inverse_root, state - problem.start), (1, 0), constant_values=1)
        products = tuning.products + (iteration > ends[0]) * jnp.outer(row, row)
        # Dual averaging also tries steps that are far too long, whose divergences say nothing.
        telling = (
            info.diverging & (iteration > ends[0]) & (tuning.step_size < 1.5 * jnp.exp(averaging.log_step_size_avg))
        )
        acceptance = tuning.acceptance + telling * (_CAUTIOUS_ACCEPTANCE - tuning.acceptance) / 2

        def renewed() -> Tuning:
            count, total, weight = products[0, 0], products[0, 1:], _PRIOR_DRAWS * len(state)
            scatter = products[1:, 1:] - jnp.outer(total, total) / jnp.maximum(count, 1)
            covariance = (scatter + weight * jnp.eye(len(state), dtype=state.dtype)) / (count + weight)
            factor, inverse = cholesky_and_inverse(covariance)
            roots = matmul(tuning.root, factor), matmul(inverse, tuning.inverse_root)
            average = jnp.exp(averaging.log_step_size_avg)
            return Tuning(*roots, average, averaging_from(average), acceptance, 0 * products)

        going = Tuning(tuning.root, tuning.inverse_root, step_size, averaging, acceptance, products)
        return jax.lax.cond((iteration == ends[1:]).any(), renewed, lambda: going)

    def record(self, state: Position, problem: Problem) -> dict[str, Array]:
        found = parameters(state, problem)
        parts = problem.parts(found)
        lags = {"ar_coefficients": parts.ar, "ma_coefficients": parts.ma}
        draw = {"mean_coefficients": found[: 1 + len(parts.slopes)]} | {k: v for k, v in lags.items() if len(v)}
        return draw | {"precision": jnp.exp(parts.log_precision)}
