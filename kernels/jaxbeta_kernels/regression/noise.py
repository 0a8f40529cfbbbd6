"""Normal random effects in the two linear predictors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.beta import log_shares


class NoisePrior(NamedTuple):
    """The density of log σ, proportional to σ^power exp(−upper σ² − lower / σ²). A positive `known` replaces σ."""

    power: Float[Array, ""]
    upper: Float[Array, ""]
    lower: Float[Array, ""]
    known: Float[Array, ""]

    def sd(self, log_sd: Float[Array, ""]) -> Float[Array, ""]:
        """σ."""
        return jnp.where(self.known > 0, self.known, jnp.exp(log_sd))

    def log_density(self, log_sd: Float[Array, ""]) -> Float[Array, ""]:
        """Up to a constant."""
        return self.power * log_sd - self.upper * jnp.exp(2 * log_sd) - self.lower * jnp.exp(-2 * log_sd)


def log_information(logit: Float[Array, " time"], log_precision: Float[Array, " time"]) -> Float[Array, " time"]:
    """log ζy(1 − y): roughly what an observation says about its own logit mean."""
    return log_precision + sum(log_shares(logit))


def mean_effects(
    shocks: Float[Array, " time"],
    sd: Float[Array, ""],
    gap: Float[Array, " time"],
    log_information: Float[Array, " time"],
    missing: Bool[Array, " time"],
) -> tuple[Float[Array, " time"], Float[Array, " time"], Float[Array, " time"]]:
    """The mean's effects over σ, the `gap` logit μ − logit y that they leave, and the log Jacobians from `shocks`.

    A precise observation pins its effect. So a shock is an effect standardised by its normal approximation given
    that observation, and stays near a standard normal whichever of σ and the beta explains the scatter.
    """
    odds = 2 * jnp.log(sd) + log_information
    taken, log_kept = jnp.where(missing, 0, sigmoid(odds)), jnp.where(missing, 0, log_shares(odds)[1])
    own = jnp.exp(log_kept / 2) * shocks
    return own - taken * gap / sd, jnp.exp(log_kept) * gap + sd * own, log_kept / 2
