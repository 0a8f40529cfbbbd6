"""The standardised start ε as the coefficient of a regression, solved by QR so that its prior may be vague.

A *root* is a triangular R for which −2 log p(ε, y) is ‖R (ε, 1)‖² − 1 plus terms free of ε and y. The 1 keeps R
invertible, and so differentiable, when nothing is observed.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Root = Float[Array, "initial+1 initial+1"]


def absorb(errors: Float[Array, "... initial+1"], root: Root | None = None) -> Root:
    """The root after these standardised errors, starting from `root` or else from the prior."""
    size = errors.shape[-1]
    root = jnp.eye(size, dtype=errors.dtype) if root is None else root
    return jnp.linalg.qr(jnp.concatenate([errors.reshape(-1, size), root]), mode="r")


def deviance(root: Root) -> Float[Array, ""]:
    """What stands in for the sum of squared errors once ε is integrated out."""
    diagonal = jnp.diagonal(root)
    return diagonal[-1] ** 2 - 1 + 2 * jnp.log(jnp.abs(diagonal[:-1])).sum()


def mean(root: Root) -> Float[Array, " initial"]:
    """The posterior mean of ε."""
    return -solve_triangular(root[:-1, :-1], root[:-1, -1])


def spread(root: Root, coefficients: Float[Array, "state initial"]) -> Float[Array, "state initial"]:
    """A factor of the posterior covariance of `coefficients` ε."""
    return solve_triangular(root[:-1, :-1], coefficients.T, trans="T").T
