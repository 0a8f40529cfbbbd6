"""A Hamiltonian trajectory that turns the white variables exactly.

The energy is split into that of the white variables' standard normal prior, whose flow is a rotation, and the rest
(Shahbaba and others 2014). Leapfrog's error would grow with their number, however normal they were.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxbeta_kernels.hamiltonian import metric
from jaxbeta_kernels.hamiltonian.metric import Blocks
from jaxbeta_kernels.hamiltonian.position import Position, squares
from jaxbeta_kernels.loops import lane_loop

Scalar = Float[Array, ""]
LogWeight = Callable[[Position, PyTree], tuple[Scalar, PyTree]]
"""The log density less that of the white variables' prior, and anything else that was found on the way."""


class Momentum(NamedTuple):
    parameters: Blocks
    white: PyTree


class Evaluation(NamedTuple):
    """The log weight at a position, its gradient in the parameters, and what else was found there."""

    log_weight: Scalar
    gradient: Blocks
    found: PyTree


class _Flight(NamedTuple):
    position: Position
    momentum: Momentum
    evaluation: Evaluation
    first_log_weight: Scalar


def trajectory(
    log_weight: LogWeight,
    given: PyTree,
    factors: Blocks,
    start: tuple[Position, Momentum, Evaluation],
    step: Scalar,
    count: Int[Array, ""],
) -> tuple[Position, Evaluation, Scalar]:
    """The end of `count` steps, the evaluation there, and the log of the ratio by which to accept it.

    Args:
        log_weight: The target, as a function of a position and of `given`.
        given: The arrays that the target needs.
        factors: Those of the parameters' inverse mass.
        start: Of its evaluation only the shapes matter. A first turn of length zero computes it anew.
        step: The size of a step.
        count: Their number.
    """

    def leap(turn: Int[Array, ""], flight: _Flight, arguments: PyTree) -> _Flight:
        given, factors, step, count = arguments
        position, momentum = _drift(flight.position, flight.momentum, factors, step * ((turn > 0) & (turn <= count)))
        (value, found), gradient = jax.value_and_grad(log_weight, has_aux=True)(position, given)
        kick = step * jnp.where((turn == 0) | (turn == count), 0.5, turn < count).astype(step.dtype)
        force = Momentum(metric.force(factors, gradient.shared, gradient.series), gradient.white)
        momentum = jax.tree.map(lambda x, change: x + kick * change, momentum, force)
        evaluation = Evaluation(value, metric.gathered(gradient.shared, gradient.series), found)
        return _Flight(position, momentum, evaluation, jnp.where(turn == 0, value, flight.first_log_weight))

    position, momentum, evaluation = start
    end = lane_loop(leap, count + 1, _Flight(*start, evaluation.log_weight), (given, factors, step, count))
    # Each white variable's change is small, whereas the sum of their squares would lose digits in float32.
    changes = jax.tree.map(
        lambda *values: (values[0] ** 2 + values[1] ** 2 - values[2] ** 2 - values[3] ** 2).sum(),
        *(end.position.white, end.momentum.white, position.white, momentum.white),
    )
    energy = sum(jax.tree.leaves(changes)) + squares(end.momentum.parameters) - squares(momentum.parameters)
    return end.position, end.evaluation, end.evaluation.log_weight - end.first_log_weight - energy / 2


def _drift(position: Position, momentum: Momentum, factors: Blocks, time: Scalar) -> tuple[Position, Momentum]:
    """The parameters move in a line, and each white variable turns with its momentum."""
    shared, series = metric.velocity(factors, momentum.parameters)
    cosine, sine = jnp.cos(time), jnp.sin(time)
    white = jax.tree.map(lambda x, p: cosine * x + sine * p, position.white, momentum.white)
    turned = jax.tree.map(lambda x, p: cosine * p - sine * x, position.white, momentum.white)
    moved = Position(position.shared + time * shared, position.series + time * series, white)
    return moved, momentum._replace(white=turned)
