"""An observation as a user would write it."""

import jax
import jax.numpy as jnp

import jaxbeta as jb


class NegativeBinomial(jb.Observation):
    """Counts with log mean `predictor`, whose size is the precision."""

    support = "real"

    def log_density(self, value, given):
        size, odds = jnp.exp(given.log_precision), given.log_precision - given.predictor
        ways = -jax.scipy.special.betaln(size, value + 1) - jnp.log(size + value)  # Accurate near the Poisson too.
        return ways + size * jax.nn.log_sigmoid(odds) + value * jax.nn.log_sigmoid(-odds)

    def sample(self, key, given):
        mixing, counting = jax.random.split(key)
        gamma = jax.random.gamma(mixing, jnp.exp(given.log_precision))
        return jax.random.poisson(counting, gamma * jnp.exp(given.predictor - given.log_precision))

    def mean(self, given):
        return jnp.exp(given.predictor)

    def link(self, value, trials):
        return jnp.log(value + 0.5)
