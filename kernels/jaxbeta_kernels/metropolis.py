"""What Metropolis moves share. Every call of a generator is slow to compile, so a move makes one."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]


def normal_like(key: PRNGKeyArray, template: PyTree) -> PyTree:
    """Standard normal arrays in the shapes of those in `template`."""
    flat, unravel = ravel_pytree(template)
    return unravel(jax.random.normal(key, flat.shape, flat.dtype))


def log_uniform(normals: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a uniform draw."""
    return -0.5 * (normals[0] ** 2 + normals[1] ** 2)


def acceptance(log_ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The Metropolis probability. A ratio that is not a number is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def tuned(step: Float[Array, "*shape"], excess: Float[Array, "*shape"], sweeps: Scalar, gain: float = 2) -> Array:
    """A step size after one Robbins-Monro step, given the `excess` of its acceptance probability over the aim."""
    return step * jnp.exp(gain * (sweeps + 5) ** -0.6 * excess)
