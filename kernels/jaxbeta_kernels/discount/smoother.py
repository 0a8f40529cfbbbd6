"""The retrospective moments of the states, by linear Bayes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul, sandwich
from jaxbeta_kernels.discount.filter import Step
from jaxbeta_kernels.discount.system import Moments, System
from jaxbeta_kernels.statespace.transition import apply


def _solve_semidefinite(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """One solution of matrix X = right, by Gauss–Jordan elimination. A state that the earlier ones fix gets zero."""
    size = len(matrix)
    floor = 8 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)

    def eliminate(index: Array, table: Array) -> Array:
        pivot = table[index, index]
        free = pivot > floor[index]
        row = jnp.where(free, table[index] / jnp.where(free, pivot, 1), 0)
        return jnp.where(jnp.arange(size)[:, None] == index, row, table - table[:, index, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]


class Hindsight(NamedTuple):
    """What the later values say of the next time: its smoothed moments less its prior ones, and its R."""

    change: Moments
    covariance: Float[Any, "state state"]


def smooth_back(system: System, priors: Moments, posteriors: Moments, later: Hindsight) -> tuple[Hindsight, Moments]:
    """With B = C G′ R⁻¹, going backwards: mˢ = m + B (mˢ₊ − a₊) and Cˢ = C + B (Cˢ₊ − R₊) B′. R may be singular."""

    def back(later: Hindsight, step: tuple[Moments, Moments]) -> tuple[Hindsight, Moments]:
        prior, (mean, covariance) = step
        gain = _solve_semidefinite(later.covariance, apply(system.transition, covariance)).T
        covariance = covariance + sandwich(gain, later.change.covariance)
        smoothed = Moments(mean + matmul(gain, later.change.mean), covariance)
        return Hindsight(jax.tree.map(jnp.subtract, smoothed, prior), prior.covariance), smoothed

    return jax.lax.scan(back, later, (priors, posteriors), reverse=True)


def smooth(system: System, steps: Step) -> Moments:
    """The moments of the states at each time, given all the values of a run."""
    zeros = jnp.zeros_like(system.initial_covariance)
    last = Hindsight(Moments(jnp.zeros_like(system.initial_mean), zeros), zeros)
    return smooth_back(system, steps.prior, steps.posterior, last)[1]
