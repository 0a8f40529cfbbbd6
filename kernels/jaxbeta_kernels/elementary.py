"""Elementwise functions in forms that XLA turns into vector instructions on a CPU.

For a float64 logarithm XLA calls the C library one number at a time, which also keeps the whole loop around it from
being vectorised. The series here are as accurate, and make a beta density about three times as quick.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def horner(coefficients: Sequence[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """c₀ + c₁x + c₂x² + …, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once. XLA copies a polynomial into every loop that uses it, but it never copies a division.

    The divisor is x⁰ so that it has every axis that `vmap` gives `x`. XLA would multiply by a broadcast one's inverse.
    """
    return x / jax.lax.optimization_barrier(jax.lax.integer_pow(jax.lax.stop_gradient(x), 0))


def _log_ratio(s: Float[Array, "..."], largest: float) -> Float[Array, "..."]:
    """log((1 + s) / (1 − s)), to rounding error where |s| is at most `largest`."""
    terms = math.ceil(math.log(20 * jnp.finfo(s.dtype).eps) / (2 * math.log(largest)))
    return s * horner([2 / (2 * n + 1) for n in range(terms)], s * s)


@jax.custom_jvp
@jax.jit
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x, for x that is not subnormal."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    result = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + _log_ratio(
        (mantissa - 1) / (mantissa + 1), 0.172
    )
    return once(jnp.where(x > 0, jnp.where(x < jnp.inf, result, x), jnp.where(x == 0, -jnp.inf, jnp.nan)))


@jax.custom_jvp
@jax.jit
def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x), for x from 0 to 1."""
    return once(_log_ratio(x / (2 + x), 1 / 3))


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
