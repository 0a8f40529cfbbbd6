"""The beta distribution as an observation, with approximations in closed form."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.observations.base import Given, Observation, Sites

_FALL, _FALL_AT = 0.036, 0.1  # The fit is within about a fifth of a from x = 0.001 up.
_LARGEST_LOG_COUNT = 80.0  # Float32 would soon overflow.


def first_shape(log_count: Sites, factor: Sites | float = 1.0) -> tuple[Sites, Sites]:
    """Where a small y puts the first shape a, and log(a / x), given x = ζ y (1 − y) = `factor` × exp(`log_count`).

    The likelihood peaks where ψ(a) = log x. So a − x is a half for large x, and falls slowly toward zero. A rational
    fit to that has a derivative with no logarithm in it.
    """
    count = factor * jnp.exp(jnp.minimum(log_count, _LARGEST_LOG_COUNT))
    above = 0.5 - _FALL / (_FALL_AT + count)
    ratio = above / jnp.maximum(count, 1)
    series = ratio * (1 - ratio * (0.5 - ratio / 3))
    return count + above, jnp.where(count > 5, series, jnp.log((count + above) / factor) - log_count)


class Beta(Observation):
    """y ~ Beta(μζ, (1 − μ)ζ), strictly between 0 and 1."""

    takes_logits: ClassVar[bool] = True

    def log_density(self, value: Sites, given: Given) -> Sites:
        return beta.log_density(value, given.predictor, given.log_precision)

    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        return beta.sample_logit(key, *jnp.broadcast_arrays(given.predictor, given.log_precision))

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        return value

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        return beta.logit_log_density(value, given.predictor, given.log_precision, gap)

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        return beta.scoring(given.predictor, given.log_precision, gap)

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        odds = jnp.exp(-jnp.abs(value))
        larger = 1 / (1 + odds)
        shape, excess = first_shape(given.log_precision - jnp.abs(value), larger**2)
        return jnp.sign(value) * (odds - 1) * larger * excess, shape + 0.5
