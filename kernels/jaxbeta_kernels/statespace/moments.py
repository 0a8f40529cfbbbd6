"""Filtered and smoothed means and covariances.

Both are found given θ₀, whose own uncertainty is then added as a square. A vague prior therefore costs no accuracy.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels import loops
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace import augmented, kalman, start
from jaxbeta_kernels.statespace.augmented import Means
from jaxbeta_kernels.statespace.kalman import Gains, Square, Step
from jaxbeta_kernels.statespace.likelihood import log_constants
from jaxbeta_kernels.statespace.system import System, unfold
from jaxbeta_kernels.statespace.transition import apply


class Filtered(NamedTuple):
    """The moments of θₜ given y₁, …, yₜ, and the log density of those observations, for t = 1, …, T."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    log_likelihood: Float[Array, " time"]


class Smoothed(NamedTuple):
    """The moments of θ₀, …, θ_T given all the observations."""

    mean: Float[Array, "time+1 state"]
    covariance: Float[Array, "time+1 state state"]


def _marginal(root: start.Root, mean: Means, covariance: Square) -> tuple[Array, Square]:
    """Integrate ε out of a mean that is affine in it."""
    spread = start.spread(root, mean[:, :-1])
    covariance += matmul(spread, spread.T)
    # A second solve could run beside the first, and two large batches of them hang JAX on a CPU of two cores.
    return mean[:, -1] - matmul(spread, root[:-1, -1]), (covariance + covariance.T) / 2


@loops.jit
def kalman_filter(system: System, observations: Float[Array, "time series"]) -> Filtered:
    """The Kalman filter. NaN means missing, so rows of NaN at the end give forecasts of the state."""
    steps = unfold(system, observations)
    found = augmented.forward(steps, with_moments=True)
    prior = jnp.eye(found.errors.shape[-1], dtype=found.errors.dtype)
    _, roots = jax.lax.scan(lambda root, errors: (start.absorb(errors, root),) * 2, prior, found.standardised)
    constants = log_constants(steps, found.gains.precision).sum(1).cumsum()
    log_likelihood = constants - jax.vmap(start.deviance)(roots) / 2
    return Filtered(*jax.vmap(_marginal)(roots, found.means, found.covariances), log_likelihood)


def _informed(step: Step, gains: Gains, information: Square) -> Square:
    """N before the step's values, from N after them: (I − k F)′ N (I − k F) + F′F / f for each, the last first."""

    def take(information: Square, series: tuple[Array, ...]) -> tuple[Square, None]:
        row, gain, precision = series
        half = information - jnp.outer(row, matmul(gain, information))
        return kalman.symmetric(half + jnp.outer(precision * row - matmul(half, gain), row)), None

    return kalman.by_series(take, information, (step.loading, *gains), reverse=True)[0]


@loops.jit
def smooth(system: System, observations: Float[Array, "time series"]) -> Smoothed:
    """The fixed-interval smoother, which inverts no covariance.

    A filtered mean a and covariance P become a + P r and P − P N P, where the score r is the slope of the later values'
    log likelihood in a, and the information N is its curvature (Durbin and Koopman 2012, section 4.4).
    """
    steps = unfold(system, observations)
    found = augmented.forward(steps, with_moments=True)

    def retreat(carry: tuple[Means, Array], given: tuple[Step, Gains, Array]) -> tuple[tuple[Means, Array], tuple]:
        (scores, triangle), (row, gains, errors) = carry, given
        step = steps.describe(row)
        smoothed = jax.vmap(functools.partial(kalman.smoothed, step, gains.gain), 1, 1)
        scores, _ = smoothed(gains.precision[:, None] * errors, scores)
        information = _informed(step, gains, kalman.unpacked(triangle))
        back = step.transition.T
        return (apply(back, scores), kalman.packed(apply(back, apply(back, information), axis=1))), carry

    first = augmented.first_means(steps)
    last = jnp.zeros_like(first), jnp.zeros_like(steps.start.triangle)
    _, (scores, triangles) = lane_scan(retreat, last, (steps.rows, found.gains, found.errors), reverse=True)

    filtered = found.covariances
    means = jnp.concatenate([first[None], found.means + matmul(filtered, scores)])
    covariances = filtered - matmul(matmul(filtered, jax.vmap(kalman.unpacked)(triangles)), filtered)
    covariances = jnp.pad(covariances, ((1, 0), (0, 0), (0, 0)))
    return Smoothed(*jax.vmap(_marginal, (None, 0, 0))(start.absorb(found.standardised), means, covariances))
