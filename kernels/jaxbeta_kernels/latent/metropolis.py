"""Random inputs of Metropolis moves. Every call of a generator is slow to compile, so a move makes one."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxbeta_kernels.compiler import once

Scalar = Float[Array, ""]


def normal_like(key: PRNGKeyArray, template: PyTree) -> PyTree:
    """Standard normal arrays in the shapes of those in `template`."""
    flat, unravel = ravel_pytree(template)
    return unravel(once(jax.random.normal(key, flat.shape, flat.dtype)))


def log_uniform(normals: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a uniform draw."""
    return -0.5 * (normals[0] ** 2 + normals[1] ** 2)


def stride(normals: Float[Array, "2 *shape"]) -> Float[Array, "*shape"]:
    """A symmetric step of about ±1. In one dimension it mixes faster than a normal step, which is often tiny."""
    return jnp.copysign(0.9, normals[0]) + 0.4 * normals[1]


def select(accept: Bool[Array, ""], proposed: PyTree, current: PyTree) -> PyTree:
    """The proposed tree or the current one."""
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, current)


def acceptance(log_ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The Metropolis probability. A ratio that is not a number is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
