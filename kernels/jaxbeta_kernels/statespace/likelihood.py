"""The likelihood with the states integrated out, and its slope in the values."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels import loops
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace import augmented, kalman, start
from jaxbeta_kernels.statespace.kalman import Step, Vector
from jaxbeta_kernels.statespace.system import Steps, System, unfold
from jaxbeta_kernels.statespace.transition import apply

Panel = Float[Array, "time series"]


@loops.jit
def log_likelihood(system: System, observations: Panel) -> Float[Array, ""]:
    """log p(y), differentiable in every part of the system. NaN means missing."""
    steps = unfold(system, observations)
    if steps.separate_start:
        found = augmented.forward(steps)
        return log_constants(steps, found.gains.precision).sum() - start.deviance(start.absorb(found.standardised)) / 2
    filtered = kalman.innovations(steps.describe, steps.start, steps.rows)
    return filtered.log_likelihood - steps.rows.observed.sum() * math.log(2 * math.pi) / 2


def log_constants(steps: Steps, precisions: Panel) -> Panel:
    """The log of the constant in each value's normal density, given the values before it."""
    return jnp.log(jnp.where(steps.rows.observed == 1, precisions / (2 * math.pi), 1)) / 2


@loops.jit
def pulls(system: System, observations: Panel) -> Panel:
    """u = Var(y)⁻¹ (y − E y), which is 0 where a value is missing. The smoothed signal is y − v u.

    Some noise variances v may be negative, as in a Newton step on a log likelihood that is not concave at every site.
    """
    steps = unfold(system, observations)
    gains, errors, *_ = augmented.forward(steps, separate_start=steps.separate_start)
    if steps.separate_start:
        initial = start.signed_mean(errors, gains.precision)
        errors = matmul(errors[..., :-1], initial[:, None]) + errors[..., -1:]

    def retreat(score: Vector, given: tuple[Step, Array, Array]) -> tuple[Vector, Array]:
        row, gain, scaled_errors = given
        step = steps.describe(row)
        score, pull = kalman.smoothed(step, gain, scaled_errors, score)
        return apply(step.transition.T, score), pull

    rows = steps.rows, gains.gain, gains.precision * errors[..., 0]
    return lane_scan(retreat, jnp.zeros_like(steps.start.mean), rows, reverse=True)[1]
