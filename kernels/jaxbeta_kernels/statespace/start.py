"""The standardised start ε as the coefficient of a regression, solved by QR so that its prior may be vague.

A *root* is a triangular R for which −2 log p(ε, y) is ‖R (ε, 1)‖² − 1 plus terms free of ε and y. The 1 keeps R
invertible, and so differentiable, when nothing is observed.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul

Root = Float[Array, "initial+1 initial+1"]
Tall = Float[Array, "row initial+1"]


@jax.custom_jvp
def _qr(matrix: Tall) -> tuple[Tall, Root]:
    """JAX's own derivative multiplies at the default precision, which on an accelerator is far below float32's."""
    orthogonal, root = jnp.linalg.qr(matrix)
    return orthogonal, root


@_qr.defjvp
def _(primals: tuple[Tall], tangents: tuple[Tall]) -> tuple[tuple[Tall, Root], tuple[Tall, Root]]:
    """With X = dA R⁻¹, Q′X is a skew matrix Q′dQ plus an upper triangular one, dR R⁻¹."""
    orthogonal, root = _qr(*primals)
    change = jax.lax.linalg.triangular_solve(root, *tangents)
    inside = matmul(orthogonal.T, change)
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (orthogonal, root), (change - matmul(orthogonal, upper), matmul(upper, root))


def absorb(errors: Float[Array, "... initial+1"], root: Root | None = None) -> Root:
    """The root after these standardised errors, starting from `root` or else from the prior."""
    size = errors.shape[-1]
    root = jnp.eye(size, dtype=errors.dtype) if root is None else root
    return _qr(jnp.concatenate([errors.reshape(-1, size), root]))[1]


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
