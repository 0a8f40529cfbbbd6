"""What Metropolis moves share."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def log_uniform(normals: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a uniform draw, from two standard normals. A second generator would be slow to compile."""
    return -0.5 * (normals[0] ** 2 + normals[1] ** 2)


def acceptance(log_ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The Metropolis probability. A ratio that is not a number is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def tuned(step: Float[Array, "*shape"], excess: Float[Array, "*shape"], sweeps: Float[Array, ""]) -> Array:
    """A step size after one Robbins-Monro step, given the `excess` of its acceptance probability over the aim."""
    return step * jnp.exp((sweeps + 5) ** -0.6 * excess)
