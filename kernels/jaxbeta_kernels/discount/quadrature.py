"""Integrals of one or two dimensions, by the trapezoid rule about the mode.

Nodes lie at 3 sinh(u / 3) standard deviations, for evenly spaced u. Unlike Gauss–Hermite nodes they reach far
enough for the exponential tails that logits and logarithms have. A rule's error depends on where they lie, and
over a filter's steps that adds up, so derivatives follow the nodes as the mode and the curvature move.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.discount.families import Dispersed, Family
from jaxbeta_kernels.newton import Maximum, approach, fine_tolerance, maximise, smooth_tolerance

Density = Callable[[Array, Array, Array], Array]

# Halving the spacing about squares the error, so a rule whose half is this far off may be wrong by a few percent.
_ROUGH = 0.2


class Nodes(NamedTuple):
    """A distribution as weighted points."""

    points: Float[Array, "dimension node"]
    weights: Float[Array, " node"]
    log_integral: Float[Array, ""]
    converged: Bool[Array, ""]

    def moments(self) -> tuple[Float[Array, " dimension"], Float[Array, "dimension dimension"]]:
        """The mean and covariance."""
        mean = (self.points * self.weights).sum(-1)
        centred = self.points - mean[:, None]
        return mean, (centred[:, None] * centred * self.weights).sum(-1)


def standard_nodes(count: int, spacing: float, like: Array) -> tuple[Array, Array]:
    """Positions in standard deviations, and the logarithm of the width that each stands for."""
    u = (np.arange(count) - (count - 1) / 2) * spacing
    return jnp.asarray(3 * np.sinh(u / 3), like.dtype), jnp.asarray(np.log(spacing * np.cosh(u / 3)), like.dtype)


def longest_step(family: Family) -> float:
    """The most that one Newton step may move the mean's predictor, which has no natural unit without a link."""
    return np.inf if family.link == "identity" else 3.0


def laplace(objective: Callable[[Array], Array], start: Array, max_step: float | Array) -> Maximum:
    """The top of `objective`, closely enough for differences of Laplace integrals."""
    tolerance = min(fine_tolerance(start), smooth_tolerance(start))
    return maximise(objective, start, steps=60, max_step=max_step, tolerance=tolerance, stop_early=True)


def _weigh(points: Array, log_terms: Array, reference: Array, converged: Array) -> Nodes:
    """Normalise the terms of a rule, and judge it by the rule that has every other row of them."""
    terms = jnp.exp(log_terms - reference)
    total, signs = terms.sum(), np.resize([1, -1], len(terms)).astype(terms.dtype)
    settled = jnp.abs((terms.T * signs).sum()) < _ROUGH * total
    return Nodes(points, terms.ravel() / total, reference + jnp.log(total), converged & settled)


def line(objective: Callable[[Array], Array], top: Maximum, count: int) -> Nodes:
    """The distribution whose log density is `objective`, up to a constant, given its `top`."""
    offsets, log_widths = standard_nodes(count, 13 / (count - 1), top.position)
    scale = jax.lax.rsqrt(jnp.abs(top.information))
    points = top.position + scale * offsets
    nodes = _weigh(points[None], jax.vmap(objective)(points) + log_widths, top.value, top.converged)
    return nodes._replace(log_integral=nodes.log_integral + jnp.log(scale))


def plane(
    family: Dispersed,
    joint: Callable[[Density, Array, Array], Array],
    start: Array,
    information: Callable[[Array], Array],
    smooth: bool,
) -> Nodes:
    """The same for (mean's predictor, log precision): each node of the second has its own rule over the first.

    `joint` takes the family's log density, or its stand-in, and the two predictors. `information` is roughly minus
    the second derivative in the first, as a function of the second. It turns the joint density into an approximate
    marginal, whose mode centres the outer rule even in a funnel.
    """
    objective, rough = (functools.partial(joint, d) for d in (family.log_density, family.rough_log_density))
    max_step = longest_step(family)
    start = stop_gradient(start)  # Neither it nor the unit of the search changes the mode.
    unit = stop_gradient(jnp.stack([jax.lax.rsqrt(information(start[1])), jnp.ones_like(start[1])]))

    def marginal(scaled: Array) -> Array:
        first, second = start + unit * scaled
        return rough(first, second) - 0.5 * jnp.log(information(second))

    top = approach(marginal, jnp.zeros_like(start), smooth, max_step=jnp.asarray([max_step, 2.0], start.dtype) / unit)
    centre, scale = start + unit * top.position, jnp.sqrt(jnp.abs(top.covariance[1, 1]))
    outer, outer_widths = standard_nodes(25, 0.55, start)
    # A row may have two modes. A close search settles on one, and then needs more nodes to catch the other.
    inner, inner_widths = standard_nodes(23, 0.58, start) if smooth else standard_nodes(17, 0.8, start)

    def row(second: Array, log_width: Array) -> tuple[Array, Array]:
        peak = approach(lambda first: rough(first, second), centre[0], smooth, max_step=max_step)
        # Far out, where a row has no weight, its curvature may be anything.
        width = jax.lax.rsqrt(jnp.where(peak.converged, peak.information, information(second)))
        firsts = peak.position + width * inner
        log_terms = jax.vmap(objective, (0, None))(firsts, second) + inner_widths + log_width + jnp.log(scale * width)
        return jnp.stack([firsts, jnp.full_like(firsts, second)]), log_terms

    points, log_terms = jax.vmap(row, out_axes=(1, 0))(centre[1] + scale * outer, outer_widths)
    return _weigh(points.reshape(2, -1), log_terms, stop_gradient(log_terms.max()), top.converged)
