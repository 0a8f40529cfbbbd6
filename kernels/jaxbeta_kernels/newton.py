"""Newton's method and the Laplace approximation, for one small problem; `vmap` makes the batch.

A step costs one evaluation, and by default their number is fixed, so no member of a batch waits for another.
A scalar or a pair of unknowns needs only elementwise arithmetic, which fuses into the caller's loop.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.arrays import select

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
    """matrix⁻¹ vector for a symmetric matrix. Up to two dimensions it is in closed form, and further axes broadcast."""
    if matrix.ndim == 0 or len(matrix) == 1:
        return vector / (matrix[0, 0] if matrix.ndim > 1 else matrix)
    if len(matrix) > 2:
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


def _evaluate(objective: Callable, information: Callable | None, x: Point) -> tuple[Array, Point, Matrix]:
    if information is not None:
        return *jax.value_and_grad(objective)(x), information(x)

    def slope(x: Point) -> tuple[Point, tuple[Array, Point]]:
        value, gradient = jax.value_and_grad(objective)(x) if x.ndim else jax.jvp(objective, (x,), (jnp.ones_like(x),))
        return gradient, (value, gradient)

    if x.ndim == 0:
        _, hessian, (value, gradient) = jax.jvp(slope, (x,), (jnp.ones_like(x),), has_aux=True)
    else:
        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return value, gradient, -hessian


class _Climb(NamedTuple):
    """The highest point so far, and the step to try from it."""

    x: Point
    step: Point
    height: Array
    information: Matrix
    decrement: Array
    """The squared length of the Newton step, in standard deviations."""

    def best(self) -> Point:
        return jnp.where(self.decrement < _CLOSE, self.x + self.step, self.x)


def _judge(max_step: float | Array, last: _Climb, trial: tuple[Array, Point, Matrix]) -> _Climb:
    """Move to the trial point, or shorten the step."""
    value, gradient, matrix = trial
    onward = _uphill(matrix, gradient)
    decrement = (onward * gradient).sum()
    closer = (last.decrement < _CLOSE) & (decrement < last.decrement) & (value > last.height - 1)
    accept = ((value >= last.height) | closer) & jnp.isfinite(value + decrement)
    onward = onward / jnp.maximum(1, jnp.max(jnp.abs(onward) / max_step))
    moved = _Climb(last.x + last.step, onward, value, matrix, decrement)
    return select(accept, moved, last._replace(step=last.step / 3))


def _climb(evaluate: Callable, start: Point, steps: int, max_step: float | Array, enough: float | None) -> _Climb:
    # A trial is judged in the next round. Judged at once, XLA would compile the objective anew for each field.
    def attempt(_: Array, carry: tuple) -> tuple:
        last = _judge(max_step, *carry)
        return last, evaluate(last.x + last.step)

    # The first trial is a step of zero, so the objective appears only inside the loop.
    infinity, zero = jnp.asarray(jnp.inf, start.dtype), jnp.zeros_like(start)
    matrix = jnp.zeros(2 * start.shape, start.dtype)
    first = _Climb(start, zero, -infinity, matrix, infinity), (-infinity, zero, matrix)
    if enough is None:
        return _judge(max_step, *jax.lax.fori_loop(0, steps, attempt, first))
    _, final = jax.lax.while_loop(
        lambda loop: (loop[0] < steps) & (_judge(max_step, *loop[1]).decrement > enough**2),
        lambda loop: (loop[0] + 1, attempt(*loop)),
        (jnp.zeros((), "int32"), first),
    )
    return _judge(max_step, *final)


def _tangent_solve(linear: Callable[[Point], Point], vector: Point) -> Point:
    return solve(jax.jacfwd(linear)(vector), vector)


def maximise(
    objective: Callable[[Point], Float[Array, ""]],
    start: Point,
    *,
    information: Callable[[Point], Matrix] | None = None,
    steps: int = 8,
    max_step: float | Array = math.inf,
    tolerance: float = 1e-2,
    stop_early: bool = False,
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
        stop_early: Take `steps` as a limit, and stop within the tolerance. A batch then lasts as long as its
            slowest member, which pays where hard problems are rare.
    """

    evaluate = functools.partial(_evaluate, objective, information)

    def climb(_: Callable[[Point], Point], x: Point) -> Point:
        return _climb(evaluate, x, steps, max_step, tolerance if stop_early else None).best()

    position = jax.lax.custom_root(jax.grad(objective), jnp.asarray(start), climb, _tangent_solve)
    value, gradient, matrix = evaluate(position)
    near = (solve(matrix, gradient) * gradient).sum() <= tolerance**2
    return Maximum(position, value, matrix, near & (_pivots(matrix) > 0).all() & jnp.isfinite(value))


