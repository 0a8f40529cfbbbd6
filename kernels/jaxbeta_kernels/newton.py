"""Newton's method and the Laplace approximation, for one small problem; `vmap` makes the batch.

The number of steps is fixed and a step costs one evaluation, so the members of a batch never wait for each other.
A scalar or a pair of unknowns needs only elementwise arithmetic, which fuses into the caller's loop.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Point = Float[Array, "*size"]
"""A scalar or a vector."""
Matrix = Float[Array, "..."]
"""A scalar for a scalar point, and a square matrix for a vector."""

# Within a tenth of a standard deviation of the top, gains drown in rounding error and the decrement is the judge.
_CLOSE = 0.01


class Maximum(NamedTuple):
    """The top of a log density. Its properties are for one problem, so call them inside the `vmap`."""

    position: Point
    value: Float[Array, ""]
    information: Matrix
    """Minus the Hessian at `position`, or the caller's matrix there."""
    converged: Bool[Array, ""]
    """Whether the information is positive definite and one more step would be within the tolerance."""

    @property
    def covariance(self) -> Matrix:
        """The inverse of the information."""
        if self.position.ndim == 0:
            return 1 / self.information
        unit = jnp.eye(self.position.size, dtype=self.position.dtype)
        return jax.vmap(lambda column: solve(self.information, column))(unit)

    @property
    def log_integral(self) -> Float[Array, ""]:
        """Laplace's approximation to the logarithm of the integral of exp(objective)."""
        log_determinant = jnp.log(_pivots(self.information)).sum()
        return self.value + 0.5 * (self.position.size * math.log(2 * math.pi) - log_determinant)


def solve(matrix: Matrix, vector: Point) -> Point:
    """matrix⁻¹ vector for a symmetric matrix, in closed form up to two dimensions."""
    if vector.size == 1:
        return vector / matrix.reshape(vector.shape)
    if vector.size > 2:
        return jnp.linalg.solve(matrix, vector)
    ratio = matrix[0, 1] / matrix[0, 0]
    second = (vector[1] - ratio * vector[0]) / (matrix[1, 1] - ratio * matrix[0, 1])
    return jnp.stack([vector[0] / matrix[0, 0] - ratio * second, second])


def _pivots(matrix: Matrix) -> Point:
    """The diagonal D of L D L′: all positive just when the matrix is positive definite."""
    if matrix.size == 1:
        return matrix.reshape(1)
    if len(matrix) > 2:
        return jnp.diagonal(jnp.linalg.cholesky(matrix)) ** 2
    return jnp.stack([matrix[0, 0], matrix[1, 1] - matrix[0, 1] * (matrix[0, 1] / matrix[0, 0])])


def _uphill(matrix: Matrix, gradient: Point) -> Point:
    """The Newton step, or where the function is not concave a step scaled by the size of each row of the matrix."""
    rows = jnp.abs(matrix).reshape(*gradient.shape, -1).sum(-1)
    scaled = gradient / jnp.maximum(rows, jnp.finfo(rows.dtype).eps * (jnp.abs(gradient) + 1))
    return jnp.where((_pivots(matrix) > 0).all(), solve(matrix, gradient), scaled)


def maximise(
    objective: Callable[[Point], Float[Array, ""]],
    start: Point,
    *,
    information: Callable[[Point], Matrix] | None = None,
    steps: int = 8,
    max_step: float | Array = math.inf,
    tolerance: float = 1e-2,
) -> Maximum:
    """Climb a smooth log density. A step that loses height, or leaves the function's domain, is retried shorter.

    Derivatives with respect to whatever `objective` closes over come from the implicit function theorem, with the
    true Hessian, so they cost no pass back through the steps and do not depend on `start`.

    Args:
        objective: The function, scaled like a log density: a fall of ½ is one standard deviation.
        start: A scalar or a vector at which the function is finite.
        information: A positive definite stand-in for minus the Hessian, such as the expected information.
        steps: The number of trial steps.
        max_step: The most that one step may change a coordinate: one number, or one for each.
        tolerance: The distance from the top, in standard deviations, that counts as converged.
    """

    def evaluate(x: Point) -> tuple[Array, Point, Matrix]:
        if information is not None:
            return *jax.value_and_grad(objective)(x), information(x)

        def slope(x: Point) -> tuple[Point, tuple[Array, Point]]:
            value, gradient = jax.value_and_grad(objective)(x)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
        return value, gradient, -hessian

    def attempt(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, step, height, decrement = carry
        value, gradient, matrix = evaluate(x + step)
        onward = _uphill(matrix, gradient)
        remaining = (onward * gradient).sum()
        closer = (decrement < _CLOSE) & (remaining < decrement) & (value > height - 1)
        accept = ((value >= height) | closer) & jnp.isfinite(value + remaining)
        onward = onward / jnp.maximum(1, jnp.max(jnp.abs(onward) / max_step))
        moved, stayed = (x + step, onward, value, remaining), (x, step / 3, height, decrement)
        return tuple(jnp.where(accept, new, old) for new, old in zip(moved, stayed, strict=True))

    def climb(_: Callable[[Point], Point], x: Point) -> Point:
        # The first trial is a step of zero, so the objective is compiled once for the whole loop.
        infinity = jnp.asarray(jnp.inf, x.dtype)
        x, step, _, decrement = jax.lax.fori_loop(0, steps, attempt, (x, jnp.zeros_like(x), -infinity, infinity))
        return jnp.where(decrement < _CLOSE, x + step, x)

    def tangent_solve(linear: Callable[[Point], Point], vector: Point) -> Point:
        return solve(jax.jacfwd(linear)(vector), vector)

    position = jax.lax.custom_root(jax.grad(objective), jnp.asarray(start), climb, tangent_solve)
    value, gradient, matrix = evaluate(position)
    near = (solve(matrix, gradient) * gradient).sum() <= tolerance**2
    return Maximum(position, value, matrix, near & (_pivots(matrix) > 0).all() & jnp.isfinite(value))
