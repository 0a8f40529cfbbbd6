"""The beta-binomial, accurate from 1 to 1e9 trials, at any precision and in float32.

With k = n y successes, and p = (ζμ + k) / (ζ + n) the posterior mean of the probability, the log probability is
−ζ KL(μ ‖ p) − n KL(y ‖ p) plus small terms. A sum of log-gammas would cancel terms of size n log n. The divergences
are sums of deviances, as in Loader (2000), "Fast and accurate computation of binomial probabilities".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels.arrays import horner
from jaxbeta_kernels.beta import ATANH_SERIES, EXP_SERIES, NEAR, log_shares, sample_logit
from jaxbeta_kernels.observations.base import ONE_SIDED, Given, Sites
from jaxbeta_kernels.observations.beta import Beta
from jaxbeta_kernels.special import stirling

_BINOMIAL = 80.0  # From this log precision on nothing changes, and float32 would soon overflow.
_BOUND = 1e4  # A logit whose smaller share is exactly 0, though its logarithm is finite.


class _Side(NamedTuple):
    """The successes, or the failures."""

    log_mean: Sites
    """log μ."""
    log_share: Sites
    """log y."""
    log_pooled: Sites
    """log p."""
    shape: Sites
    """ζμ."""
    hits: Sites
    """n y."""
    excess: Sites
    """n (p − y), which is also ζ (μ − p)."""

    def prior_deviance(self) -> Sites:
        return _deviance(self.shape, -self.excess, self.log_pooled - self.log_mean)

    def data_deviance(self) -> Sites:
        return _deviance(self.hits, self.excess, self.log_pooled - self.log_share)


def _deviance(x: Sites, excess: Sites, log_ratio: Sites) -> Sites:
    """d − x log(1 + d / x) for d = `excess`, given that logarithm; by a series where the two terms would cancel."""
    near = (jnp.abs(excess) < NEAR * x) & (x > 1)
    s = jnp.where(near, excess, 0) / jnp.where(near, 2 * x + excess, 1)
    return jnp.where(near, s * (excess - x * s * s * horner(ATANH_SERIES, s * s)), excess - x * log_ratio)


def _log_sum(first: Sites, second: Sites) -> Sites:
    larger, smaller = jnp.where(first < second, second, first), jnp.where(first < second, first, second)
    return larger + jnp.log1p(jnp.exp(smaller - larger))


def _pooled(value: Sites, given: Given, gap: Sites) -> tuple[list[_Side], Sites, Sites]:
    """Both sides, log ζ, and the log of the prior's weight in p, ζ / (ζ + n)."""
    trials, log_precision = _trials(given.trials), jnp.minimum(given.log_precision, _BINOMIAL)
    log_weight, log_rest = log_shares(log_precision - jnp.log(trials))
    means, shares = log_shares(given.predictor), log_shares(jnp.clip(value, -_BOUND, _BOUND))
    (mu, nu), (y, z) = map(jnp.exp, means), map(jnp.exp, shares)
    near = (jnp.abs(gap) < NEAR) & jnp.isfinite(value)
    d = jnp.where(near, gap, 0)
    mu_less_y = jnp.where(near, nu * y * (d + d * d * horner(EXP_SERIES, d)), mu * z - nu * y)
    excess, precision = trials * jnp.exp(log_weight) * mu_less_y, jnp.exp(log_precision)
    sides = [
        _Side(mean, share, _log_sum(log_weight + mean, log_rest + share), precision * m, trials * s, sign * excess)
        for mean, share, m, s, sign in zip(means, shares, (mu, nu), (y, z), (1, -1), strict=True)
    ]
    return sides, log_precision, log_weight


def _trials(trials: Sites | None) -> Sites:
    if trials is None:
        raise ValueError("BetaBinomial needs the trials of each site, as Given.trials.")
    return jnp.asarray(trials) * 1.0


@jax.jit
def _log_likelihood(value: Sites, given: Given, gap: Sites) -> Sites:
    sides, log_precision, log_weight = _pooled(value, given, gap)
    log_total = _log_sum(log_precision, jnp.log(_trials(given.trials)))
    found = 0.5 * log_weight + stirling(log_precision) - stirling(log_total)
    for side in sides:
        remainder = stirling(log_total + side.log_pooled) - stirling(log_precision + side.log_mean)
        found += 0.5 * (side.log_mean - side.log_pooled) + remainder - side.prior_deviance() - side.data_deviance()
    return found


