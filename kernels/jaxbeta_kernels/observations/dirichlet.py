"""The Dirichlet distribution with shapes ζμ, where μ is the softmax of the predictors, accurate at any precision ζ.

Observations are the logarithms of shares, with NaN for a missing part. The others must be rescaled to sum to one, and
are then Dirichlet with their own shapes. The density is that of independent gamma variables ζy over that of their
sum ζ. As in `beta`, it is written as −ζ KL(μ ‖ y) plus small terms.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import horner
from jaxbeta_kernels.beta import EXP_SERIES, NEAR
from jaxbeta_kernels.observations.base import Given, Observation, Sites
from jaxbeta_kernels.observations.beta import first_shape
from jaxbeta_kernels.special import stirling, stirling_curvature, stirling_slope

Parts = Float[Array, "part time"]
Times = Float[Array, " time"]


def at_its_shape(log_shape: Sites) -> Sites:
    """The log density of the logarithm of a gamma variable that equals its shape."""
    return 0.5 * (log_shape - math.log(2 * math.pi)) - stirling(log_shape)


class Share(Observation):
    """One part by itself: the value is log y, the predictor is log μ, and ζy is gamma with shape ζμ."""

    def log_density(self, value: Sites, given: Given) -> Sites:
        return self.log_likelihood(value, given, given.predictor - value)

    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        shape = jnp.exp(given.predictor + given.log_precision)
        return jax.random.loggamma(key, shape, dtype=shape.dtype) - given.log_precision

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        return value

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        log_shape = given.predictor + given.log_precision
        shape, is_near = jnp.exp(log_shape), jnp.abs(gap) < NEAR
        small = jnp.where(is_near, gap, 0)
        near = shape * small**2 * horner(EXP_SERIES, -small)
        far = jnp.exp(value + given.log_precision) - shape * (1 - gap)
        return at_its_shape(log_shape) - jnp.where(is_near, near, far)

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        log_shape = given.predictor + given.log_precision
        shape = jnp.exp(log_shape)
        return 0.5 - shape * gap - stirling_slope(log_shape), 0.5 + shape + stirling_curvature(log_shape)

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        shape, excess = first_shape(value + given.log_precision)
        return excess, shape + 0.5


def log_density(log_y: Parts, predictor: Parts, log_precision: Times) -> Times:
    """The log density of each time's shares (not of their logarithms). With under two parts it is zero."""
    seen, log_mean = ~jnp.isnan(log_y), jax.nn.log_softmax(predictor, 0)
    log_mass = jax.nn.logsumexp(log_mean, 0, where=seen | ~seen.any(0))
    log_y, given = jnp.where(seen, log_y, 0), Given(log_mean - log_mass, log_precision + log_mass)
    of_parts = jnp.where(seen, Share().log_density(log_y, given) - log_y, 0).sum(0)
    return jnp.where(seen.any(0), of_parts - at_its_shape(given.log_precision), 0)
