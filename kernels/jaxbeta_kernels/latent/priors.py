"""The joint prior of all the scales of a system."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.blocks import (
    HalfNormalBlock,
    LogNormalBlock,
    PriorBlock,
    Scales,
    Square,
    UniformBlock,
    WishartBlock,
    lower_solve,
)

_SOFT = 0.15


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
    def by_scale(self) -> list[Any]:
        """The block of each scale."""
        return [block for block in self.blocks for _ in range(block.count)]

    def _are(self, kind: Any) -> Bool[np.ndarray, " scale"]:
        return np.array([isinstance(block, kind) for block in self.by_scale], bool)

    @property
    def sized(self) -> Bool[np.ndarray, " scale"]:
        """Which scales are standard deviations."""
        return self._are(HalfNormalBlock | LogNormalBlock)

    @property
    def dampings(self) -> list[int]:
        """Their positions among the scales."""
        return np.flatnonzero(self._are(UniformBlock)).tolist()

    def position(self, shock: int) -> int:
        """That of the shock's half-normal deviation among the scales, or −1."""
        block, own = next((b, own) for b, own, shocks in self._spans() if shocks.start <= shock < shocks.stop)
        return own.start if isinstance(block, HalfNormalBlock) else -1

    def powered(self, scales: Scales, power: Float[Array, ""] | float) -> tuple[Scales, Float[Array, ""]]:
        """With each deviation's size raised to a power; and the log determinant of that map."""
        sized = self.sized
        logs = log(jnp.where(sized, jnp.abs(scales), 1))
        return jnp.where(sized, jnp.exp(power * logs), scales), (power - 1) * logs.sum()

    def unpowered(self, free: Scales, power: Float[Array, ""] | float, signs: Scales) -> tuple[Scales, Bool[Array, ""]]:
        """The inverse of `powered`, with the signs of `signs`; and whether the prior allows it."""
        sized = self.sized
        size = jnp.exp(log(jnp.where(sized, free, 1)) / power)
        valid = (size > 0).all()
        for block, own, _ in self._spans():
            if isinstance(block, UniformBlock):
                valid &= (block.low < free[own.start]) & (free[own.start] < block.high)
        return jnp.where(sized, jnp.copysign(size, signs), free), valid

    def _ranges(self, dtype: jnp.dtype) -> tuple[Scales, Scales]:
        """The lower end and the width of each damping's range. For a half-normal they are 0 and its scale."""
        ends = [
            (b.low, b.high) if isinstance(b, UniformBlock) else (0, b.scale if isinstance(b, HalfNormalBlock) else 1)
            for b in self.by_scale
        ]
        low, high = jnp.asarray(ends, dtype).reshape(len(ends), 2).T
        return low, high - low

    def unconstrained(self, scales: Scales, roots: bool = False) -> Scales:
        """With each deviation's size by its logarithm or its root, and each damping by its logit within its range."""
        (low, width), bounded = self._ranges(scales.dtype), self._are(UniformBlock)
        share = jnp.abs(scales - low) / width
        found = jnp.where(self.sized | bounded, jnp.log(jnp.where(bounded, share / (1 - share), share)), scales)
        return jnp.where(self.sized & roots, 2 * jnp.sqrt(share), found)

    def constrained(self, free: Scales, signs: Scales, roots: bool = False) -> tuple[Scales, Float[Array, ""]]:
        """The inverse of `unconstrained`, with the signs of `signs`; and its log Jacobian, up to a constant.

        That of a root has a softened gradient, which serves only as a force. The true one is infinite at zero, and
        would wreck every trajectory that starts near there. A negative root has no density.
        """
        (low, width), bounded, rooted = self._ranges(free.dtype), self._are(UniformBlock), self.sized & roots
        logs = jnp.where((self.sized | bounded) & ~rooted, free, 0)
        odds, soft = jnp.exp(logs), jnp.log(free**2 + _SOFT**2) / 2
        share = jnp.where(bounded, odds / (1 + odds), jnp.sign(signs) * jnp.where(rooted, free**2 / 4, odds))
        of_roots = soft + jax.lax.stop_gradient(jnp.log(jnp.maximum(free, 0)) - soft)
        log_slopes = jnp.where(rooted, of_roots, logs - jnp.where(bounded, 2 * jnp.log1p(odds), 0))
        return jnp.where(self.sized | bounded, low + width * share, free), log_slopes.sum()

    def with_last_sd(self, scales: Scales, sd: Float[Array, ""]) -> tuple[Scales, Float[Array, ""]]:
        """As for the last block, which must not be known."""
        *_, (block, own, _) = self._spans()
        assert isinstance(block, HalfNormalBlock | WishartBlock)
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
            if isinstance(block, HalfNormalBlock | WishartBlock)
            else scales[own]
            for n, (block, own, span) in enumerate(self._spans())
        ]
        factor = self.factor(jnp.concatenate(updates))
        return jnp.concatenate(updates), jnp.where(jnp.diagonal(factor) == 0, standardised, lower_solve(factor, shocks))
