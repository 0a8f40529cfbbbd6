"""Hamiltonian trajectories for variables of which most are nearly standard normal.

The integrator turns those exactly as that distribution would, and only what is left of the density gives kicks
(Beskos and others 2011; Shahbaba and others 2014). A few long steps do where the leapfrog method would need many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.compiler import bounded_loop
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like

_MOST_STEPS = 8
LENGTH = 1.8
"""A little over the quarter turn that makes standard normal variables independent of where they started."""


class Position(NamedTuple):
    """Also the shape of a momentum or a force."""

    turning: PyTree
    drifting: PyTree = ()


Force = Callable[[Position], tuple[Array, Position, PyTree]]
"""The log density less the standard normal one of the turning variables, its gradient, and anything to report."""


def half_square(tree: PyTree, shape: tuple[int, ...] = ()) -> Array:
    """Half the sum of squares, in all, or with a `shape` of (series, 1) for each series."""
    sums = ((x**2).sum((0, -1))[:, None] if shape else (x**2).sum() for x in jax.tree.leaves(tree))
    return 0.5 * sum(sums, jnp.zeros(shape, jax.tree.leaves(tree)[0].dtype))


def _mixed(a: Array | float, x: PyTree, b: Array, y: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: a * x + b * y, x, y)


def _flow(x: Position, p: Position, time: Array) -> tuple[Position, Position]:
    cos, sin = jnp.cos(time), jnp.sin(time)
    moved = Position(_mixed(cos, x.turning, sin, p.turning), _mixed(1, x.drifting, time, p.drifting))
    return moved, p._replace(turning=_mixed(cos, p.turning, -sin, x.turning))


def trajectory(
    force: Force,
    origin: Position,
    momentum: Position,
    step: Array,
    count: Int[Array, ""],
    blank: PyTree = (),
    *,
    most: int = 12,
) -> tuple[Position, Array, PyTree]:
    """The end of `count` steps, the log Metropolis ratio, and what `force` reported at the start, shaped as `blank`.

    With a step for each series, the series are independent and each has its own ratio. `count` is at most `most`.
    """

    def advance(turn: Array, carry: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
        """The first step has length zero and finds the density and force at the start, so they compile once."""
        (x, p, pushing, _), time = carry[0], jnp.where(turn > 0, step, 0)
        x, p = _flow(x, _mixed(1, p, time / 2, pushing), time)
        excess, pushing, report = force(x)
        return (x, _mixed(1, p, time / 2, pushing), pushing, excess), select(turn > 0, carry[1], (excess, report))

    unknown = jnp.zeros_like(step)
    start = (origin, momentum, jax.tree.map(jnp.zeros_like, origin), unknown), (unknown, blank)
    (end, last, _, after), (before, report) = bounded_loop(count + 1, most + 1, advance, start)
    gain = half_square((origin.turning, momentum), step.shape) - half_square((end.turning, last), step.shape)
    return end, after - before + gain, report


def jittered(step: Array, normal: Array) -> Array:
    """One time in ten a step is much shorter, which frees a chain from a place where the approximation is poor."""
    return step * jnp.where(normal < -1.3, 0.2, 1 + 0.25 * jnp.tanh(normal))


def travel(
    key: PRNGKeyArray, log_density: Callable[[PyTree], Scalar], white: PyTree, step: Scalar
) -> tuple[PyTree, Scalar]:
    """New white variables by one trajectory, and its acceptance probability."""

    def force(position: Position) -> tuple[Scalar, Position, tuple]:
        return *jax.value_and_grad(lambda x: log_density(x.turning) + half_square(x.turning))(position), ()

    momentum, normals = normal_like(key, (Position(white), jnp.zeros(3, step.dtype)))
    count = jnp.round(jnp.minimum(LENGTH / step, _MOST_STEPS)).astype(jnp.int32)
    step = jittered(step, normals[2])
    end, log_ratio, _ = trajectory(force, Position(white), momentum, step, count, most=_MOST_STEPS)
    return select(log_uniform(normals) < log_ratio, end.turning, white), acceptance(log_ratio)
