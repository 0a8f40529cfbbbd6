"""The log-gamma function and its derivatives, with their large leading terms taken out.

log Γ(x) = (x − ½) log x − x + ½ log 2π + S(x). Densities cancel the leading terms on paper and evaluate only the
small remainder S, so they keep their accuracy at any x. Arguments are logarithms, so x may underflow.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import horner

# B₂ₙ / (2n (2n − 1)). From _SWITCH on, seven terms reach float64's rounding error.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SWITCH = 8.0
# A least-squares rational fit to log Γ(1 + x) / (x (x − 1)) below _SWITCH. Its error in log Γ is under 1e-14.
_NUMERATOR = (
    *(0.5772156649015177, 1.5057544264593665, 1.481433224689099, 0.69139126564604, 0.15898897726324637),
    *(0.017138461686633057, 0.0007521684081594166, 9.609288699208368e-06, 6.969125180736786e-09),
)
_DENOMINATOR = (
    *(1.0, 3.033538244804255, 3.5861437774410363, 2.1041159480772853, 0.6491145889653613, 0.1034667164),
    *(0.007879602536992322, 0.0002425080969730513, 2.0290649154325455e-06),
)


def _split(log_x: Float[Array, "..."]) -> tuple[Array, Array, Array]:
    """Whether x is too small for the series; x there and 1 elsewhere; 1 / x elsewhere and 1 there."""
    x = jnp.exp(log_x)
    small = x < _SWITCH
    return small, jnp.where(small, x, 1.0), 1 / jnp.where(small, 1.0, x)


def _log_factorial(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Γ(1 + x) from 0 to _SWITCH. It needs no logarithm, which makes it three times as quick as a recurrence."""
    return x * (x - 1) * horner(_NUMERATOR, x) / horner(_DENOMINATOR, x)


@jax.custom_jvp
def stirling(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """S(x), the error of Stirling's formula for log Γ(x)."""
    small, x, inverse = _split(log_x)
    direct = _log_factorial(x) - (x + 0.5) * log_x + x - 0.5 * math.log(2 * math.pi)
    return jnp.where(small, direct, inverse * horner(_SERIES, inverse * inverse))


def stirling_slope(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """x S′(x) = x (ψ(x) − log x) + ½, which runs from −½ at 0 to 0 at infinity."""
    small, x, inverse = _split(log_x)
    _, digamma_above = jax.jvp(_log_factorial, (x,), (jnp.ones_like(x),))
    series = -inverse * horner([(2 * n + 1) * c for n, c in enumerate(_SERIES)], inverse * inverse)
    return jnp.where(small, x * (digamma_above - log_x) - 0.5, series)


def stirling_curvature(log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """x² S″(x) = x² ψ′(x) − x − ½, which runs from ½ at 0 to 0 at infinity."""
    slope, change = jax.jvp(stirling_slope, (log_x,), (jnp.ones_like(log_x),))
    return change - slope


stirling.defjvps(lambda tangent, _, log_x: tangent * stirling_slope(log_x))


def digamma(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """ψ(x) for x > 0."""
    log_x = jnp.log(x)
    return log_x + (stirling_slope(log_x) - 0.5) / x


def trigamma(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """ψ′(x) for x > 0."""
    return (1 + (stirling_curvature(jnp.log(x)) + 0.5) / x) / x
