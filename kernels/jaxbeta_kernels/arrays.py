"""Products at full precision, polynomials, and arrays that may be constant in time."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which accelerators do not give float32 by default."""
    return jnp.matmul(left, right, precision="highest")


def sandwich(outer: Float[Array, "state state"], inner: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """A B A′."""
    return matmul(matmul(outer, inner), outer.T)


def at(array: Shaped[Array, "#time ..."], time: Int[Array, ""]) -> Shaped[Array, "..."]:
    """The row for `time`, of an array that has one for each time or one for all."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(array, time, keepdims=False, allow_negative_indices=False)


def horner(coefficients: Sequence[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """c₀ + c₁x + c₂x² + …, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
