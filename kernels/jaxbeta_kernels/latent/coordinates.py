"""Unbounded coordinates for the scales and the Student t weights, in which their posterior is close to normal.

A deviation that may vanish has a long flat tail in its logarithm, and ends at a steep wall where the data begin to
object. So its coordinate is logarithmic below a *knee* and linear above it, which evens out the curvature.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.blocks import HalfNormalBlock, LogNormalBlock, Scales, UniformBlock, WishartBlock
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.loops import lane_map

Scalar = Float[Array, ""]

_KNEE, _TYPICAL = 0.3, 0.5  # Of a deviation, as shares of its prior's scale.
_ROOT_KNEE = 0.2  # Below this, the cube root of a weight nears zero only as the inverse of its coordinate.


def _bent(free: Array) -> tuple[Array, Array]:
    """The logarithm of softplus(free), and the logarithm of that's derivative."""
    soft = jax.nn.softplus(free)
    log_soft = jnp.log(soft)
    return log_soft, free - soft - log_soft


def _unbent(soft: Array) -> Array:
    return soft + jnp.log(-jnp.expm1(-soft))


def dispersion(free: Scalar, log_knee: Scalar) -> tuple[Scalar, Scalar]:
    """−log ζ, and the log Jacobian. Above the knee the coordinate is linear in the observation's deviation."""
    log_soft, log_slope = _bent(free)
    return log_knee + 2 * log_soft, log_slope


def of_dispersion(level: Array, log_knee: Array) -> Array:
    """The inverse of `dispersion`."""
    return _unbent(jnp.exp((level - log_knee) / 2))


def constrained(prior: ScalePrior, free: Scales, factors: Scales | None = None) -> tuple[Scales, Scalar]:
    """The scales at some coordinates, and the log density of those. At zero the scales are typical of their priors.

    Args:
        prior: That of the scales.
        free: The coordinates.
        factors: What all series share of each lognormal deviation. The scales include them.
    """
    scales, log_density, pooled = [free[:0]], jnp.zeros((), free.dtype), iter(() if factors is None else factors)
    pieces = jnp.split(free, np.cumsum([block.count for block in prior.blocks], dtype=int))
    for block, own in zip(prior.blocks, pieces, strict=False):
        if isinstance(block, HalfNormalBlock | LogNormalBlock):
            log_soft, log_slope = _bent(own + math.log(math.expm1(_TYPICAL / _KNEE)))
            log_size = math.log(_KNEE) + log_soft
            log_density += log_slope[0]
        if isinstance(block, HalfNormalBlock):
            scales.append(block.scale * jnp.exp(log_size))
            log_density += log_size[0] + block.log_density(scales[-1])
        elif isinstance(block, LogNormalBlock):
            scales.append(jnp.exp(block.mean + log_size))
            log_density -= 0.5 * ((log_size[0] - jnp.log(next(pooled))) / block.sd) ** 2
        elif isinstance(block, UniformBlock):
            scales.append(block.low + (block.high - block.low) * jax.nn.sigmoid(own))
            log_density += own[0] - 2 * jax.nn.softplus(own[0])
        elif isinstance(block, WishartBlock):
            centre, spread = block.typical()
            scales.append(centre + spread * own)
            log_density += block.log_density(scales[-1])
    return jnp.concatenate(scales), log_density


def _spread(white: Array, df: Array) -> tuple[Array, Array]:
    """The cube root of a gamma weight is nearly normal (Wilson and Hilferty 1931). A hyperbola keeps it positive."""
    shape = df / 2
    variance = 1 / (9 * shape)
    half = (1 - variance - _ROOT_KNEE**2 + jnp.sqrt(variance) * white) / 2
    radius = jnp.sqrt(half**2 + _ROOT_KNEE**2)
    root = half + radius
    log_density = shape * (1 - root**3) + (3 * shape) * jnp.log(root) - jnp.log(radius)
    return jax.lax.rsqrt(root**3), log_density + white**2 / 2


def spreads(white: Float[Array, "time heavy *series"], df: Float[Array, "*series heavy"]) -> tuple[Array, Scalar]:
    """What multiplies each Student t shock's deviation, 1 / √w for a gamma weight w; and the log weight of `white`."""
    if not white.size:
        return white, jnp.zeros((), white.dtype)

    def one(white: Array, df: Array) -> tuple[Array, Array]:
        return lane_map(lambda row: _spread(row, df), white)

    found, terms = jax.vmap(one, (-1, 0), -1)(white, df) if white.ndim == 3 else one(white, df)
    return found, terms.sum()
