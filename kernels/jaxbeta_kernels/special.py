"""The log-gamma function and its derivatives, with their large leading terms taken out.

log Γ(x) = (x − ½) log x − x + ½ log 2π + S(x). Densities cancel the leading terms on paper and evaluate only the
small remainder S, so they keep their accuracy at any x. Arguments are logarithms, so x may underflow.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# B₂ₙ / (2n (2n − 1)). From _SHIFT on, seven terms reach float64's rounding error.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 8.0


def horner(coefficients: Sequence[float], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """c₀ + c₁x + c₂x² + …, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once. XLA copies a polynomial into every loop that uses it, but it never copies a division."""
    return x / jax.lax.optimization_barrier(jnp.ones(jnp.shape(x), x.dtype))


def _shift(log_x: Float[Array, "..."]) -> tuple[Array, Array, Array]:
    """Whether x is too small for the series; x there and 1 elsewhere; 1 / (the argument of the series)."""
    x = jnp.exp(log_x)
    small = x < _SHIFT
    return small, jnp.where(small, x, 1.0), 1 / jnp.where(small, x + _SHIFT, x)


def _rising(x: Float[Array, "..."]) -> tuple[Array, Array]:
    """(x + 1)(x + 2)…(x + 7) and its derivative, pairing the factors about x + 4."""
    middle = x + 4
    square = middle * middle
    return middle * (square - 1) * (square - 4) * (square - 9), horner((-36.0, 147.0, -70.0, 7.0), square)


@jax.custom_jvp
def stirling(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """S(x), the error of Stirling's formula for log Γ(x)."""
    small, x, inverse = _shift(log_x)
    rising, _ = _rising(x)
    recurrence = (x + _SHIFT - 0.5) * jnp.log(x + _SHIFT) - (x + 0.5) * log_x - _SHIFT - jnp.log(rising)
    return inverse * horner(_SERIES, inverse * inverse) + jnp.where(small, recurrence, 0.0)


def stirling_slope(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """x S′(x) = x (ψ(x) − log x) + ½, which runs from −½ at 0 to 0 at infinity."""
    small, x, inverse = _shift(log_x)
    rising, derivative = _rising(x)
    series = -inverse * horner([(2 * n + 1) * c for n, c in enumerate(_SERIES)], inverse * inverse)
    recurrence = x * (inverse * (series - 0.5) + jnp.log(x + _SHIFT) - log_x - derivative / rising) - 0.5
    return jnp.where(small, recurrence, series)


def stirling_curvature(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """x² S″(x) = x² ψ′(x) − x − ½, which runs from ½ at 0 to 0 at infinity."""
    slope, change = jax.jvp(stirling_slope, (log_x,), (jnp.ones_like(log_x),))
    return change - slope


stirling.defjvps(lambda tangent, _, log_x: tangent * once(stirling_slope(log_x)))


def digamma(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """ψ(x) for x > 0."""
    log_x = jnp.log(x)
    return log_x + (stirling_slope(log_x) - 0.5) / x


def trigamma(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """ψ′(x) for x > 0."""
    return (1 + (stirling_curvature(jnp.log(x)) + 0.5) / x) / x
