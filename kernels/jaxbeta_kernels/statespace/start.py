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


def spread(root: Root, coefficients: Float[Array, "state initial"]) -> Float[Array, "state initial"]:
    """A factor of the posterior covariance of `coefficients` ε."""
    return solve_triangular(root[:-1, :-1], coefficients.T, trans="T").T


def draw(root: Root, normals: Float[Array, " initial"]) -> Float[Array, " initial"]:
    """A draw of ε from its posterior. It is smooth in the errors, whichever signs QR gave to the rows of the root."""
    upper = root[:-1, :-1]
    return solve_triangular(upper, jnp.sign(jnp.diagonal(upper)) * normals - root[:-1, -1])


def signed_mean(errors: Float[Array, "... initial+1"], precisions: Float[Array, "..."]) -> Float[Array, " initial"]:
    """The ε at which ‖ε‖² + Σ precision × error² is stationary, where some precisions may be negative.

    The normal equations are solved in the basis that would make them the identity if all were positive. Any basis gives
    the same answer, so no derivative passes through it.
    """
    root = absorb(jax.lax.stop_gradient(errors * jnp.sqrt(jnp.abs(precisions))[..., None]))[:-1, :-1]
    basis = solve_triangular(root, jnp.eye(len(root), dtype=root.dtype))
    errors = errors.reshape(precisions.size, -1)
    design = matmul(errors[:, :-1], basis)
    weighted = design.T * precisions.ravel()
    information = matmul(basis.T, basis) + matmul(weighted, design)
    return -matmul(basis, jnp.linalg.solve(information, matmul(weighted, errors[:, -1])))
