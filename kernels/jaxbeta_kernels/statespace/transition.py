"""Products with transition matrices, dense or by slicing."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Pattern = tuple[tuple[bool, ...], ...]


class Band(NamedTuple):
    """A run of rows whose entries start in `columns` and go down the diagonal (slope 1) or straight down (slope 0)."""

    row: int
    length: int
    columns: tuple[int, ...]
    slopes: tuple[int, ...]


@functools.cache
def _bands(pattern: Pattern) -> tuple[Band, ...]:
    bands: list[Band] = []
    for row, entries in enumerate(np.array(pattern)):
        columns = np.flatnonzero(entries) if entries.any() else np.array([row])
        if bands and len(columns) == len((last := bands[-1]).columns):
            slopes = tuple(((columns - last.columns) / last.length).tolist())
            if slopes == last.slopes or (last.length == 1 and set(slopes) <= {0, 1}):
                bands[-1] = last._replace(length=last.length + 1, slopes=tuple(map(int, slopes)))
                continue
        bands.append(Band(row, 1, tuple(columns.tolist()), (0,) * len(columns)))
    return tuple(bands)


class Sparse(eqx.Module):
    """A constant transition matrix with few entries, as of trends and seasons, which is applied by slicing.

    Args:
        matrix: The square matrix.
        pattern: A NumPy array that is nonzero wherever `matrix` may be. It is needed only if `matrix` is traced.
    """

    matrix: Float[Any, "state state *lane"]
    pattern: Pattern = eqx.field(static=True)

    def __init__(self, matrix: Float[Any, "state state"], *, pattern: np.ndarray | Pattern | None = None) -> None:
        pattern = np.asarray(matrix if pattern is None else pattern)
        if pattern.shape != np.shape(matrix)[:2] or pattern.shape != pattern.shape[:1] * 2:
            raise ValueError(f"The matrix {np.shape(matrix)} and its pattern {pattern.shape} must be equal squares.")
        self.matrix, self.pattern = matrix, tuple(map(tuple, (pattern != 0).tolist()))

    @property
    def bands(self) -> tuple[Band, ...]:
        return _bands(self.pattern)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.matrix.swapaxes(0, 1), pattern=np.transpose(self.pattern))


def apply(transition: Sparse | Float[Array, "state state *lane"], x: Array, axis: int = 0) -> Array:
    """G times `x` along one axis: G X for axis 0, and X G′ for axis 1. Lanes of G are the last axes of `x` too."""
    matrix = transition.matrix if isinstance(transition, Sparse) else transition
    size, lanes = len(matrix), matrix.shape[2:]
    if not isinstance(transition, Sparse):
        return jnp.moveaxis(
            jnp.einsum("ij...,j...->i...", matrix, jnp.moveaxis(x, axis, 0), precision="highest"), 0, axis
        )
    entries = matrix.reshape(*[1] * axis, size * size, *[1] * (x.ndim - axis - 1 - len(lanes)), *lanes)

    def run(array: Array, first: int, stride: int, length: int) -> Array:
        return jax.lax.slice_in_dim(array, first, first + stride * (length - 1) + 1, max(stride, 1), axis)

    def term(band: Band, column: int, slope: int) -> Array:
        return run(entries, size * band.row + column, size + slope, band.length) * run(x, column, slope, band.length)

    terms = ([term(band, *entry) for entry in zip(band.columns, band.slopes, strict=True)] for band in transition.bands)
    return jnp.concatenate([functools.reduce(jnp.add, each) for each in terms], axis)
