"""A metric for the parameters whose size is linear in the series, learnt from draws and their gradients.

Each series has a dense block. One more block holds the shared parameters together with a shift of all the series at
once, which is how a pooled factor or a common season moves them. A block's inverse mass is the geometric mean of the
draws' covariance and the inverse of the gradients' covariance. That minimises the Fisher divergence from a standard
normal, as nutpie does, and for a normal posterior it is exact after as many draws as dimensions.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxbeta_kernels.arrays import cholesky_and_inverse

Shared = Float[Array, " shared"]
BySeries = Float[Array, "series own"]
Square = Float[Array, "*batch size size"]

_SHRINKAGE = 0.5  # Toward the diagonal, times the size of a block over the number of draws.
_MEAN_ROUNDS = 5  # Each doubles the digits, once the diagonals have been scaled out.


class Blocks(NamedTuple):
    """Something for each block of the metric."""

    panel: Float[Array, "shared+own ..."]
    series: Float[Array, "series own ..."]


def _times(matrix: Square, vector: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
    return (matrix * vector[..., None, :]).sum(-1)


def velocity(factors: Blocks, momentum: Blocks) -> tuple[Shared, BySeries]:
    """How the parameters move. The blocks overlap, so the momentum has more elements than they do."""
    panel, series = jax.tree.map(_times, factors, momentum)
    shared, shift = jnp.split(panel, [len(panel) - series.shape[1]])
    return shared, series + shift


def gathered(shared: Shared, series: BySeries) -> Blocks:
    """A gradient, by block."""
    return Blocks(jnp.concatenate([shared, series.sum(0)]), series)


def force(factors: Blocks, shared: Shared, series: BySeries) -> Blocks:
    """How a gradient changes the momentum: the transpose of `velocity`."""
    return jax.tree.map(lambda factor, x: (factor * x[..., None]).sum(-2), factors, gathered(shared, series))


def located(factors: Blocks, shared: Shared, series: BySeries) -> Blocks:
    """A draw, by block. The series' shift is their mean, weighted by how well each is known."""
    precisions = 1 / (factors.series**2).sum(-1)
    return Blocks(jnp.concatenate([shared, (precisions * series).sum(0) / precisions.sum(0)]), series)


class Moments(NamedTuple):
    """A running mean and covariance for each vector of a pytree, such as `Blocks`."""

    mean: PyTree
    covariance: PyTree

    @classmethod
    def about(cls, mean: PyTree, variance: float) -> Self:
        def spherical(x: Array) -> Square:
            return jnp.eye(x.shape[-1], dtype=x.dtype) * jnp.full_like(x, variance)[..., None]

        return cls(mean, jax.tree.map(spherical, mean))

    def after(self, draw: PyTree, rate: Float[Array, ""]) -> "Moments":
        """With one more draw, which has the weight `rate`."""
        change = jax.tree.map(jnp.subtract, draw, self.mean)
        mean = jax.tree.map(lambda mean, x: mean + rate * x, self.mean, change)
        covariance = jax.tree.map(lambda old, x: (1 - rate) * (old + rate * outer(x)), self.covariance, change)
        return Moments(mean, covariance)


def outer(x: Float[Array, "*batch size"]) -> Square:
    return x[..., None] * x[..., None, :]


def diagonal(matrix: Square) -> Float[Array, "*batch size"]:
    return (matrix * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)).sum(-1)


def factor(of_draws: Square, of_gradients: Square, draws: Float[Array, ""]) -> Square:
    """The Cholesky factor of a block's inverse mass, from two covariances that rest on so many draws.

    The geometric mean of A and B⁻¹ is the limit of A ← (A + B⁻¹) / 2, B ← (B + A⁻¹) / 2 (Denman and Beavers 1976).
    """
    size = of_draws.shape[-1]
    scale = (diagonal(of_draws) / diagonal(of_gradients)) ** 0.25
    pair = jnp.stack([of_draws / outer(scale), of_gradients * outer(scale)])
    shrinkage = _SHRINKAGE * size / draws
    pair += shrinkage * diagonal(pair)[..., None] * jnp.eye(size, dtype=scale.dtype)

    def closer(pair: Square, _: None) -> tuple[Square, Square]:
        lower, inverse = cholesky_and_inverse(pair)
        inverses = (inverse[..., None] * inverse[..., None, :]).sum(-3)
        return (pair + inverses[::-1]) / 2, lower[0]

    return scale[..., None] * jax.lax.scan(closer, pair, length=_MEAN_ROUNDS + 1)[1][-1]
