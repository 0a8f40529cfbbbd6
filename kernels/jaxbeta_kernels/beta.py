"""The beta distribution with mean μ and precision ζ, accurate at any precision and in float32.

Observations and means are logits and the precision is a logarithm, so nothing rounds to 0 or 1. The density is
written as −ζ KL(μ ‖ y) plus small terms, where a sum of log-gammas would cancel terms of size ζ log ζ.
"""

import math

import jax
import jax.numpy as jnp
from jax.nn import sigmoid
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import horner
from jaxbeta_kernels.special import stirling, stirling_curvature

NEAR = 0.25
EXP_SERIES = tuple(1 / math.factorial(n) for n in range(2, 13))
ATANH_SERIES = tuple(2 / n for n in range(3, 15, 2))


def log_shares(logit: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """log p and log(1 − p)."""
    negative = logit < 0
    larger = -jnp.log1p(jnp.exp(jnp.where(negative, logit, -logit)))
    return jnp.where(negative, logit + larger, larger), jnp.where(negative, larger, larger - logit)


@jax.custom_jvp
def _divergence(logit_y: Array, gap: Array, logit_mean: Array) -> Array:
    """KL(μ ‖ y) between two coins. It is a function of the first two arguments; the third is their sum."""
    (log_mu, log_nu), (log_y, log_z) = log_shares(logit_mean), log_shares(logit_y)
    mu, nu = jnp.exp(log_mu), jnp.exp(log_nu)
    far = mu * (log_mu - log_y) + nu * (log_nu - log_z)

    # With p the smaller share and x = p (eᵈ − 1), KL = p (eᵈ − 1 − d) + (log(1 + x) − x): two series.
    p, d = jnp.minimum(mu, nu), jnp.where(logit_mean < 0, -gap, gap)
    excess = d * d * horner(EXP_SERIES, d)
    x = p * (d + excess)
    s = x / (2 + x)
    near = p * excess + s * (s * s * horner(ATANH_SERIES, s * s) - x)
    return jnp.where(jnp.abs(gap) < NEAR, near, far)


def _divergence_by_gap(tangent: Array, _: Array, logit_y: Array, gap: Array, logit_mean: Array) -> Array:
    return tangent * (jnp.exp(sum(log_shares(logit_mean))) * gap)


def _divergence_by_y(tangent: Array, value: Array, logit_y: Array, gap: Array, logit_mean: Array) -> Array:
    sign = jnp.where(gap < 0, -1, 1).astype(gap.dtype)
    y_less_mu = sign * sigmoid(sign * logit_mean) * sigmoid(-sign * logit_y) * jnp.expm1(-sign * gap)
    return _divergence_by_gap(tangent, value, logit_y, gap, logit_mean) + tangent * y_less_mu


_divergence.defjvps(_divergence_by_y, _divergence_by_gap, None)


@jax.jit
def logit_log_density(
    logit_y: Float[Array, "..."],
    logit_mean: Float[Array, "..."],
    log_precision: Float[Array, "..."],
    gap: Float[Array, "..."] | None = None,
) -> Float[Array, "..."]:
    """The log density of logit y. Give `gap`, logit μ − logit y, where you know it better than by subtraction."""
    gap = logit_mean - logit_y if gap is None else gap
    log_mu, log_nu = log_shares(logit_mean)
    remainder = stirling(log_precision) - stirling(log_precision + log_mu) - stirling(log_precision + log_nu)
    normal = 0.5 * (log_precision + log_mu + log_nu - math.log(2 * math.pi))
    return normal + remainder - jnp.exp(log_precision) * _divergence(*jnp.broadcast_arrays(logit_y, gap, logit_mean))


def log_density(
    logit_y: Float[Array, "..."], logit_mean: Float[Array, "..."], log_precision: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The log density of y (not of its logit) under Beta(μζ, (1 − μ)ζ). Differentiable in every argument."""
    return logit_log_density(logit_y, logit_mean, log_precision) - sum(log_shares(logit_y))


def mean_information(logit_mean: Float[Array, "..."], log_precision: Float[Array, "..."]) -> Float[Array, "..."]:
    """The expected information about logit μ. Unlike the observed information it is always positive."""
    log_mu, log_nu = log_shares(logit_mean)
    first = jnp.exp(2 * log_nu) * (0.5 + stirling_curvature(log_precision + log_mu))
    second = jnp.exp(2 * log_mu) * (0.5 + stirling_curvature(log_precision + log_nu))
    return first + second + jnp.exp(log_precision + log_mu + log_nu)


def scoring(
    logit_mean: Float[Array, "..."], log_precision: Float[Array, "..."], gap: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The slope of the log density in logit μ and `mean_information`, to about 2% and without a logarithm.

    This is for proposals, where speed counts and the exact density has the last word.
    """
    odds, precision = jnp.exp(-jnp.abs(logit_mean)), jnp.exp(log_precision)
    larger = 1 / (1 + odds)
    mu, nu = (larger * jnp.where(side, odds, 1) for side in (logit_mean < 0, logit_mean >= 0))
    a, b = precision * mu, precision * nu
    slope = nu * (0.5 + 1 / (2 + 12 * a)) - mu * (0.5 + 1 / (2 + 12 * b)) - a * nu * gap
    return slope, nu**2 * (0.5 + 1 / (2 + 5 * a)) + mu**2 * (0.5 + 1 / (2 + 5 * b)) + a * nu


def _log_gamma_over_shape(key: PRNGKeyArray, log_shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(G / a) for G ~ Gamma(a), by Marsaglia and Tsang's rejection method over the whole array at once."""
    shape, dtype = log_shape.shape, log_shape.dtype
    key, boost_key = jax.random.split(key)
    inverse = jnp.exp(-log_shape)
    d = jnp.exp(log_shape) + 2 / 3  # The method runs at shape a + 1; a uniform to the power 1/a brings it back.

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, log_v, done = carry
        key, normal_key, uniform_key = jax.random.split(key, 3)
        x = jax.random.normal(normal_key, shape, dtype)
        t = x / jnp.sqrt(9 * d)
        # The log acceptance is 3d (log(1 + t) − t + t²/2 − t³/3), which for small t needs its series.
        series = t**4 * horner([(-1) ** (n + 1) / n for n in range(4, 16)], t)
        log_accept = 3 * d * jnp.where(jnp.abs(t) < 0.1, series, jnp.log1p(t) - t + t * t / 2 - t**3 / 3)
        accept = (-jax.random.exponential(uniform_key, shape, dtype) <= log_accept) | ~jnp.isfinite(d)
        return key, jnp.where(done, log_v, 3 * jnp.log1p(t)), done | accept

    start = (key, jnp.zeros_like(log_shape), jnp.zeros_like(log_shape, bool))
    _, log_v, _ = jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)
    return log_v + jnp.log1p(2 / 3 * inverse) - jax.random.exponential(boost_key, shape, dtype) * inverse


def sample_logit(
    key: PRNGKeyArray, logit_mean: Float[Array, "..."], log_precision: Float[Array, "..."]
) -> Float[Array, "..."]:
    """Exact draws of logit y, which stay finite where y itself would round to 0 or 1."""
    log_mu, log_nu = log_shares(logit_mean)
    first, second = _log_gamma_over_shape(key, jnp.stack([log_precision + log_mu, log_precision + log_nu]))
    return logit_mean + (first - second)
