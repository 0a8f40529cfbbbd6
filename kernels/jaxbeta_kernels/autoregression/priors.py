"""Priors on the simplex, up to a constant for each order.

A point of the simplex is a vector of *shares* that sum to one: one for the intercept, one for each lag (zero beyond
the order), and the slack. Tables have a row for each order from 1 on, and a column for the intercept and each lag.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels.arrays import matmul

Shares = Float[Array, " share"]
Order = Int[Array, ""]


def in_use(order: Order | int, size: int) -> Bool[Array, " share"]:
    """Which of `size` shares an order has."""
    position = jnp.arange(size)
    return (position <= order) | (position == size - 1)


def _gram(rows: Float[Array, "row share"], weights: Float[Array, " row"]) -> Float[Array, "share share"]:
    return matmul(rows.T * weights, rows)


class Prior(eqx.Module):
    """A density of the shares of each order."""

    @abc.abstractmethod
    def log_density(self, order: Order, shares: Shares, precision: Float[Array, ""]) -> Float[Array, ""]:
        """The log density inside the simplex."""

    @abc.abstractmethod
    def curvature(self, order: Order, shares: Shares, precision: Float[Array, ""]) -> Float[Array, "share share"]:
        """A positive stand-in for minus the Hessian of `log_density` + Σ log shares, in relative changes."""

    def weights(self, shares: Shares) -> Shares:
        """The coefficients α₀, α₁, … and the slack 1 − Σα that the shares stand for."""
        return shares


class NormalPrior(Prior):
    """Independent normals, times exp(−repulsion / (ζ² α₀ (1 − Σα))). No repulsion is the truncated normal."""

    mean: Float[Array, "order coefficient"]
    variance: Float[Array, " coefficient"]
    repulsion: Float[Array, ""]

    def _penalty(self, shares: Shares, precision: Array) -> Array:
        return self.repulsion / (precision * shares[0]) / (precision * shares[-1])

    def log_density(self, order: Order, shares: Shares, precision: Array) -> Array:
        squares = (shares[:-1] - self.mean[order - 1]) ** 2 / self.variance
        return -0.5 * jnp.sum(squares, where=in_use(order, len(shares))[:-1]) - self._penalty(shares, precision)

    def curvature(self, order: Order, shares: Shares, precision: Array) -> Array:
        position = jnp.arange(len(shares))
        ends = ((position == 0) | (position == len(shares) - 1)).astype(shares.dtype)
        own = 1 + jnp.pad(shares[:-1] ** 2 / self.variance, (0, 1))
        return jnp.diag(own) + self._penalty(shares, precision) * (jnp.diag(ends) + jnp.outer(ends, ends))


class StickPrior(Prior):
    """Each coefficient takes a Beta(a, b) fraction of what those before it have left."""

    a: Float[Array, "order coefficient"]
    b: Float[Array, "order coefficient"]

    def log_density(self, order: Order, shares: Shares, precision: Array) -> Array:
        used, a, b = in_use(order, len(shares))[:-1], self.a[order - 1], self.b[order - 1]
        log_left = jnp.log(jax.lax.cumsum(shares, reverse=True))
        taken = jnp.log(jnp.where(used, shares[:-1], 1))
        return jnp.sum((a - 1) * taken + (b - 1) * log_left[1:] - (a + b - 1) * log_left[:-1], where=used)

    def curvature(self, order: Order, shares: Shares, precision: Array) -> Array:
        """That of the fractions' logits, in which the density is concave."""
        size, left = len(shares), jax.lax.cumsum(shares, reverse=True)
        slopes = jnp.eye(size - 1, size, dtype=shares.dtype) - jnp.triu(shares / left[1:, None], 1)
        fraction = shares[:-1] / left[:-1]
        return _gram(slopes, (self.a + self.b)[order - 1] * fraction * (left[1:] / left[:-1]))


class RootPrior(Prior):
    """Real reciprocal roots λ with (1 + λ) / 2 ~ Beta(a, b), and a uniform stationary mean m.

    Every coefficient is positive just when one root ρ is positive and the others, −r₁ < −r₂ < …, have Σr < ρ. That
    set is itself a simplex, and its shares are m (1 − ρ), ρ − Σr, i (rᵢ − rᵢ₊₁) for each i, and (1 − m)(1 − ρ).
    """

    a: Float[Array, ""]
    b: Float[Array, ""]

    @staticmethod
    def _distances(shares: Shares) -> tuple[Float[Array, " root"], Float[Array, " root"]]:
        """1 + λ and 1 − λ for each root, the positive one first."""
        sizes, gap = _negative_roots(shares), (shares[0] + shares[-1])[None]
        return jnp.concatenate([2 - gap, 1 - sizes]), jnp.concatenate([gap, 1 + sizes])

    def log_density(self, order: Order, shares: Shares, precision: Array) -> Array:
        above, below = self._distances(shares)
        return jnp.sum((self.a - 1) * jnp.log(above) + (self.b - 1) * jnp.log(below)) - jnp.log(below[0])

    def curvature(self, order: Order, shares: Shares, precision: Array) -> Array:
        above, below = self._distances(shares)
        slopes = jax.jacfwd(self._distances)(shares)[0] * shares
        weights = jnp.maximum(self.a - 1, 0) / above**2 + jnp.maximum(self.b - 1, 0) / below**2
        return jnp.eye(len(shares), dtype=shares.dtype) + _gram(slopes, weights)

    def weights(self, shares: Shares) -> Shares:
        first_order = jnp.where(jnp.arange(len(shares)) == 1, shares[1:-1].sum(), shares * in_use(0, len(shares)))
        return jax.lax.scan(lambda w, size: (with_root(w, size), None), first_order, _negative_roots(shares))[0]


def _negative_roots(shares: Shares) -> Float[Array, " root"]:
    """The sizes r₁ > r₂ > … that the shares of a `RootPrior` stand for."""
    steps = shares[2:-1]
    return jax.lax.cumsum(steps / jnp.arange(1, len(steps) + 1, dtype=shares.dtype), reverse=True)


def with_root(weights: Shares, size: Float[Array, ""]) -> Shares:
    """The weights after the lag polynomial is multiplied by 1 + size L, at the same stationary mean."""
    lags = jnp.concatenate([-jnp.ones(1, weights.dtype), weights[1:-2]])
    return weights + size * jnp.concatenate([weights[:1], lags, weights[-1:]])
