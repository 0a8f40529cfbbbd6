"""The smoothed moments of a few combinations of states, with no solve: Bryson and Frazier's form of the smoother.

A step costs states², where `smoother` takes states³, and no covariance of the states need be kept. It is the less
stable of the two under a vague prior, so it estimates its own rounding error. Arrays may have a last axis of lanes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.discount import lanes
from jaxbeta_kernels.discount.system import Loaded, Moments, Revision, any_of, combine, diagonal, inner
from jaxbeta_kernels.newton import solve
from jaxbeta_kernels.statespace.transition import Sparse, apply

_TOLERANCE = 1e-6  # Of a smoothed variance.


class Report(NamedTuple):
    """The means and variances of some combinations of states, and their covariances with the states."""

    moments: Float[Any, "... 2 quantity"]
    cross: Float[Any, "... quantity state"]


def report(moments: Moments, rows: Float[Array, "quantity state"], loaded: Loaded = None) -> Report:
    """That of the combinations `rows`."""
    cross = combine(rows, moments.covariance, loaded)
    first = jnp.arange(2).reshape(2, *[1] * rows.ndim) == 0  # XLA would not vectorise two sums inside a stack.
    return Report((jnp.where(first, moments.mean, cross) * rows).sum(2), cross)


class Adjoint(NamedTuple):
    """What the later values say of a time's states, as r and N in mˢ = m + C r and Cˢ = C + C N C."""

    slope: Float[Any, " state"]
    curvature: Float[Any, "state state"]
    largest: Float[Any, " state"]
    """The largest that each diagonal entry of N has been, which sets its rounding error."""


def _earlier(back: Sparse, loading: Array, revision: Revision, later: Adjoint) -> Adjoint:
    """r ← G′ (F Q⁻¹ (f* − f) + L′ r) and N ← G′ (F D F′ + L′ N L) G, with D = Q⁻¹ (Q* − Q) Q⁻¹ and L = I + R F D F′."""
    cross, before, shift, after, used, _ = revision
    loading = jnp.where(used, loading, 0)
    weights = solve(before, solve(before, after - before).swapaxes(0, 1))
    pull = inner(cross, weights)
    score = solve(before, shift) + inner(pull, later.slope[:, None])[:, 0]
    slope = later.slope + inner(score[:, None], loading)[0]
    # N is multiplied from each side, as assuming it symmetric would let its rounding errors grow.
    left, right = inner(pull, later.curvature), (later.curvature[None] * pull.swapaxes(0, 1)[:, None]).sum(2)
    middle = inner(left.swapaxes(0, 1), pull) + weights
    curvature = later.curvature + inner(loading, left) + inner(right + inner(middle, loading), loading)
    curvature = apply(back, apply(back, curvature), 1)
    return Adjoint(apply(back, slope), curvature, jnp.maximum(later.largest, jnp.abs(diagonal(curvature))))


def smooth_reports(
    transition: Sparse,
    loading: Float[Array, "time predictor state"],
    revisions: Revision,
    filtered: Report,
    later: Adjoint,
    compiled: bool,
) -> tuple[Adjoint, Float[Array, "time 2 quantity"], Bool[Array, ""]]:
    """The adjoint before these times, the smoothed moments of what was `filtered`, and whether they are accurate.

    Every array, the transition too, has a last axis of lanes. `compiled` is as for `lanes.scan`.
    """

    def back(
        transition: Sparse, later: Adjoint, step: tuple[Any, Revision, Report]
    ) -> tuple[Adjoint, tuple[Array, Array]]:
        loading, revision, (moments, cross) = step
        change = report(Moments(later.slope, later.curvature), cross).moments
        error = jnp.finfo(cross.dtype).eps * (jnp.abs(cross) * jnp.sqrt(later.largest)).sum(1) ** 2
        accurate = (error <= _TOLERANCE * (moments + change)[1]) | jnp.isnan(moments[0])
        return _earlier(transition.T, loading, revision, later), (moments + change, ~any_of(~accurate))

    timed = loading, revisions, filtered
    earlier, (smoothed, accurate) = lanes.scan(back, transition, later, timed, compiled=compiled, reverse=True)
    return earlier, smoothed, accurate.all(0)
