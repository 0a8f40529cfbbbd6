"""The Dirichlet distribution with shapes ζμ, where μ is the softmax of the predictors, accurate at any precision ζ.

Observations are the logarithms of shares, with NaN for a missing part. The others must be rescaled to sum to one, and
are then Dirichlet with their own shapes. As in `beta`, the density is −ζ KL(μ ‖ y) plus small terms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.arrays import horner
from jaxbeta_kernels.beta import EXP_SERIES, NEAR
from jaxbeta_kernels.compiler import log, once, total
from jaxbeta_kernels.special import stirling, stirling_curvature, stirling_slope

Parts = Float[Array, "part time"]
Times = Float[Array, " time"]


class Quadratic(NamedTuple):
    """The log likelihood Σₜ (linearₜ · signalₜ − ½ signalₜ′ matrixₜ signalₜ)."""

    matrix: Float[Array, "part part time"]
    linear: Parts

    def less(self, signal: Parts) -> "Quadratic":
        """That of what is added to `signal`."""
        return self._replace(linear=self.linear - total(self.matrix * signal, 1))


def log_softmax(predictor: Parts) -> Parts:
    shifted = predictor - jax.lax.stop_gradient(predictor.max(0))
    return shifted - log(total(jnp.exp(shifted), 0))


def _observed(log_y: Parts, predictor: Parts, log_precision: Times) -> tuple[Bool[Array, "part time"], Parts, Times]:
    """Which parts are observed, and the log mean and the log precision of their Dirichlet."""
    seen, log_mean = ~jnp.isnan(log_y), log_softmax(predictor)
    log_mass = log(jnp.where(seen.any(0), total(jnp.where(seen, jnp.exp(log_mean), 0), 0), 1))
    return seen, once(log_mean - log_mass), log_precision + log_mass


def log_density(log_y: Parts, predictor: Parts, log_precision: Times) -> Times:
    """The log density of each time's shares (not of their logarithms). With under two parts it is zero."""
    seen, log_mean, log_precision = _observed(log_y, predictor, log_precision)
    log_y, log_shape, mean = jnp.where(seen, log_y, 0), log_precision + log_mean, jnp.exp(log_mean)
    gap = log_y - log_mean
    near = jnp.abs(gap) < NEAR
    small = jnp.where(near, gap, 0)
    divergence = jnp.where(near, mean * small**2 * horner(EXP_SERIES, small), jnp.exp(log_y) - mean * (1 + gap))

    def gamma_term(log_x: Array) -> Array:
        return 0.5 * (log_x - math.log(2 * math.pi)) - stirling(log_x)

    terms = gamma_term(log_shape) - jnp.exp(log_precision) * divergence - log_y
    return jnp.where(seen.any(0), total(once(jnp.where(seen, terms, 0)), 0) - gamma_term(log_precision), 0)


def scoring(log_y: Parts, predictor: Parts, log_precision: Times) -> Quadratic:
    """One step of Fisher scoring about `predictor`, as if the missing parts did not exist."""
    seen, log_mean, log_precision = _observed(log_y, predictor, log_precision)
    log_shape, mean = log_precision + log_mean, jnp.where(seen, jnp.exp(log_mean), 0)
    shape = jnp.exp(log_shape)
    slope = once(jnp.where(seen, shape * (log_y - log_mean) + 0.5 - stirling_slope(log_shape), 0))
    weight = once(jnp.where(seen, shape + 0.5 + stirling_curvature(log_shape), 0))
    # Adding a constant to every predictor changes nothing, and rounding must not make that information negative.
    unit = jnp.eye(len(seen), dtype=weight.dtype)[..., None] * (1 + 4 * jnp.finfo(weight.dtype).eps)
    matrix = once(unit * weight - weight[:, None] * mean - mean[:, None] * (weight - total(weight, 0) * mean))
    return Quadratic(matrix, slope - mean * total(slope, 0)).less(-predictor)
