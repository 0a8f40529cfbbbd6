"""The gamma weights behind Student t shocks and noise (Andrews and Mallows 1974), given the shocks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.metropolis import log_uniform


def gamma_step(normals: Float[Array, "3 *shape"], old: Array, shape: Array, rate: Array) -> Array:
    """An independence step toward Gamma(shape, rate), from Marsaglia and Tsang's cubed normal. Nearly all are accepted,
    and unlike their rejection method it has a fixed cost."""
    d = shape - 1 / 3
    scale = jax.lax.rsqrt(9 * d)

    def log_weight(root: Array) -> Array:
        return 0.5 * ((root - 1) / scale) ** 2 + d * (3 * log(root) - root**3)

    new = 1 + scale * normals[2]
    accept = log_uniform(normals) < log_weight(new) - log_weight(jnp.exp(log(old * rate / d) / 3))
    return jnp.where(accept, d * new**3 / rate, old)
