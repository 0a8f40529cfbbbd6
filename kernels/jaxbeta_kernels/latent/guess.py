"""Rough values of the predictors, to start from."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Sites

_FARTHEST_LOGIT = 15


def guessed_predictors(problem: Problem) -> Float[Array, "time series"]:
    """The running median of three links, which ignores a lone outlier. A gap gets the mean of its series."""
    observed = ~jnp.isnan(problem.values)
    links = Sites.of(problem).link
    if problem.observation.takes_logits:
        links = jnp.clip(links, -_FARTHEST_LOGIT, _FARTHEST_LOGIT)
    means = links.sum(0, where=observed) / jnp.maximum(observed.sum(0, dtype=links.dtype), 1)
    links = jnp.where(observed, links, means)
    before = jnp.concatenate([links[:1], jnp.where(observed[:-1], links[:-1], links[1:])])
    after = jnp.concatenate([jnp.where(observed[1:], links[1:], links[:-1]), links[-1:]])
    return jnp.clip(links, jnp.minimum(before, after), jnp.maximum(before, after))
