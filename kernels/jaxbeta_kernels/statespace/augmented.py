"""De Jong's augmented filter, which runs given θ₀ and carries its mean as an affine function of the start's ε.

ε is then the coefficient of a regression, which `start` solves, and its prior never enters a covariance. Each mean and
each error has a last axis of *columns*: the coefficients of ε, and then the constant.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace import kalman
from jaxbeta_kernels.statespace.kalman import Gains, Step
from jaxbeta_kernels.statespace.system import Steps
from jaxbeta_kernels.statespace.transition import apply

Means = Float[Array, "state column"]


class Forward(NamedTuple):
    """What the filter finds at each time. The moments, if asked for, are those given θ₀ and the values so far."""

    gains: Gains
    errors: Float[Array, "time series column"]
    means: Float[Any, "time state column"]
    covariances: Float[Any, "time state state"]

    @property
    def standardised(self) -> Float[Array, "time series column"]:
        """The errors in units of their standard deviations, and 0 where the value is missing."""
        missing = self.gains.precision == 0
        size = jnp.abs(jnp.where(missing, 1, self.gains.precision))  # The root has no derivative at 0.
        return self.errors * jnp.where(missing, 0, jnp.sqrt(size))[..., None]


def first_means(steps: Steps) -> Means:
    """θ₀, which is m + S ε."""
    return jnp.column_stack([steps.start.factor, steps.start.mean])


def forward(steps: Steps, *, with_moments: bool = False, separate_start: bool = True) -> Forward:
    """The filter over all times. Without `separate_start` it is the ordinary one, whose only column is the constant."""

    def advance(carry: tuple[Means, Array], row: Step) -> tuple[tuple[Means, Array], Forward]:
        means, triangle = carry
        step = steps.describe(row)
        covariance, gains = kalman.conditioned(step, kalman.predicted(step, kalman.unpacked(triangle)))
        values = jnp.pad(step.values[:, None], ((0, 0), (means.shape[1] - 1, 0)))
        update = jax.vmap(functools.partial(kalman.updated, step, gains), 1, 1)
        means, errors = update(apply(step.transition, means), values)
        moments = (means, covariance) if with_moments else (None, None)
        return (means, kalman.packed(covariance)), Forward(gains, errors, *moments)

    if separate_start:
        first = first_means(steps), jnp.zeros_like(steps.start.triangle)
    else:
        first = steps.start.mean[:, None], steps.start.triangle
    return lane_scan(advance, first, steps.rows)[1]
