"""The matrices of the backward information filter by an associative scan (Särkkä and García-Fernández 2021).

A *span* of times is the symmetric matrix [[J, A′], [A, −C]]. J is what its evidence says of the state before it. Given
that state and the evidence, its last state has covariance C and a mean that moves with A. Short blocks of times become
spans step by step, side by side; Hillis and Steele's scan joins those; and then each block is filtered from its end.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import fence, once
from jaxbeta_kernels.statespace.affine import Matrices, in_blocks, padded, product
from jaxbeta_kernels.statespace.evolution import Evolution, moved

MOST_UNROLLED = 4

Spans = Float[Array, "2*state 2*state *lane block"]
Step = tuple[Matrices, Array | None, Array | None]
"""The evidence's matrix, the shocks' precisions and the transition's varying part, at one time of each block."""


def in_turn(step: Callable[[int | Array, Array], Array], count: int, start: Array) -> Array:
    """A loop over the rows of a matrix. Steps that are unrolled share kernels, and take longer to compile."""
    if count > MOST_UNROLLED:
        return jax.lax.fori_loop(0, count, lambda turn, x: once(step(turn, x)), start, unroll=3)
    for turn in range(count):
        start = once(step(turn, start))
    return start


def _diagonal(first: Matrices, second: Matrices) -> Spans:
    """A block-diagonal matrix. Padding fuses with the work around it, where a concatenation takes a kernel."""
    size = len(first)
    return padded(padded(first, 0, size, 0), 0, size, 1) + padded(padded(second, size, 0, 0), size, 0, 1)


def _empty(size: int, like: Matrices) -> Spans:
    """Spans of no times."""
    unit = np.roll(np.eye(2 * size, dtype=like.dtype), size, 0).reshape(2 * size, 2 * size, *[1] * (like.ndim - 2))
    return jnp.broadcast_to(unit, (2 * size, 2 * size, *like.shape[2:]))


def _negated_inverse(matrix: Spans) -> Spans:
    """Of [[−C, −I], [−I, J]], by the sweep operator on each state's two rows together.

    Whatever the ranks of C and J, the terms of such a pivot's determinant have one sign, so none need be searched for.
    """
    size, index = len(matrix) // 2, np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep(row: int | Array, matrix: Spans) -> Spans:
        u, v, swept = matrix[row], matrix[size + row], jnp.equal(row, index % size)
        a, b, d = jnp.minimum(u[row], 0), u[size + row], jnp.maximum(v[size + row], 0)
        u, v = (jnp.where(own == index, -1, jnp.where(swept, 0, x)) for own, x in ((row, u), (size + row, v)))
        change = u[:, None] * (d * u - b * v) + v[:, None] * (a * v - b * u)
        return jnp.where(swept[:, None], 0, jnp.where(swept, 0, matrix)) - change / (a * d - b * b)

    return in_turn(sweep, size, matrix)


def _join(first: Spans, second: Spans) -> Spans:
    """Two spans as one, with the state between them integrated out."""
    size = len(first) // 2
    early, late = slice(size), slice(size, None)
    inner = _negated_inverse(_diagonal(first[late, late], second[early, early]) - _empty(size, first))
    # Both products are with a block-diagonal matrix, whose two blocks take an axis of their own.
    sides = padded(first[late, early, None], 0, 1, 2) + padded(second[early, late, None], 1, 0, 2)
    for _ in range(2):
        halves = jnp.moveaxis(inner.reshape(2 * size, 2, size, *inner.shape[2:]), 1, 2)
        inner = jnp.moveaxis(product(halves, sides), (2, 1), (0, 1)).reshape(inner.shape)
    return inner + _diagonal(first[early, early], second[late, late])


def _to_the_end(spans: Spans) -> Spans:
    """Each span joined with all those after it. Every turn has the same shapes, so one is compiled."""
    count, nothing = spans.shape[-1], _empty(len(spans) // 2, spans)

    def double(turn: Array, spans: Spans) -> Spans:
        shift = 1 << fence(turn)
        later = jax.lax.dynamic_slice_in_dim(padded(spans, 0, count), shift, count, -1)
        return _join(spans, jnp.where(jnp.arange(count) + shift < count, later, nothing))

    return jax.lax.fori_loop(0, (count - 1).bit_length(), double, spans)


def _step_back(evolution: Evolution, later: Matrices, now: Step) -> tuple[Matrices, Matrices]:
    """A span, or only its J, with one more time at its start; and the information about that time's state."""
    (evidence, precisions, varying), size = now, len(now[0])
    matrix = known = later + padded(padded(evidence, 0, len(later) - size, 0), 0, len(later) - size, 1)
    for shock in range(len(evolution.targets)):
        v = evolution.along(shock, matrix)
        curvature = (1 if precisions is None else precisions[shock]) + jnp.maximum(evolution.along(shock, v), 0)
        matrix = once(matrix - v[:, None] * (v / curvature))
    for _ in range(2):
        matrix = jnp.concatenate([moved(evolution.transition.T, varying, matrix[:size]), matrix[size:]]).swapaxes(0, 1)
    return matrix, known


def informations(evolution: Evolution, evidence: Float[Array, "time state state *lane"]) -> tuple[Matrices, Matrices]:
    """What the evidence of each time and of all later ones says of that time's state; and what it all says of θ₀.

    A join costs the cube of the state's size and a step its square, so a larger state has longer blocks.
    """
    times, size = evidence.shape[:2]
    length = min(max(size // 2, 1), times)

    def by_step(x: Array | None, value: float) -> Array | None:
        return None if x is None else jnp.moveaxis(in_blocks(jnp.moveaxis(x, 0, -1), length, value), -1, 0)

    steps = by_step(evidence, 0), by_step(evolution.precisions, 1), by_step(evolution.varying, 0)
    shared = eqx.tree_at(lambda e: (e.transition.matrix, e.shock_factor), evolution, replace_fn=lambda x: x[..., None])

    def through(later: Matrices, steps: tuple) -> tuple[Matrices, Matrices]:
        return jax.lax.scan(lambda *given: _step_back(shared, *given), later, steps, reverse=True, unroll=length <= 2)

    later = jnp.zeros((*evidence.shape[1:], 1), evidence.dtype)
    if times > length:
        rest = jax.tree.map(lambda x: x[..., 1:], steps)
        spans = _to_the_end(through(_empty(size, rest[0][0]), rest)[0])
        later = padded(spans[:size, :size], 0, 1)
    before, known = through(later, steps)
    return jnp.moveaxis(known, 0, -1).reshape(*evidence.shape[1:], -1)[..., :times], before[..., :1]
