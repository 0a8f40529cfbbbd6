"""An observation as a user would write it."""

import jax
import jax.numpy as jnp

import jaxbeta as jb


class NegativeBinomial(jb.Observation):
    """Counts with log mean `predictor`, whose size is the precision."""

    support = "real"

    def log_density(self, value, given):
        size = jnp.exp(given.log_precision)
        return jax.scipy.stats.nbinom.logpmf(value, size, jax.nn.sigmoid(given.log_precision - given.predictor))

    def sample(self, key, given):
        mixing, counting = jax.random.split(key)
        gamma = jax.random.gamma(mixing, jnp.exp(given.log_precision))
        return jax.random.poisson(counting, gamma * jnp.exp(given.predictor - given.log_precision))

    def mean(self, given):
        return jnp.exp(given.predictor)

    def link(self, value, trials):
        return jnp.log(value + 0.5)