def _binomial(key: PRNGKeyArray, trials: Sites, probability: Sites) -> Sites:
    """Binomial draws, for probabilities up to a half."""

    def split(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        key, count, sign, n, p = carry
        key, rank_key = jax.random.split(key)
        rank = jnp.ceil(n * p)
        uniform = jax.nn.sigmoid(sample_logit(rank_key, jnp.log(rank / (n + 1 - rank)), jnp.log1p(n)))
        below = (count + sign * rank, sign, n - rank, (p - uniform) / (1 - uniform))
        above = (count + sign * (rank - 1), -sign, rank - 1, 1 - p / uniform)
        moved = (jnp.where(uniform <= p, *pair) for pair in zip(below, above, strict=True))
        return key, *(jnp.where(n * p > 10, new, old) for new, old in zip(moved, carry[1:], strict=True))

    state: tuple[Array, ...] = (key, jnp.zeros_like(trials), jnp.ones_like(trials), trials, probability)
    if trials.dtype != jnp.float64:
        # JAX's rejection step loses every digit at a million trials in float32. Drawing the order statistic nearest
        # the probability leaves a binomial of about the root of the mean (Devroye 1986, X.4), until inversion serves.
        state = jax.lax.while_loop(lambda carry: (carry[3] * carry[4] > 10).any(), split, state)
    key, count, sign, n, p = state
    return count + sign * jax.random.binomial(key, n, p, dtype=trials.dtype)


class BetaBinomial(Beta):
    """A count that is binomial in its trials, with a probability drawn from Beta(μζ, (1 − μ)ζ).

    A value is the logit of count / trials. The count need not be whole, as when a poll gives a rounded share.
    """

    def log_density(self, value: Sites, given: Given) -> Sites:
        bound, log_trials = jnp.isinf(value), jnp.log(_trials(given.trials))
        inside = jnp.where(bound, 0, value)
        log_y, log_z = log_shares(inside)
        remainder = stirling(log_trials) - stirling(log_trials + log_y) - stirling(log_trials + log_z)
        saturated = remainder - 0.5 * (math.log(2 * math.pi) + log_trials + log_y + log_z)
        return _log_likelihood(value, given, given.predictor - inside) + jnp.where(bound, 0, saturated)

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        return _log_likelihood(value, given, gap)

    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        beta_key, count_key = jax.random.split(key)
        predictor, trials = jnp.broadcast_arrays(given.predictor, _trials(given.trials))
        logit = super().sample(beta_key, given._replace(predictor=predictor))
        trials = jnp.broadcast_to(jnp.maximum(jnp.round(trials), 1), logit.shape).astype(logit.dtype)
        rarer = _binomial(count_key, trials, jax.nn.sigmoid(-jnp.abs(logit)))
        return jnp.where(logit < 0, 1, -1) * jnp.log(rarer / (trials - rarer))

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        """The logit, with half a count added to each side at a bound."""
        return jnp.where(jnp.isinf(value), jnp.sign(value) * jnp.log(2 * _trials(trials) + 1), value)

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        """The slope and the observed information, with ψ and ψ′ approximated as in `beta.scoring`."""
        sides, _, log_weight = _pooled(value, given, gap)
        slopes, squares = [], []
        for side in sides:
            before, after = side.shape, side.shape + side.hits
            ratio = jnp.exp(log_weight + side.log_mean - side.log_pooled)
            slopes.append(0.5 + 1 / (2 + 12 * before) - ratio * (0.5 + 1 / (2 + 12 * after)) - side.prior_deviance())
            squares.append(side.hits * ratio + 0.5 + 1 / (2 + 5 * before) - ratio**2 * (0.5 + 1 / (2 + 5 * after)))
        mu, nu = (jnp.exp(side.log_mean) for side in sides)
        slope = nu * slopes[0] - mu * slopes[1] - sides[0].excess
        # The information about μ itself is positive. A share of it takes over where the logit's bend cancels it.
        positive = jnp.maximum(nu**2 * squares[0] + mu**2 * squares[1], 1e-12)
        return slope, jnp.maximum(positive - (nu - mu) * slope, positive / 4)

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        """The beta's peak, widened by the binomial's variance. One success has precision 1 whatever the beta's."""
        link = self.link(value, given.trials)
        shift, precision = super().peak(link, given)
        binomial = jnp.exp(-sum(log_shares(link))) / _trials(given.trials)
        return shift, jnp.where(jnp.isinf(value), ONE_SIDED, 1 / (binomial + jnp.maximum(1 - binomial, 0) / precision))
