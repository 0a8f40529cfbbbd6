"""The expected information of beta observations, for Fisher scoring and standard errors."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.special import stirling_curvature


def expected_information(
    logit_mean: Float[Array, " time"],
    log_precision: Float[Array, "#time"],
    mean_slopes: Float[Array, "time size"],
    precision_slopes: Float[Array, "#time size"],
    counted: Bool[Array, " time"],
) -> Float[Array, "size size"]:
    """The information about parameters, given the slopes of logit μ and log ζ in them, from the `counted` times.

    With c(x) = x² ψ′(x) − x, one observation gives ζμν + ν² c(ζμ) + μ² c(ζν) about logit μ, where ν = 1 − μ;
    c(ζμ) + c(ζν) − c(ζ) about log ζ; and ν c(ζμ) − μ c(ζν) between them.
    """
    log_mu, log_nu = log_shares(logit_mean)
    mu, nu = jnp.exp(log_mu), jnp.exp(log_nu)
    first, second, total = 0.5 + stirling_curvature(log_precision + jnp.stack([log_mu, log_nu, jnp.zeros_like(mu)]))
    mean = jnp.exp(log_precision) * mu * nu + nu * nu * first + mu * mu * second
    terms = mean, nu * first - mu * second, first + second - total
    mean, cross, precision = (jnp.where(counted, term, 0)[:, None] for term in terms)
    slopes = jnp.concatenate(jnp.broadcast_arrays(mean_slopes, precision_slopes))
    weighted = jnp.concatenate(
        [mean * mean_slopes + cross * precision_slopes, cross * mean_slopes + precision * precision_slopes]
    )
    return matmul(slopes.T, weighted)
