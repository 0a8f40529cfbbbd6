"""Small operations on arrays and trees that every model needs: products, factors, padding and choices."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped


def matmul(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """A product at full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision="highest")


def sandwich(outer: Float[Array, "state state"], inner: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """A B A′."""
    return matmul(matmul(outer, inner), outer.T)


def cholesky_and_inverse(matrix: Float[Array, "*batch n n"]) -> tuple[Array, Array]:
    """L and L⁻¹, by Gaussian elimination beside the identity.

    JAX shares a large batch of LAPACK calls among a CPU's threads, and hangs if every thread makes such a call at once.
    """
    unit = jnp.eye(size := matrix.shape[-1], dtype=matrix.dtype)

    def eliminate(rest: Array, which: Array) -> tuple[Array, Array]:
        row = (rest * which[:, None]).sum(-2)
        row *= jax.lax.rsqrt((row[..., :size] * which).sum(-1, keepdims=True))
        return rest - row[..., :size, None] * row[..., None, :], row

    rows = jax.lax.scan(eliminate, jnp.concatenate([matrix, jnp.broadcast_to(unit, matrix.shape)], -1), unit)[1]
    upper, inverse = jnp.split(jnp.moveaxis(rows, 0, -2), 2, -1)
    return jnp.tril(upper.mT), jnp.tril(inverse)


def at(array: Shaped[Array, "#time ..."], time: Int[Array, ""]) -> Shaped[Array, "..."]:
    """The row for `time`, of an array that has one for each time or one for all."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(array, time, keepdims=False, allow_negative_indices=False)


def select(condition: Bool[Array, "..."], chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` for each leaf of two trees."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, otherwise)


def grown(x: Array, more: int, axes: int = 1, value: int = 0) -> Array:
    """With `more` entries of this value at the end of each of its last `axes`."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - axes) + [(0, more)] * axes, constant_values=value)


def horner(coefficients: Sequence[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """c₀ + c₁x + c₂x² + …, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
