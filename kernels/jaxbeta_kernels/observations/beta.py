"""The beta distribution as an observation, with approximations in closed form."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.observations.base import Given, Observation, Sites


def first_shape(log_count: Sites) -> tuple[Sites, Sites]:
    """Where a small y puts the beta's first shape a, given x = ζ y (1 − y): 1 / a, and log(a / x).

    The likelihood peaks where ψ(a) = log x, which is close to 1 / a = log(1 + 1 / x) for every x.
    """
    inverse = -beta.log_shares(log_count)[0]
    return inverse, jnp.where(inverse < 0.2, inverse * (0.5 + inverse / 24), -jnp.log(inverse) - log_count)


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
        inverse, excess = first_shape(given.log_precision + sum(beta.log_shares(value)))
        return -jnp.tanh(value / 2) * excess, 1 / inverse + 0.5