@jax.custom_jvp
def _varying_as(value: Array, formula: Array) -> Array:
    """`value`, with the derivatives of a `formula` for it, which is compiled only if they are asked for."""
    return value


_varying_as.defjvps(None, lambda tangent, *_: tangent)


def approach(
    objective: Callable[[Point], Float[Array, ""]],
    start: Point,
    smooth: bool,
    *,
    steps: int = 60,
    max_step: float | Array = math.inf,
) -> Maximum:
    """The top, to centre a quadrature rule on, at half the compilation of `maximise`. Its value has no derivative.

    It counts as converged within a tenth of a standard deviation, but a `smooth` search goes on to `smooth_tolerance`.
    """
    evaluate = functools.partial(_evaluate, objective, None)
    start, max_step = jax.lax.stop_gradient((start, max_step))

    def climb(_: Callable[[Point], Point], x: Point) -> tuple[Point, _Climb]:
        last = _climb(evaluate, x, steps, max_step, smooth_tolerance(x) if smooth else math.sqrt(_CLOSE))
        return last.best(), last

    position, last = jax.lax.custom_root(jax.grad(objective), start, climb, _tangent_solve, has_aux=True)
    converged = (last.decrement <= _CLOSE) & (_pivots(last.information) > 0).all()
    return Maximum(position, last.height, _varying_as(last.information, evaluate(position)[2]), converged)


def fisher_scoring(
    objective: Callable[[Point], Float[Array, ""]],
    information: Callable[[Point], Matrix],
    start: Point,
    *,
    steps: int,
    max_step: float | Array,
    tolerance: float,
) -> Maximum:
    """`maximise` with `stop_early`, at half the compilation and with no derivatives. The limits may be traced."""
    last = _climb(functools.partial(_evaluate, objective, information), start, steps, max_step, tolerance)
    converged = (last.decrement <= tolerance**2) & (_pivots(last.information) > 0).all()
    return Maximum(last.x, last.height, last.information, converged)


def least_squares(
    residuals: Callable[[Point], Float[Array, " equation"]], start: Float[Array, " size"], *, steps: int = 40
) -> Maximum:
    """Gauss and Newton's method, for unknowns and residuals that are scaled to be of order 1."""

    def information(x: Point) -> Matrix:
        jacobian = jax.jacfwd(residuals)(x)
        return (jacobian[:, :, None] * jacobian[:, None, :]).sum(0)

    return maximise(
        lambda x: -0.5 * (residuals(x) ** 2).sum(),
        start,
        information=information,
        steps=steps,
        max_step=2.0,
        tolerance=fine_tolerance(start),
        stop_early=True,
    )


def fine_tolerance(like: Array) -> float:
    """The tolerance from which one more Newton step leaves about half the digits of the dtype of `like`."""
    return float(jnp.finfo(like.dtype).eps) ** 0.25


def smooth_tolerance(like: Array) -> float:
    """How near the top to centre a quadrature rule, so that its result does not jump with the number of steps.

    That is a tenth of a standard deviation in float32, whose rounding hides such jumps, and 4e-6 in float64.
    """
    return 280 * math.sqrt(jnp.finfo(like.dtype).eps)
