"""Sample paths of a beta regression on its own past."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.regression.paths import Paths, run_forward


@jax.jit
def simulate(
    key: PRNGKeyArray,
    outside: Float[Array, "time 2 sample"],
    on_logits: Float[Array, "2 lag sample"],
    on_values: Float[Array, "2 lag sample"],
    history: Float[Array, " lag"],
    logits: Float[Array, " time"],
) -> Paths:
    """A path for each sample from the logits of `history`, newest first, through any known `logits`.

    The logit mean and the log precision are `outside` plus the lags of logit y and of y times their coefficients.
    """

    def predict(recent: Array, outside: Array) -> tuple[Array, Array]:
        logit_mean, log_precision = outside + jnp.sum(on_logits * recent + on_values * jax.nn.sigmoid(recent), axis=1)
        return logit_mean, log_precision

    return run_forward(key, predict, jnp.broadcast_to(history[:, None], on_logits.shape[1:]), logits, outside)
