"""Priors on the covariance of a block of shocks, as densities of unconstrained *scales*.

A block's shocks are L ε, with ε standard normal and L a lower-triangular function of the scales.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Scales = Float[Array, " scale"]
Square = Float[Array, "shock shock"]

_TRIALS = 16


def lower_solve(factor: Square, vectors: Float[Array, "*batch shock"]) -> Float[Array, "*batch shock"]:
    """L⁻¹ x for a small L, unrolled. A zero on the diagonal, for a shock that never occurs, counts as one."""
    solved: list[Array] = []
    for row in range(len(factor)):
        rest = vectors[..., row] - sum(factor[row, column] * x for column, x in enumerate(solved))
        solved.append(rest / jnp.where(factor[row, row] == 0, 1, factor[row, row]))
    return jnp.stack(solved, axis=-1)


def gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Gamma draws by Marsaglia and Tsang's rejection method, with all its trials made at once and so with no loop.

    Each fails less than one time in twenty, so all of them fail with a chance of under 10⁻²⁰.
    """
    normals = jax.random.normal(key, (3, _TRIALS + 1, *shape.shape), shape.dtype)
    x, log_uniforms = normals[0, 1:], -0.5 * (normals[1] ** 2 + normals[2] ** 2)
    d = shape + 2 / 3  # The method runs at shape + 1; a uniform to the power 1 / shape brings it back.
    t = x * jax.lax.rsqrt(9 * d)
    accept = log_uniforms[1:] < 3 * d * (jnp.log1p(t) - t + t * t / 2 - t**3 / 3)
    root = 1 + jnp.take_along_axis(t, accept.argmax(0)[None], 0)[0]
    return d * root**3 * jnp.exp(log_uniforms[0] / shape)


class HalfNormalBlock(eqx.Module):
    """`size` independent shocks with one half-normal standard deviation, which any `relative` sizes multiply.

    The scale is that deviation, which may have either sign, so its prior is normal.
    """

    scale: Float[Any, ""]
    size: int = eqx.field(static=True, default=1)
    relative: Float[Any, " shock"] | None = None
    count = 1
    correlated = False

    def factor(self, scales: Scales) -> Square:
        return scales[0] * (
            jnp.eye(self.size, dtype=scales.dtype) if self.relative is None else jnp.diag(self.relative)
        )

    def log_density(self, scales: Scales) -> Float[Array, ""]:
        return -0.5 * (scales[0] / self.scale) ** 2

    def sample(self, key: PRNGKeyArray) -> Scales:
        return self.scale * jax.random.normal(key, (1,), self.scale.dtype)

    def typical(self) -> tuple[Scales, Scales]:
        """Scales to start from, and how far to spread them."""
        return 0.5 * self.scale[None], 0.2 * self.scale[None]

    def update(self, key: PRNGKeyArray, scales: Scales, scatter: Square, count: int) -> Scales:
        """A Metropolis step given the sum of w w′ over `count` shocks w, proposed from the flat prior's posterior."""
        gamma_key, accept_key = jax.random.split(key)
        drawn = gamma(gamma_key, jnp.asarray(max(count * self.size - 1, 1) / 2, scales.dtype))
        squares = jnp.diagonal(scatter) / (1 if self.relative is None else self.relative**2)
        proposed = jnp.copysign(jnp.sqrt(squares.sum() / (2 * drawn)), scales)
        log_ratio = self.log_density(proposed) - self.log_density(scales)
        if count * self.size == 1:  # That posterior is improper, so the proposal has one more power of 1 / sd.
            log_ratio += jnp.log(proposed[0] / scales[0])
        return jnp.where(-jax.random.exponential(accept_key, dtype=scales.dtype) < log_ratio, proposed, scales)


