"""Transition matrices, dense or applied by slicing."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


class Sparse(eqx.Module):
    """A transition matrix held as a few diagonals and a few full rows, as trends, seasons and rotations are.

    Args:
        matrix: The square matrix.
        pattern: A NumPy array that is nonzero wherever `matrix` may be. It is needed only if `matrix` is traced.
    """

    diagonals: Float[Any, "diagonal state"]
    rows: Float[Any, "row state"]
    shifts: tuple[int, ...] = eqx.field(static=True)
    positions: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, matrix: Float[Any, "state state"], *, pattern: np.ndarray | None = None) -> None:
        row, column = np.nonzero(np.asarray(matrix if pattern is None else pattern))
        size = len(matrix)
        full = np.bincount(row, minlength=size) > 3
        self.positions = tuple(np.flatnonzero(full).tolist())
        self.shifts = tuple(np.unique((column - row)[~full[row]]).tolist()) or (0,)
        columns = np.arange(size) + np.array(self.shifts)[:, None]
        self.diagonals = matrix[np.arange(size), columns % size] * ((columns >= 0) & (columns < size) & ~full)
        self.rows = matrix[np.flatnonzero(full)]


Transition = Float[Array, "state state"] | Sparse


def _shift(x: Float[Array, " state"], by: int) -> Float[Array, " state"]:
    """x[i + by] at each i, and 0 beyond the ends."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(-by, by, 0)])


def advance(transition: Transition, x: Float[Array, " state"]) -> Float[Array, " state"]:
    """G x."""
    if not isinstance(transition, Sparse):
        return matmul(transition, x)
    result = sum(d * _shift(x, by) for d, by in zip(transition.diagonals, transition.shifts, strict=True))
    for row, position in zip(transition.rows, transition.positions, strict=True):
        result = jnp.where(np.arange(len(x)) == position, (row * x).sum(), result)
    return result


def retreat(transition: Transition, x: Float[Array, " state"]) -> Float[Array, " state"]:
    """G′ x."""
    if not isinstance(transition, Sparse):
        return matmul(x, transition)
    banded = sum(_shift(d * x, -by) for d, by in zip(transition.diagonals, transition.shifts, strict=True))
    return banded + sum(row * x[position] for row, position in zip(transition.rows, transition.positions, strict=True))


def sandwich(transition: Transition, matrix: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """G C G′."""
    left = jax.vmap(advance, (None, 1), 1)(transition, matrix)
    return jax.vmap(advance, (None, 0))(transition, left)
