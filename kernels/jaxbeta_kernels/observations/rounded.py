"""A beta that is seen only to the nearest multiple of a step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.nn import sigmoid
from jax.scipy.special import logit
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.observations import interval
from jaxbeta_kernels.observations.base import Given, Sites
from jaxbeta_kernels.observations.ordered import SIDES, OrderedBeta, log_masses

LARGEST_STEP = 0.5
_HIGHEST = 80.0  # A log precision beyond this would soon overflow in float32.
_DEEPEST = 20.0  # A logit mean so far inside an interval at a bound gives it all the mass, and deeper would underflow.
_TOUCHING = 1e-3  # An interval that ends within this share of its half-width from a bound reaches it.
_ANY_STEP = 0.01  # It stands in for that of an exact series, lest a NaN reach the gradient.


def blurred(given: Given, blur: Any, xp: Any = jnp) -> Given:
    """With the precision of the beta that is rounded, whose variance has about (`blur` × step)² added.

    Within a step of a bound less is added, or the beta would pile up on the bound and grow a long tail.
    """
    assert given.step is not None
    odds, step = xp.exp(-xp.abs(given.predictor)), xp.where(given.step > 0, given.step, _ANY_STEP)
    added = (blur * given.step) ** 2 / (odds / (1 + odds) ** 2 + step / 4)
    return given._replace(log_precision=-xp.log(xp.exp(-xp.minimum(given.log_precision, _HIGHEST)) + added))


def rounded(values: Any, step: Any, xp: Any = jnp) -> Any:
    """Proportions to the nearest multiple of their step, or to 1. A step of 0 leaves them as they are."""
    count = 1 / xp.where(step > 0, step, 1)  # Dividing by it gives the decimals that a reader of a file would.
    return xp.where(step > 0, xp.where(values >= 1 - step / 2, 1, xp.round(values * count) / count), values)


def _around(value: Sites, given: Given, gap: Sites, step: Sites) -> interval.Interval:
    """What lies within half a step of a value. One above a half is mirrored, with its predictor."""
    bound, sign = jnp.isinf(value), jnp.where(value > 0, -1, 1).astype(gap.dtype)
    half = jnp.where(step > 0, step, _ANY_STEP) / 2
    origin = jnp.where(bound, logit(half), sign * value)
    y, z = sigmoid(origin), sigmoid(-origin)
    from_zero = bound | (y < half * (1 + _TOUCHING))
    low = jnp.where(from_zero, -jnp.inf, jnp.log1p(-jnp.where(from_zero, 0, half / y)) - jnp.log1p(half / z))
    high = jnp.where(bound, 0, jnp.log1p(half / y) - jnp.log1p(-half / z))
    gap = jnp.where(bound, sign * given.predictor - origin, sign * gap)
    gap = jnp.where(from_zero, jnp.maximum(gap, -_DEEPEST), gap)
    return interval.Interval(origin, low, high, gap, given.log_precision)


class RoundedBeta(OrderedBeta):
    """y is the multiple of `step` that is nearest to a beta, or to an ordered beta if there are `cutpoints`.

    The log density of a value is that of its interval's probability over the step, so that it compares with the
    density of an exact value. On a bound it is the log probability.

    A precision far above the step would make the likelihood of the predictor a box, from whose walls a trajectory is
    thrown back. With a `blur` the beta's deviation stays above about that share of a step, and the walls stay soft.

    Attributes:
        step: One number, or one for each series, up to a half. A series whose step is 0 is exact.
    """

    cutpoints: str = eqx.field(default="none", static=True)
    step: Any = eqx.field(default=0.01, kw_only=True)
    blur: Any = eqx.field(default=0.0, kw_only=True)

    def steps(self) -> Any:
        return jnp.asarray(self.step)

    def _before_rounding(self, given: Given) -> tuple[Given, Sites]:
        step = self.steps().astype(jnp.result_type(given.predictor)) if given.step is None else given.step
        return blurred(given._replace(step=step), self.blur), step

    def log_density(self, value: Sites, given: Given) -> Sites:
        return self.log_likelihood(value, given, given.predictor - jnp.where(jnp.isinf(value), 0, value))

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        given, step = self._before_rounding(given)
        is_exact, bound = step == 0, jnp.isinf(value)
        inside, log_step = jnp.where(bound, 0, value), jnp.log(jnp.where(is_exact, 1, step))
        zero, between, one = log_masses(given)
        within = between + interval.log_mass(_around(value, given, gap, step))

        tame = jnp.where(bound, 0, given.log_precision)
        exact = beta.logit_log_density(inside, given.predictor, tame, jnp.where(bound, given.predictor, gap))
        density = jnp.where(is_exact, between + exact - sum(beta.log_shares(inside)), within - log_step)
        mass = jnp.where(value < 0, zero, one)
        larger = jnp.maximum(mass, within)
        either = larger + jnp.log(jnp.exp(mass - larger) + jnp.exp(within - larger))
        return jnp.where(bound, jnp.where(is_exact, mass, either), density)

    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        given, step = self._before_rounding(given)
        drawn = super().sample(key, given)
        return jnp.where(step > 0, logit(rounded(sigmoid(drawn), step)), drawn)

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        """A bound that has no cutpoint points to the middle of its interval."""
        steps = self.steps().astype(jnp.result_type(value))
        middle = logit(jnp.where(steps > 0, steps, _ANY_STEP) / 4)
        for side, sign in {0: -1, 1: 1}.items():
            if side not in SIDES[self.cutpoints]:
                value = jnp.where(value == sign * jnp.inf, -sign * middle, value)
        return super().link(value, trials) if SIDES[self.cutpoints] else value

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        """Flat within an interval and steep at its ends. A bound is put down to the likelier of its two causes."""
        given, step = self._before_rounding(given)
        around, (zero, between, one) = _around(value, given, gap, step), log_masses(given)
        slope, curvature = interval.scoring(around)
        slope = jnp.where(value > 0, -slope, slope) + jnp.exp(zero) - jnp.exp(one)
        by_cutpoint = jnp.isinf(value) & (jnp.where(value < 0, zero, one) > between + interval.log_mass(around))
        unrounded, is_exact = super().scoring(value, given, gap), (step == 0) | by_cutpoint
        return jnp.where(is_exact, unrounded[0], slope), jnp.where(is_exact, unrounded[1], curvature)

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        """The beta's, widened by the variance of a uniform over the interval."""
        given, step = self._before_rounding(given)
        shift, precision = super().peak(value, given)
        width = step / jnp.exp(sum(beta.log_shares(jnp.where(jnp.isinf(value), 0, value))))
        return shift, 1 / (1 / precision + width**2 / 12)