class WishartBlock(eqx.Module):
    """Shocks whose covariance is inverse-Wishart. The scales are L's lower triangle, with a logarithmic diagonal."""

    df: Float[Any, ""]
    scale: Float[Any, "shock shock"]
    correlated = True

    @property
    def size(self) -> int:
        return self.scale.shape[-1]

    @property
    def count(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def _on_diagonal(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.size))

    def factor(self, scales: Scales) -> Square:
        entries = jnp.where(self._on_diagonal, jnp.exp(scales), scales)
        places = np.zeros((self.size, self.size), np.int32)
        places[np.tril_indices(self.size)] = np.arange(self.count)
        return jnp.tril(entries[places])

    def _scales(self, covariance: Square) -> Scales:
        entries = jnp.linalg.cholesky(covariance)[np.tril_indices(self.size)]
        return jnp.where(self._on_diagonal, jnp.log(jnp.abs(entries)), entries)

    def log_density(self, scales: Scales) -> Float[Array, ""]:
        factor = self.factor(scales)
        powers = self.df + jnp.arange(self.size, dtype=scales.dtype)  # The Jacobian of L L′ is part of these.
        whitened = lower_solve(factor, lower_solve(factor, self.scale).T)
        return -(powers * scales[np.flatnonzero(self._on_diagonal)]).sum() - 0.5 * jnp.trace(whitened)

    def sample(self, key: PRNGKeyArray) -> Scales:
        return self._drawn(key, functools.partial(jax.random.gamma, dtype=self.scale.dtype))

    def _drawn(self, key: PRNGKeyArray, gamma: Callable[[PRNGKeyArray, Array], Array]) -> Scales:
        """By Bartlett's decomposition of the inverse covariance."""
        gamma_key, normal_key = jax.random.split(key)
        dtype = self.scale.dtype
        chi_square = 2 * gamma(gamma_key, (self.df - jnp.arange(self.size, dtype=dtype)) / 2)
        bartlett = jnp.tril(jax.random.normal(normal_key, self.scale.shape, dtype), -1) + jnp.diag(jnp.sqrt(chi_square))
        root = lower_solve(bartlett, jnp.linalg.cholesky(self.scale))
        return self._scales((root[:, None] * root).sum(-1))

    def typical(self) -> tuple[Scales, Scales]:
        sd = jnp.sqrt(jnp.diagonal(self.scale) / self.df)[np.tril_indices(self.size)[0]]
        spread = 1 / jnp.sqrt(self.df + 4)
        return jnp.where(self._on_diagonal, jnp.log(sd), 0), jnp.where(self._on_diagonal, 1, sd) * spread

    def update(self, key: PRNGKeyArray, scales: Scales, scatter: Square, count: int) -> Scales:
        """The conjugate draw."""
        return WishartBlock(self.df + count, self.scale + scatter)._drawn(key, gamma)


class KnownBlock(eqx.Module):
    """Shocks with a known L, and so without scales."""

    known: Float[Any, "shock shock"]
    count = 0
    correlated = True

    @property
    def size(self) -> int:
        return self.known.shape[-1]

    def factor(self, scales: Scales) -> Square:
        return self.known

    def sample(self, key: PRNGKeyArray) -> Scales:
        return self.known[0, :0]

    def typical(self) -> tuple[Scales, Scales]:
        return self.known[0, :0], self.known[0, :0]


class LogNormalBlock(eqx.Module):
    """`size` independent shocks with one lognormal standard deviation, which is the scale."""

    mean: Float[Any, ""]
    sd: Float[Any, ""]
    size: int = eqx.field(static=True, default=0)
    count = 1
    correlated = False

    def factor(self, scales: Scales) -> Square:
        return scales[0] * jnp.eye(self.size, dtype=scales.dtype)

    def sample(self, key: PRNGKeyArray) -> Scales:
        return jnp.exp(self.mean + self.sd * jax.random.normal(key, (1,), self.sd.dtype))

    def typical(self) -> tuple[Scales, Scales]:
        return jnp.exp(self.mean)[None], (jnp.exp(self.mean) * jnp.minimum(self.sd / 2, 0.3))[None]


class UniformBlock(eqx.Module):
    """An unknown damping. It counts as a scale with no shocks."""

    low: Float[Any, ""]
    high: Float[Any, ""]
    size = 0
    count = 1
    correlated = False

    def factor(self, scales: Scales) -> Square:
        return jnp.zeros((0, 0), scales.dtype)

    def sample(self, key: PRNGKeyArray) -> Scales:
        return jax.random.uniform(key, (1,), self.low.dtype, self.low, self.high)

    def typical(self) -> tuple[Scales, Scales]:
        return (self.low + self.high)[None] / 2, (self.high - self.low)[None] / 6


PriorBlock = HalfNormalBlock | WishartBlock | KnownBlock | LogNormalBlock | UniformBlock
