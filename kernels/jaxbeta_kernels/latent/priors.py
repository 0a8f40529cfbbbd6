"""Priors on the covariance of a block of shocks, as densities of unconstrained *scales*.

A block's shocks are L ε, with ε standard normal and L a lower-triangular function of the scales.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Scales = Float[Array, " scale"]
Square = Float[Array, "shock shock"]


def lower_solve(factor: Square, vectors: Float[Array, "*batch shock"]) -> Float[Array, "*batch shock"]:
    """L⁻¹ x for a small L, unrolled. A zero on the diagonal, for a shock that never occurs, counts as one."""
    solved: list[Array] = []
    for row in range(len(factor)):
        rest = vectors[..., row] - sum(factor[row, column] * x for column, x in enumerate(solved))
        solved.append(rest / jnp.where(factor[row, row] == 0, 1, factor[row, row]))
    return jnp.stack(solved, axis=-1)


class HalfNormalBlock(eqx.Module):
    """`size` independent shocks with one half-normal standard deviation.

    The scale is that deviation with a sign, so it is normal, and chains pass through zero without a funnel.
    """

    scale: Float[Any, ""]
    size: int = eqx.field(static=True, default=1)
    count = 1
    correlated = False

    def factor(self, scales: Scales) -> Square:
        return scales[0] * jnp.eye(self.size, dtype=scales.dtype)

    def log_density(self, scales: Scales) -> Float[Array, ""]:
        return -0.5 * (scales[0] / self.scale) ** 2

    def sample(self, key: PRNGKeyArray) -> Scales:
        return self.scale * jax.random.normal(key, (1,), self.scale.dtype)

    def typical(self) -> tuple[Scales, Scales]:
        """Scales to start from, and how far to spread them."""
        return 0.5 * self.scale[None], 0.2 * self.scale[None]

    def with_last_sd(self, scales: Scales, sd: Float[Array, ""]) -> tuple[Scales, Float[Array, ""]]:
        """The scales whose L ends in ±`sd`, and the log derivative of that scale in `sd`."""
        return jnp.copysign(sd, scales), jnp.zeros_like(sd)

    def update(self, key: PRNGKeyArray, scales: Scales, scatter: Square, count: int) -> Scales:
        """A Metropolis step given the sum of w w′ over `count` shocks w, proposed from the flat prior's posterior."""
        gamma_key, accept_key = jax.random.split(key)
        gamma = jax.random.gamma(gamma_key, max(count * self.size - 1, 1) / 2, dtype=scales.dtype)
        proposed = jnp.copysign(jnp.sqrt(jnp.trace(scatter) / (2 * gamma)), scales)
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
        """By Bartlett's decomposition of the inverse covariance."""
        gamma_key, normal_key = jax.random.split(key)
        dtype = self.scale.dtype
        chi_square = 2 * jax.random.gamma(gamma_key, (self.df - jnp.arange(self.size, dtype=dtype)) / 2, dtype=dtype)
        bartlett = jnp.tril(jax.random.normal(normal_key, self.scale.shape, dtype), -1) + jnp.diag(jnp.sqrt(chi_square))
        root = lower_solve(bartlett, jnp.linalg.cholesky(self.scale))
        return self._scales((root[:, None] * root).sum(-1))

    def typical(self) -> tuple[Scales, Scales]:
        sd = jnp.sqrt(jnp.diagonal(self.scale) / self.df)[np.tril_indices(self.size)[0]]
        spread = 1 / jnp.sqrt(self.df + 4)
        return jnp.where(self._on_diagonal, jnp.log(sd), 0), jnp.where(self._on_diagonal, 1, sd) * spread

    def with_last_sd(self, scales: Scales, sd: Float[Array, ""]) -> tuple[Scales, Float[Array, ""]]:
        return jnp.concatenate([scales[:-1], jnp.log(sd)[None]]), -jnp.log(sd)

    def update(self, key: PRNGKeyArray, scales: Scales, scatter: Square, count: int) -> Scales:
        """The conjugate draw."""
        return WishartBlock(self.df + count, self.scale + scatter).sample(key)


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

    def log_density(self, scales: Scales) -> Float[Array, ""]:
        return scales.sum()

    def sample(self, key: PRNGKeyArray) -> Scales:
        return self.known[0, :0]

    def typical(self) -> tuple[Scales, Scales]:
        return self.known[0, :0], self.known[0, :0]

    def update(self, key: PRNGKeyArray, scales: Scales, scatter: Square, count: int) -> Scales:
        return scales


