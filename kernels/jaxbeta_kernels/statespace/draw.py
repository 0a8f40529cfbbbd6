"""A joint draw of the states given the observations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import loops
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.statespace import augmented, kalman, start
from jaxbeta_kernels.statespace.kalman import Perturbation, Start, Step
from jaxbeta_kernels.statespace.system import Steps, System, unfold


class StateDraw(NamedTuple):
    """The states θ₀, …, θ_T, and the standardised ε and w₁, …, w_T that give rise to them."""

    states: Float[Array, "time+1 state"]
    initial: Float[Array, " initial"]
    shocks: Float[Array, "time shock"]


class Normals(NamedTuple):
    """A draw of ε, w and e from their prior."""

    initial: Float[Array, " initial"]
    shocks: Float[Array, "time shock"]
    noise: Float[Array, "time series"]


@loops.jit
def draw_states(key: PRNGKeyArray, system: System, observations: Float[Array, "time series"]) -> StateDraw:
    """A draw from the distribution that forward filtering, backward sampling draws from. NaN means missing.

    No covariance is factorised, so any may be singular.
    """
    steps = unfold(system, observations)
    flat, unravel = ravel_pytree(blank(steps))
    return condition(steps, unravel(jax.random.normal(key, flat.shape, flat.dtype)))[0]


def blank(steps: Steps) -> Normals:
    """Normals that are all zero."""
    values = steps.rows.values
    shapes = steps.start.factor.shape[1], (len(values), steps.describe(steps.rows).shock_factor.shape[-1]), values.shape
    return Normals(*(jnp.zeros(shape, values.dtype) for shape in shapes))


def condition(steps: Steps, normals: Normals) -> tuple[StateDraw, Float[Array, "time series"]]:
    """The draw given the data that is linear in these normals, and its u: its noise is √v e + v u.

    In float32, ε is drawn first, from its regression, and then the other states given θ₀.
    """
    prior, initial = steps.start, normals.initial
    if steps.separate_start:
        initial = start.draw(start.absorb(augmented.forward(steps).standardised), initial)
        prior = Start(prior.mean + matmul(prior.factor, initial), jnp.zeros_like(prior.factor))

    def describe(row: tuple[Step, Array, Array]) -> tuple[Step, Perturbation]:
        return steps.describe(row[0]), Perturbation(*row[1:], view=np.eye(len(prior.mean), dtype=prior.mean.dtype))

    rows = steps.rows, normals.shocks, jnp.sqrt(steps.rows.variance) * normals.noise
    drawn = kalman.draw(describe, prior, initial, rows, with_shocks=True)
    assert drawn.shocks is not None
    first = steps.start.mean + matmul(steps.start.factor, drawn.initial)
    return StateDraw(jnp.concatenate([first[None], drawn.viewed]), drawn.initial, drawn.shocks), drawn.pulls
