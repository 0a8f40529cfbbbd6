"""The beta's mass over an interval, at any precision and in plain arithmetic, so that it compiles in a loop.

A difference of two incomplete beta functions cancels when the interval is narrow or far out in a tail, and their
continued fraction needs ever more terms as the precision grows. But the density f of x = logit y is log-concave, with
its mode at logit μ. So it falls steadily on both sides of the interval's densest point m:

    log f(m + d) − log f(m) = ζ (μ − p) d − ζ K(d),    p = σ(m),    K(d) = log(1 + p (eᵈ − 1)) − p d.

Each side gets a Gauss–Legendre rule, over no more than it takes f to become negligible. The nodes are held still under
differentiation, so a derivative is the same rule applied to the derivative of f, and has no kinks.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.nn import sigmoid
from jaxtyping import Array, Float

from jaxbeta_kernels import beta
from jaxbeta_kernels.observations.base import Sites

ByNode = Float[Array, "*site node"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_DROP = 13.0  # In log f, at the end of a side. What lies beyond is about as small as the rule's own error.
_NEAR = 0.1  # Closer to m, the two terms of K would cancel in float32.
_CUT, _TERMS = 0.2, 7  # Below y = _CUT / (1 + ζ) the mass has a power series, whose terms shrink by that factor.


def _cumulant(d: Sites, p: Sites) -> Sites:
    """K(d), which is the cumulant function of a centred coin."""
    variance, skew = p * (1 - p), 1 - 2 * p
    higher = (1 - 6 * variance) / 12 + d * skew * (1 - 12 * variance) / 60
    series = variance * d * d / 2 * (1 + d * (skew / 3 + d * higher))
    return jnp.where(jnp.abs(d) < _NEAR, series, jnp.log1p(p * (jnp.exp(d) - 1)) - p * d)


def _reaches(slope: Sites, curvature: Sites) -> tuple[Sites, Sites]:
    """How far below m and above it log f has fallen by `_DROP`, from its slope and curvature there.

    K″ shrinks by no more than e^−|d|, so the fall is at least slope × |d| + curvature × d² / (2 + |d|). Above a small
    p it grows exponentially, as a gamma's does, which gives a closer limit.
    """
    linear = 2 * jnp.abs(slope) - _DROP
    root = jnp.sqrt(linear**2 + 8 * _DROP * (curvature + jnp.abs(slope)))
    below = 4 * _DROP / jnp.maximum(linear + root, jnp.finfo(root.dtype).eps)
    ratio = 1.3 * _DROP / curvature  # The margin is for a p that is not small.
    return below, jnp.minimum(below, jnp.log1p(ratio + jnp.sqrt(2 * ratio)))


def _series(y: Sites, first_shape: Sites, precision: Sites) -> Sites:
    """The mass below a small y, over f there: ₂F₁(ζ, 1; a + 1; y) / a (DLMF 8.17.8)."""
    total = jnp.ones_like(y)
    for n in reversed(range(_TERMS)):
        total = 1 + total * y * (precision + n) / (first_shape + 1 + n)
    return total / first_shape


class Interval(NamedTuple):
    """A beta, and two limits of logit y. Differentiate only with respect to the last two fields.

    Attributes:
        origin: A logit of 0 or less, from which the next three are measured so that they keep their digits.
        low: The lower limit. It may be −∞ if the upper one is at y = ¼ or less.
        high: The upper limit.
        gap: Where logit μ is.
        log_precision: log ζ.
    """

    origin: Sites
    low: Sites
    high: Sites
    gap: Sites
    log_precision: Sites


def _rule(interval: Interval) -> tuple[Sites, ByNode, ByNode]:
    """m less the origin; the nodes less m; and their masses over f(m). The last node has the mass of the series."""
    origin, low, high, gap, log_precision = jnp.broadcast_arrays(*interval)
    precision, from_zero = jnp.exp(log_precision), jnp.isinf(low)
    cut = jnp.minimum(math.log(_CUT) - jnp.log1p(stop_gradient(precision)) - origin, high)
    low = jnp.where(from_zero, cut, low)
    top = jnp.minimum(jnp.maximum(stop_gradient(gap), low), high)
    predictor, densest, beyond = origin + gap, origin + top, gap - top

    p, sign = sigmoid(densest), jnp.where(beyond < 0, -1, 1).astype(beyond.dtype)
    slope = -sign * precision * sigmoid(sign * predictor) * sigmoid(-sign * densest) * jnp.expm1(-sign * beyond)
    below, above = _reaches(stop_gradient(slope), stop_gradient(precision) * p * (1 - p))
    below, above = jnp.minimum(below, top - low)[..., None], jnp.minimum(above, high - top)[..., None]
    first_shape = jnp.where(from_zero, precision * sigmoid(predictor), 1)
    series = _series(jnp.where(from_zero, sigmoid(origin + cut), 0), first_shape, precision)

    nodes, weights = jnp.asarray((_NODES + 1) / 2, p.dtype), jnp.asarray(_WEIGHTS / 2, p.dtype)
    nodes, weights = (jnp.broadcast_to(x, (*p.shape, len(x))) for x in (nodes, weights))
    nodes = jnp.concatenate([-below * nodes, above * nodes, (low - top)[..., None]], -1)
    weights = jnp.concatenate([below * weights, above * weights, jnp.where(from_zero, series, 0)[..., None]], -1)
    fall = precision[..., None] * _cumulant(nodes, p[..., None]) - slope[..., None] * nodes
    return top, nodes, weights * jnp.exp(-fall)


@jax.jit
def log_mass(interval: Interval) -> Sites:
    """The log probability that logit y lies in the interval, to 1e-4 or better."""
    (top, _, masses), (origin, _, _, gap, log_precision) = _rule(interval), interval
    return beta.logit_log_density(origin + top, origin + gap, log_precision, gap - top) + jnp.log(masses.sum(-1))


@jax.jit
def scoring(interval: Interval) -> tuple[Sites, Sites]:
    """Roughly the slope of `log_mass` in logit μ, and its curvature.

    The slope is the mean of the exact value's over the interval, and the curvature is the exact value's less the
    variance of that slope (Louis 1982). The slope is linear in logit y, so two moments of that serve.
    """
    (top, nodes, masses), predictor = _rule(interval), interval.origin + interval.gap
    shares, precision = masses / masses.sum(-1, keepdims=True), jnp.exp(interval.log_precision)
    centre = (shares * nodes).sum(-1)
    variance = (shares * (nodes - centre[..., None]) ** 2).sum(-1)
    # Below the last node logit y has an exponential tail, whose rate is the first shape ζμ.
    rate, rest, tail = precision * sigmoid(predictor), sigmoid(-predictor), shares[..., -1]
    variance = rate**2 * variance + tail * (2 - tail - 2 * rate * (nodes[..., -1] - centre))
    slope, curvature = beta.scoring(predictor, interval.log_precision, interval.gap - top - centre)
    return slope - rest * tail, jnp.maximum(curvature - rest**2 * variance, 0)
