"""Sample paths of a beta regression on its own past."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import loops
from jaxbeta_kernels.observations import Given, Observation
from jaxbeta_kernels.regression.paths import Paths, run_forward


@loops.jit
def simulate(
    key: PRNGKeyArray,
    observation: Observation,
    outside: Given,
    weights: Float[Array, "2 lag 2 sample"],
    history: Float[Array, "lag 2"],
    values: Float[Array, " time"],
) -> Paths:
    """A path for each sample from `history`, newest first, through any known `values`.

    A row of the history is a value's link, and the value itself. The two predictors are those of `outside`, by time
    and sample, plus the history times its `weights`.
    """

    def predict(recent: Array, now: Given) -> tuple[Array, Array]:
        lags = jnp.sum(weights * recent, axis=(1, 2))
        return now.predictor + lags[0], now.log_precision + lags[1]

    def draw(key: PRNGKeyArray, predictor: Array, log_precision: Array, now: Given) -> Array:
        given = Given(predictor, log_precision, now.trials, outside.parameters)
        return observation.sample(key, given).astype(predictor.dtype)

    def remember(value: Array, now: Given) -> Array:
        itself = jax.nn.sigmoid(value) if observation.takes_logits else value
        return jnp.stack([observation.link(value, now.trials), itself])

    start = jnp.broadcast_to(history[..., None], weights.shape[1:])
    return run_forward(key, predict, start, values, outside._replace(parameters=None), draw, remember)
