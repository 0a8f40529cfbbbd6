"""A proposal that follows a normal distribution cut off by the faces of the simplex.

Coordinates are drawn one at a time, the precision first. Each takes the normal's conditional distribution, with its
own face as a true cut in place of the barrier that stood for it in Newton's method. A logistic distribution stands
in for the cut normal: it has heavier tails, and a closed form however far the cut is from the mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import softplus
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels.autoregression.posterior import State
from jaxbeta_kernels.autoregression.priors import Order, in_use
from jaxbeta_kernels.loops import elementwise, lane_scan

Noise = Float[Array, " coordinate"]
"""Standard logistic variables, one for each share and one for the precision."""


class CutLogistic(NamedTuple):
    """A logistic distribution on x > 0, as the map x = softplus(noise + shift) / rate."""

    rate: Float[Array, "..."]
    shift: Float[Array, "..."]

    @classmethod
    def near(cls, slope: Float[Array, "..."], curvature: Float[Array, "..."]) -> "CutLogistic":
        """The one close to the density exp(slope x − curvature x² / 2), from a normal to an exponential."""
        rate = jnp.sqrt(3 * curvature + jnp.minimum(slope, 0) ** 2)
        return cls(rate, softplus(rate * slope / curvature))

    def draw(self, noise: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value of x at this noise."""
        return softplus(noise + self.shift) / self.rate

    def locate(self, x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The noise that gives x, and the log of its derivative in x."""
        log_mass = jnp.log(-jnp.expm1(-self.rate * x))
        return self.rate * x - self.shift + log_mass, jnp.log(self.rate) - log_mass


def log_logistic(noise: Float[Array, "..."]) -> Float[Array, "..."]:
    """The standard logistic log density."""
    return -jnp.abs(noise) - 2 * jnp.log1p(jnp.exp(-jnp.abs(noise)))


def free_coordinates(order: Order, pivot: Int[Array, ""], size: int) -> Bool[Array, " coordinate"]:
    """The precision, and the shares of an order but for the pivot, which is one less the others."""
    return jnp.append(in_use(order, size - 1), True) & (jnp.arange(size) != pivot)


class Proposal(NamedTuple):
    """The proposal of one order. Its coordinates are the shares and the precision, as multiples of the centre's."""

    order: Order
    centre: Float[Array, " coordinate"]
    factor: Float[Array, "coordinate coordinate"]
    """The lower Cholesky factor of the information, barrier included."""

    @property
    def free(self) -> Bool[Array, " coordinate"]:
        """Which coordinates are drawn."""
        return free_coordinates(self.order, jnp.argmax(self.centre[:-1]), len(self.centre))

    def draw(self, noise: Noise) -> State:
        """The state at this noise. Its largest share may be negative."""
        size, free = len(noise), self.free

        def draw_one(changes: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
            column, diagonal, own_noise, place = given
            multiple = _conditional(diagonal, jnp.sum(column * changes)).draw(own_noise)
            return jnp.where(place > 0, multiple - 1, changes), multiple

        rows = self.factor.T, jnp.diagonal(self.factor), noise, jnp.diag(free).astype(noise.dtype)
        multiples = lane_scan(draw_one, jnp.zeros_like(noise), rows, reverse=True)[1]
        point = jnp.where(free, self.centre * multiples, 0)
        pivot = in_use(self.order, size - 1) & ~free[:-1]
        return State(self.order, jnp.where(pivot, 1 - point[:-1].sum(), point[:-1]), point[-1])

    def locate(self, state: State) -> tuple[Noise, Float[Array, ""], Float[Array, ""]]:
        """The noise that gives `state`, the log density of that noise, and the log Jacobian from state to noise."""
        free = self.free
        centre = jnp.where(free, self.centre, 1)
        multiple = jnp.where(free, jnp.append(state.shares, state.precision) / centre, 1)
        pull = jnp.sum(jnp.tril(self.factor, -1) * (multiple - 1)[:, None], axis=0)

        def locate_one(diagonal: Array, pull: Array, multiple: Array, centre: Array) -> tuple[Array, Array, Array]:
            noise, log_slope = _conditional(diagonal, pull).locate(multiple)
            return noise, log_logistic(noise), log_slope - jnp.log(centre)

        noise, densities, slopes = elementwise(locate_one, jnp.diagonal(self.factor), pull, multiple, centre)
        return noise, jnp.sum(densities, where=free), jnp.sum(slopes, where=free)


def _conditional(diagonal: Array, pull: Array) -> CutLogistic:
    """A coordinate's normal, of mean 1 − pull / diagonal and precision diagonal², less the barrier 2x − x² / 2."""
    curvature = jnp.maximum(diagonal * diagonal - 1, 1e-3)
    return CutLogistic.near(curvature - 1 - diagonal * pull, curvature)
