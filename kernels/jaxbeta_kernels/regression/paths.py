"""Series run forward in time, for any model whose mean and precision depend on the last few observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxbeta_kernels.beta import sample_logit


class Paths(NamedTuple):
    """Each time's value, as its observation takes it, and its linear predictors given the path before it."""

    logit: Float[Array, "time sample"]
    logit_mean: Float[Array, "time sample"]
    log_precision: Float[Array, "time sample"]


def run_forward(
    key: PRNGKeyArray,
    predict: Callable[[Float[Array, "lag sample"], PyTree], tuple[Float[Array, " sample"], Float[Array, " sample"]]],
    history: Float[Array, "lag ... sample"],
    logits: Float[Array, " time"],
    inputs: PyTree = None,
    draw: Callable[[PRNGKeyArray, Array, Array, PyTree], Array] = lambda key, *betas: sample_logit(key, *betas[:2]),
    remember: Callable[[Array, PyTree], Array] = lambda logit, _: logit,
) -> Paths:
    """Continue `history`, newest first, through `logits`, keeping those that are known and drawing the rest.

    `predict` maps the latest logits and one time's slice of `inputs` to the logit mean and the log precision. For
    another observation than the beta, `draw` gives a value from those two, and `remember` its row of the history.
    """

    def advance(recent: Array, now: tuple[PRNGKeyArray, Array, PyTree]) -> tuple[Array, Paths]:
        key, known, given = now
        logit_mean, log_precision = predict(recent, given)
        logit = jnp.where(jnp.isnan(known), draw(key, logit_mean, log_precision, given), known)
        return jnp.concatenate([remember(logit, given)[None], recent])[:-1], Paths(logit, logit_mean, log_precision)

    return jax.lax.scan(advance, history, (jax.random.split(key, len(logits)), logits, inputs))[1]
