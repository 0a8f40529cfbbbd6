"""The Kalman filter's step, the smoother's step, and the draw of the states that they give.

With θₜ = G θₜ₋₁ + L wₜ and yₜ = F θₜ + √v eₜ, the filter takes the elements of yₜ one at a time, so it inverts no
matrix. The smoother carries the *score* r, the slope of the later data's log likelihood in the state's mean. Both are
as in Durbin and Koopman (2012), sections 4.5 and 6.4.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace.transition import Sparse, apply

Vector = Float[Array, " state"]
Square = Float[Array, "state state"]

MOST_UNROLLED = 16
"""The most series that a step is written out for. More of them have a loop of their own, which compiles sooner."""


class Step(NamedTuple):
    """A system at one time, with its data. `observed` is 1 or 0, and a missing value must still be finite."""

    transition: Sparse | Square
    shock_factor: Float[Array, "state shock"]
    loading: Float[Array, "series state"]
    variance: Float[Array, " series"]
    observed: Float[Array, " series"]
    values: Float[Array, " series"]


class Gains(NamedTuple):
    """How each value of one time moves the mean, and the inverse variance of its error, which is 0 if it is missing."""

    gain: Float[Array, "series state"]
    precision: Float[Array, " series"]


def packed(covariance: Square) -> Float[Array, " entry"]:
    """The lower triangle. A loop that carries only this never computes the upper one."""
    return covariance[np.tril_indices(len(covariance))]


def unpacked(triangle: Float[Array, " entry"]) -> Square:
    """The inverse of `packed`."""
    rows, columns = np.indices((math.isqrt(2 * len(triangle)),) * 2)
    longer = np.maximum(rows, columns)
    return triangle[longer * (longer + 1) // 2 + np.minimum(rows, columns)]


def symmetric(covariance: Square) -> Square:
    """With its lower triangle mirrored. No value damps an asymmetry, so rounding's would grow with the powers of G."""
    return jnp.where(np.tri(len(covariance), dtype=bool), covariance, covariance.T)