PriorBlock = HalfNormalBlock | WishartBlock | KnownBlock


class ScalePrior(eqx.Module):
    """Independent blocks, whose scales and shocks follow one another."""

    blocks: tuple[PriorBlock, ...]

    def _spans(self) -> Iterator[tuple[PriorBlock, slice, slice]]:
        """Each block with the positions of its scales and of its shocks."""
        scale_edges = itertools.pairwise(itertools.accumulate((b.count for b in self.blocks), initial=0))
        shock_edges = itertools.pairwise(itertools.accumulate((b.size for b in self.blocks), initial=0))
        for block, scales, shocks in zip(self.blocks, scale_edges, shock_edges, strict=True):
            yield block, slice(*scales), slice(*shocks)

    @property
    def count(self) -> int:
        return sum(block.count for block in self.blocks)

    @property
    def columns(self) -> list[range]:
        """For each column of L, the rows that may be nonzero."""
        spans = [(block, range(shocks.start, shocks.stop)) for block, _, shocks in self._spans()]
        return [range(j, span.stop if block.correlated else j + 1) for block, span in spans for j in span]

    def factor(self, scales: Scales) -> Square:
        factors = [block.factor(scales[own]) for block, own, _ in self._spans()]
        return jax.scipy.linalg.block_diag(jnp.zeros((0, 0), scales.dtype), *factors)

    def log_density(self, scales: Scales) -> Float[Array, ""]:
        return sum((block.log_density(scales[own]) for block, own, _ in self._spans()), jnp.zeros((), scales.dtype))

    def sample(self, key: PRNGKeyArray, dtype: jnp.dtype) -> Scales:
        draws = [block.sample(jax.random.fold_in(key, n)) for n, block in enumerate(self.blocks)]
        return jnp.concatenate([jnp.zeros(0, dtype), *draws])

    def typical(self, dtype: jnp.dtype) -> tuple[Scales, Scales]:
        centres, spreads = zip((jnp.zeros(0, dtype),) * 2, *(block.typical() for block in self.blocks), strict=True)
        return jnp.concatenate(centres), jnp.concatenate(spreads)

    @property
    def signed(self) -> Bool[np.ndarray, " scale"]:
        """Which scales are deviations with a sign that means nothing."""
        return np.array([isinstance(block, HalfNormalBlock) for block in self.blocks for _ in range(block.count)], bool)

    def with_last_sd(self, scales: Scales, sd: Float[Array, ""]) -> tuple[Scales, Float[Array, ""]]:
        """As for the last block, which must not be known."""
        *_, (block, own, _) = self._spans()
        assert not isinstance(block, KnownBlock)
        last, log_derivative = block.with_last_sd(scales[own], sd)
        return jnp.concatenate([scales[: own.start], last]), log_derivative

    def update(
        self, key: PRNGKeyArray, scales: Scales, standardised: Float[Array, "*batch shock"], count: int
    ) -> tuple[Scales, Float[Array, "*batch shock"]]:
        """New scales given the shocks L ε, of which `count` are free, and the ε that keeps those shocks."""
        if not self.count:
            return scales, standardised
        shocks = (self.factor(scales) * standardised[..., None, :]).sum(-1)
        scatter = (shocks[..., None] * shocks[..., None, :]).sum(range(shocks.ndim - 1))
        updates = [
            block.update(jax.random.fold_in(key, n), scales[own], scatter[span, span], count)
            for n, (block, own, span) in enumerate(self._spans())
        ]
        factor = self.factor(jnp.concatenate(updates))
        return jnp.concatenate(updates), jnp.where(jnp.diagonal(factor) == 0, standardised, lower_solve(factor, shocks))
