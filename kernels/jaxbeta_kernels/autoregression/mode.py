"""Newton's method for the centre of one order's posterior, and the proposal that is built there.

Real series put the mode on a face of the simplex, where the gradient does not vanish. The centre is therefore the
mode of the posterior times the product of the shares and the precision. It is always inside; for a share whose
posterior is exponential it is the mean, and the curvature there gives the variance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.autoregression.posterior import Problem, State, log_posterior, means
from jaxbeta_kernels.autoregression.priors import Order, in_use
from jaxbeta_kernels.autoregression.proposal import Proposal, free_coordinates
from jaxbeta_kernels.regression.information import expected_information

_MOST_STEPS = 200
_TOLERANCE = 1e-3


def _expand(order: Order, point: Float[Array, " coordinate"], problem: Problem) -> tuple[Array, Array, Array, Array]:
    """The height, gradient and information at `point`, in relative changes of its free coordinates.

    The last result maps those to the relative change of every coordinate: the largest share takes up the balance.
    """
    size, shares, precision = len(point), point[:-1], point[-1]
    pivot, position = jnp.argmax(shares), jnp.arange(size)
    balance = jnp.where(position[:, None] == pivot, jnp.pad(shares, (0, 1)) / shares.max(), 0)
    basis = jnp.where(free_coordinates(order, pivot, size), jnp.eye(size, dtype=point.dtype) - balance, 0)

    def height(point: Array) -> Array:
        barrier = jnp.log(jnp.where(jnp.append(in_use(order, size - 1), True), point, 1)).sum()
        return log_posterior(State(order, point[:-1], point[-1]), problem) + barrier

    value, gradient = jax.value_and_grad(height)(point)
    mu, nu = means(shares, problem)
    changes = jax.jacfwd(problem.prior.weights)(shares) @ (shares[:, None] * basis[:-1])
    slopes = problem.regressors[0] @ changes / (mu * nu)[:, None]
    data = expected_information(jnp.log(mu / nu), jnp.log(precision), slopes, basis[-1:], ~jnp.isnan(problem.logit))
    prior = basis[:-1].T @ problem.prior.curvature(order, shares, precision) @ basis[:-1]
    rest = jnp.where(position == size - 1, problem.precision_shape, ~free_coordinates(order, pivot, size))
    return value, (gradient * point) @ basis, data + prior + jnp.diag(rest), basis


@jax.default_matmul_precision("highest")
def newton_proposal(order: Order, problem: Problem) -> tuple[Proposal, Float[Array, ""]]:
    """The proposal for one order, and the log posterior at its centre."""
    size, dtype = problem.regressors.shape[-1] + 1, problem.regressors.dtype

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, point, change, _, last, damping, _ = carry
        point = point * (1 + change)
        value, gradient, information, basis = _expand(order, point, problem)
        factor = jnp.linalg.cholesky(information)
        step = jax.scipy.linalg.cho_solve((factor, True), gradient)
        # Expected information can overshoot, so a fall in height shortens the next steps.
        damping = jnp.where(value < last, damping / 2, jnp.minimum(1.5 * damping, 1))
        change = damping * (basis @ step)
        change = change / jnp.maximum(1, jnp.max(jnp.maximum(-change / 0.6, change / 2)))
        return count + 1, point, change, factor, value, damping, step @ gradient

    # Starting at a precision of 1 lets the data take hold gradually, along a path that stays inside the simplex.
    used = in_use(order, size - 1).astype(dtype)
    point, one = jnp.append(used / used.sum(), 1), jnp.ones((), dtype)
    start: tuple = (0, point, jnp.zeros_like(point), jnp.eye(size, dtype=dtype), -jnp.inf * one, one, one)
    _, point, _, factor, value, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < _MOST_STEPS) & (carry[-1] > _TOLERANCE), climb, start
    )
    point = jnp.append(point[:-1] / point[:-1].sum(), point[-1])
    return Proposal(order, point, factor), value - jnp.log(jnp.where(point > 0, point, 1)).sum()
