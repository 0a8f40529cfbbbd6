"""Sample paths of the beta autoregression."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import loops
from jaxbeta_kernels.regression.paths import Paths, run_forward


@loops.jit
def simulate(
    key: PRNGKeyArray,
    coefficients: Float[Array, "sample coefficient"],
    precision: Float[Array, " sample"],
    history: Float[Array, " lag"],
    logits: Float[Array, " time"],
) -> Paths:
    """A path for each sample from the logits of `history`, newest first, through any known `logits`."""
    intercept, lags = coefficients[:, 0], coefficients[:, 1:].T
    slack = jnp.maximum(1 - coefficients.sum(1), 0)  # It is positive but for rounding.

    def predict(recent: Array, _: None) -> tuple[Array, Array]:
        mu = intercept + jnp.sum(lags * jax.nn.sigmoid(recent), axis=0)
        nu = slack + jnp.sum(lags * jax.nn.sigmoid(-recent), axis=0)
        return jnp.log(mu / nu), jnp.log(precision)

    return run_forward(key, predict, jnp.broadcast_to(history[:, None], lags.shape), logits)
