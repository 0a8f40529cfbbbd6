"""The joint prior of all the scales of a system."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent.blocks import (
    HalfNormalBlock,
    PriorBlock,
    Scales,
    Square,
    UniformBlock,
    WishartBlock,
)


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

    def factor(self, scales: Scales) -> Square:
        factors = [block.factor(scales[own]) for block, own, _ in self._spans()]
        return jax.scipy.linalg.block_diag(jnp.zeros((0, 0), scales.dtype), *factors)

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

    @property
    def dampings(self) -> list[int]:
        """Their positions among the scales."""
        return [place for place, block in enumerate(self.by_scale) if isinstance(block, UniformBlock)]

    def update(
        self, key: PRNGKeyArray, scales: Scales, standardised: Float[Array, "*batch shock"], count: int
    ) -> Scales:
        """New scales, given `count` independent vectors of shocks L ε by their ε."""
        if not self.count:
            return scales
        shocks = (self.factor(scales) * standardised[..., None, :]).sum(-1)
        scatter = (shocks[..., None] * shocks[..., None, :]).sum(range(shocks.ndim - 1))
        updates = [
            block.update(jax.random.fold_in(key, n), scales[own], scatter[span, span], count)
            if isinstance(block, HalfNormalBlock | WishartBlock)
            else scales[own]
            for n, (block, own, span) in enumerate(self._spans())
        ]
        return jnp.concatenate(updates)