def by_series(
    take: Callable[[PyTree, tuple], tuple[PyTree, PyTree]], carry: PyTree, rows: tuple, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """A scan over the values of one time."""
    if len(rows[0]) > MOST_UNROLLED:
        return lane_scan(take, carry, rows, reverse)
    order = slice(None, None, -1 if reverse else 1)
    found = []
    for row in list(zip(*map(jnp.unstack, rows), strict=True))[order]:
        carry, result = take(carry, row)
        found.append(result)
    return carry, jax.tree.map(lambda *results: jnp.stack(results), *found[order])


def predicted(step: Step, covariance: Square) -> Square:
    """G P G′ + L L′."""
    moved = apply(step.transition, apply(step.transition, covariance), axis=1)
    return symmetric(moved + matmul(step.shock_factor, step.shock_factor.T))


def conditioned(step: Step, covariance: Square) -> tuple[Square, Gains]:
    """The covariance given the step's values: P − k k′ / f for each, where k = P F′ and f = F k + v."""

    def take(covariance: Square, series: tuple[Array, ...]) -> tuple[Square, Gains]:
        row, variance, observed = series
        cross = matmul(covariance, row)
        precision = observed / (matmul(row, cross) + variance)
        gain = precision * cross
        return symmetric(covariance - jnp.outer(gain, cross)), Gains(gain, precision)

    return by_series(take, covariance, (step.loading, step.variance, step.observed))


def updated(step: Step, gains: Gains, mean: Vector, values: Array) -> tuple[Vector, Float[Array, " series"]]:
    """The mean given some values, and the error in the prediction of each from all before it."""

    def take(mean: Vector, series: tuple[Array, ...]) -> tuple[Vector, Array]:
        row, gain, value = series
        error = value - matmul(row, mean)
        return mean + gain * error, error

    return by_series(take, mean, (step.loading, gains.gain, values))


def log_density(step: Step, gains: Gains, errors: Float[Array, " series"]) -> Float[Array, ""]:
    """Of the step's values given the earlier ones, less the terms in 2π."""
    return 0.5 * (jnp.log(gains.precision + (1 - step.observed)) - gains.precision * errors**2).sum()


def smoothed(step: Step, gain: Array, scaled_errors: Array, score: Vector) -> tuple[Vector, Float[Array, " series"]]:
    """The score before the step's values, from that after them; and u, for which v u is each value's smoothed noise.

    Args:
        step: The system.
        gain: That of each value.
        scaled_errors: Each error of prediction times its precision.
        score: Of the filtered state.
    """

    def take(score: Vector, series: tuple[Array, ...]) -> tuple[Vector, Array]:
        row, own_gain, error = series
        pull = error - matmul(own_gain, score)
        return score + row * pull, pull

    return by_series(take, score, (step.loading, gain, scaled_errors), reverse=True)


class Start(NamedTuple):
    """θ₀ = mean + factor ε."""

    mean: Vector
    factor: Float[Array, "state initial"]

    @property
    def triangle(self) -> Float[Array, " entry"]:
        return packed(matmul(self.factor, self.factor.T))


class Innovations(NamedTuple):
    """The errors of prediction, their precisions, and the log likelihood less its terms in 2π."""

    errors: Float[Array, "time series"]
    precisions: Float[Array, "time series"]
    log_likelihood: Float[Array, ""]


def innovations(describe: Callable[[PyTree], Step], start: Start, rows: PyTree) -> Innovations:
    """The filter over all times. `describe` gives the system from one of the `rows`, inside the loop."""

    def forward(carry: tuple[Array, ...], row: PyTree) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        mean, triangle, total = carry
        step = describe(row)
        covariance, gains = conditioned(step, predicted(step, unpacked(triangle)))
        mean, errors = updated(step, gains, apply(step.transition, mean), step.values)
        return (mean, packed(covariance), total + log_density(step, gains, errors)), (errors, gains.precision)

    first = start.mean, start.triangle, jnp.zeros((), start.mean.dtype)
    last, (errors, precisions) = lane_scan(forward, first, rows)
    return Innovations(errors, precisions, last[2])


class Perturbation(NamedTuple):
    """One time's part of a draw from the prior, and the combinations of the states that are wanted."""

    shocks: Float[Array, " shock"]
    """Standard normal."""
    noise: Float[Array, " series"]
    """Normal, with the step's variances."""
    view: Float[Any, "wanted state"]


class Drawn(NamedTuple):
    """A draw given the data.

    Attributes:
        viewed: The combinations of its states that were wanted.
        pulls: u. The draw's noise is the perturbation's plus v u.
        shocks: Its w, if they were asked for.
        initial: Its ε.
        log_likelihood: Of the data, less its terms in 2π.
    """

    viewed: Float[Array, "time wanted"]
    pulls: Float[Array, "time series"]
    shocks: Float[Array, "time shock"] | None
    initial: Float[Array, " initial"]
    log_likelihood: Float[Array, ""]


def draw(
    describe: Callable[[PyTree], tuple[Step, Perturbation]],
    start: Start,
    initial: Float[Array, " initial"],
    rows: PyTree,
    with_shocks: bool = False,
) -> Drawn:
    """The states given the data, as a linear function of a draw from the prior (Durbin and Koopman 2002).

    The draw's shocks are added to the filter's mean and its noise is taken from the data. What the smoother then gives
    has the distribution of the states given the data, and no covariance is ever factorised.

    Args:
        describe: The system and the perturbation, from one of the `rows`. It runs inside the loops.
        start: The prior of θ₀.
        initial: Standard normal.
        rows: Arrays whose first axis is time.
        with_shocks: Whether to return the shocks.
    """

    def forward(carry: tuple[Array, ...], row: PyTree) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        mean, drawn, triangle, total = carry
        step, (shocks, noise, view) = describe(row)
        covariance, gains = conditioned(step, predicted(step, unpacked(triangle)))
        mean, errors = updated(step, gains, apply(step.transition, mean), step.values)
        total += log_density(step, gains, errors)
        drawn = apply(step.transition, drawn) + matmul(step.shock_factor, shocks)
        drawn, errors = updated(step, gains, drawn, step.values - noise)
        kept = gains.gain, gains.precision * errors, matmul(view, drawn), matmul(view, covariance)
        return (mean, drawn, packed(covariance), total), kept

    def backward(score: Vector, given: tuple[PyTree, tuple[Array, ...]]) -> tuple[Vector, tuple[Array | None, ...]]:
        row, (gain, scaled_errors, viewed, viewed_covariance) = given
        step, perturbation = describe(row)
        viewed += matmul(viewed_covariance, score)
        score, pulls = smoothed(step, gain, scaled_errors, score)
        shocks = perturbation.shocks + matmul(score, step.shock_factor) if with_shocks else None
        return apply(step.transition.T, score), (viewed, pulls, shocks)

    first = start.mean, start.mean + matmul(start.factor, initial), start.triangle, jnp.zeros((), start.mean.dtype)
    last, kept = lane_scan(forward, first, rows)
    score, (viewed, pulls, shocks) = lane_scan(backward, jnp.zeros_like(start.mean), (rows, kept), reverse=True)
    return Drawn(viewed, pulls, shocks, initial + matmul(score, start.factor), last[3])
