"""The recurrence xₜ = Aₜ xₜ₋₁ + bₜ parallel in time, for matrices that many right-hand sides share.

It is a tree scan (Blelloch 1990) of a high radix whose products of matrices are kept, so a solution takes two
operations for each level of the tree. Small matrices come first and time last, and a product is a broadcast and a sum,
which an accelerator's compiler fuses with the work around it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "row column *lane time"]
Vectors = Float[Array, "row *lane time"]
Level = Float[Array, "state state step step+1 *lane block"]
"""What a block's state after each step owes to the state before the block, and then to each step's b."""


def product(left: Matrices, right: Matrices) -> Matrices:
    """The product of two matrices at each time."""
    return (left[:, :, None] * right).sum(1)


def image(matrix: Matrices, vector: Vectors) -> Vectors:
    """The product of a matrix and a vector at each time."""
    return (matrix * vector).sum(1)


def identity(size: int, like: Matrices) -> Matrices:
    """An identity matrix for each lane and time of `like`."""
    unit = jnp.eye(size, dtype=like.dtype).reshape(size, size, *[1] * (like.ndim - 2))
    return jnp.broadcast_to(unit, (size, size, *like.shape[2:]))


def padded(x: Array, before: int, after: int, axis: int = -1, value: float = 0) -> Array:
    """With more entries at the ends of one axis, or fewer where a number is negative."""
    widths = [(before, after, 0) if n == axis % x.ndim else (0, 0, 0) for n in range(x.ndim)]
    return jax.lax.pad(x, jnp.asarray(value, x.dtype), widths)


def in_blocks(x: Float[Array, "*rest time"], length: int, value: float = 0) -> Float[Array, "*rest block step"]:
    """Time cut into blocks, the last of which is filled with `value`."""
    blocks = -(-x.shape[-1] // length)
    return padded(x, 0, blocks * length - x.shape[-1], value=value).reshape(*x.shape[:-1], blocks, length)


def _doubled(level: Level) -> Level:
    """Each pair of blocks as one."""
    first, second = level[..., ::2], level[..., 1::2]
    through = product(second[:, :, :, :1], first[:, :, -1:])
    return jnp.concatenate([padded(first, 0, first.shape[2], 3), jnp.concatenate([through, second[:, :, :, 1:]], 3)], 2)


class Recurrence(NamedTuple):
    """The products of the matrices Aₜ, from the shortest blocks to the one that holds all times."""

    levels: tuple[Level, ...]

    @classmethod
    def of(cls, matrices: Matrices) -> "Recurrence":
        """Longer blocks save operations and take memory, so they are for small states and the upper levels."""
        size = len(matrices)
        levels: list = []
        small = 3 if matrices.shape[-1] <= 1024 else 4
        plan = itertools.chain([small], itertools.repeat(7)) if size <= 6 else itertools.count(2 if size <= 24 else 1)
        while not levels or matrices.shape[-1] > 1:
            doublings = min(next(plan), ((count := matrices.shape[-1]) - 1).bit_length())
            matrices = padded(matrices, 0, -count % 2**doublings)
            level = jnp.stack([matrices, identity(size, matrices)], 2)[:, :, None]
            for _ in range(doublings):
                level = _doubled(level)
            levels.append(level[:, :, :count, : count + 1])
            matrices = level[:, :, -1, 0]
        return cls(tuple(levels))

    def forward(self, pushes: Vectors) -> Vectors:
        """xₜ = Aₜ xₜ₋₁ + pushesₜ, from zero."""
        level, *above = self.levels
        steps = jnp.moveaxis(in_blocks(pushes, level.shape[2]), -1, 1)
        states = (level[:, :, :, 1:] * steps[:, None]).sum((1, 3))
        if above:
            before = padded(Recurrence(tuple(above)).forward(states[:, -1]), 1, -1)
            states += image(level[:, :, :, 0], before[:, None])
        return jnp.moveaxis(states, 1, -1).reshape(*pushes.shape[:-1], -1)[..., : pushes.shape[-1]]

    def backward(self, pulls: Vectors) -> Vectors:
        """The adjoint: uₜ = Aₜ₊₁′ uₜ₊₁ + pullsₜ, from zero after the last time."""
        return jax.linear_transpose(self.forward, pulls)(pulls)[0]
