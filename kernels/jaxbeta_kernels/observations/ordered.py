"""The ordered beta (Kubinec 2023, Political Analysis 31): a beta, with mass at 0 and 1 from the same predictor."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid, softplus
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.observations.base import ONE_SIDED, Given, Parameters, Sites
from jaxbeta_kernels.observations.beta import Beta

SIDES = {"both": (0, 1), "lower": (0,), "upper": (1,), "none": ()}
CUTPOINTS = ("lower_cutpoint", "upper_cutpoint")


def _pair(numbers: Any) -> tuple[Any, Any]:
    several = isinstance(numbers, tuple | list) or jnp.ndim(numbers) > 0
    return (numbers[0], numbers[-1]) if several else (numbers, numbers)


def _inside(value: Sites, given: Given, gap: Sites) -> tuple[Sites, Given, Sites]:
    """The beta's arguments, with harmless ones at the bounds: `where` alone would let NaN into a gradient."""
    bound = jnp.isinf(value)
    harmless = given._replace(log_precision=jnp.where(bound, 0, given.log_precision))
    return jnp.where(bound, 0, value), harmless, jnp.where(bound, given.predictor, gap)


def _by_kind(value: Sites, zero: Any, between: Any, one: Any) -> Sites:
    return jnp.where(value == -jnp.inf, zero, jnp.where(value == jnp.inf, one, between))


def _cutpoints(given: Given) -> list[Array | None]:
    return [(given.parameters or {}).get(name) for name in CUTPOINTS]


def log_masses(given: Given) -> tuple[Any, Any, Any]:
    """The log probabilities of a zero, of a value between the bounds, and of a one."""
    lower, upper = _cutpoints(given)
    above, zero = (0.0, -jnp.inf) if lower is None else log_shares(given.predictor - lower)
    one, below = (-jnp.inf, 0.0) if upper is None else log_shares(given.predictor - upper)
    # σ(η − c₀) − σ(η − c₁) as a product, which does not cancel.
    apart = 0.0 if lower is None or upper is None else jnp.log(-jnp.expm1(lower - upper))
    return zero, above + below + apart, one


def _masses(given: Given) -> tuple[Any, Any]:
    """The probabilities of a zero and of a one."""
    lower, upper = _cutpoints(given)
    zero = 0.0 if lower is None else sigmoid(lower - given.predictor)
    return zero, 0.0 if upper is None else sigmoid(given.predictor - upper)


class OrderedBeta(Beta):
    """P(y = 0) = σ(c₀ − η) and P(y = 1) = σ(η − c₁), and otherwise y is beta with logit mean η.

    The cutpoints have normal priors, restricted to c₀ < c₁. With `cutpoints` "lower" or "upper" only that one exists,
    and the other bound has no mass.

    With a `cutpoint_spread`, each series of a panel has its own cutpoints, which are logistic about the panel's with
    that scale s. The slope of a logistic's log density stays below 1 / s. So whatever the other series do, they weigh
    on this one's chance of a bound no more than 1 / s values of its own.
    """

    cutpoint_mean: Any = (-3.0, 3.0)
    cutpoint_sd: Any = 1.0
    cutpoints: str = eqx.field(default="both", static=True)
    cutpoint_spread: float | None = eqx.field(default=None, static=True)

    def log_density(self, value: Sites, given: Given) -> Sites:
        zero, between, one = log_masses(given)
        inside = super().log_density(*_inside(value, given, given.predictor)[:2])
        return _by_kind(value, zero, between + inside, one)

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        zero, between, one = log_masses(given)
        return _by_kind(value, zero, between + super().log_likelihood(*_inside(value, given, gap)), one)

    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        beta_key, bound_key = jax.random.split(key)
        inside, (zero, one) = super().sample(beta_key, given), _masses(given)
        uniform = jax.random.uniform(bound_key, inside.shape, inside.dtype)
        return jnp.where(uniform < zero, -jnp.inf, jnp.where(uniform >= 1 - one, jnp.inf, inside))

    def mean(self, given: Given) -> Sites:
        _, between, one = log_masses(given)
        return jnp.exp(between) * sigmoid(given.predictor) + jnp.exp(one)

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        lower, upper = (jnp.asarray(mean, jnp.result_type(value)) for mean in _pair(self.cutpoint_mean))
        return _by_kind(value, lower - 1, value, upper + 1)

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        (slope, curvature), (zero, one) = super().scoring(*_inside(value, given, gap)), _masses(given)
        at_zero, at_one = zero * (1 - zero), one * (1 - one)
        return (
            _by_kind(value, zero - 1, slope + zero - one, 1 - one),
            _by_kind(value, at_zero, curvature + at_zero + at_one, at_one),
        )

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        shift, precision = super().peak(*_inside(value, given, given.predictor)[:2])
        return shift, jnp.where(jnp.isinf(value), ONE_SIDED, precision)

    def start(self) -> tuple[float, ...]:
        return tuple(_pair(self.cutpoint_mean)[side] for side in SIDES[self.cutpoints])

    def named(self, parameters: Parameters) -> dict[str, Float[Array, ""]]:
        """Two unknowns are the cutpoints themselves while far apart; a softplus of their distance keeps the order."""
        if self.cutpoints != "both":
            return {CUTPOINTS[side]: parameters[0] for side in SIDES[self.cutpoints]}
        push = softplus(parameters[0] - parameters[1]) / 2
        return dict(zip(CUTPOINTS, (parameters[0] - push, parameters[1] + push), strict=True))

    def log_prior(self, parameters: Parameters) -> Float[Array, ""]:
        mean, sd = self._prior(parameters.dtype)
        normal = -0.5 * (((jnp.asarray(list(self.named(parameters).values()), mean.dtype) - mean) / sd) ** 2).sum()
        return normal + log_sigmoid(parameters[1] - parameters[0]) if self.cutpoints == "both" else normal

    def sample_prior(self, key: PRNGKeyArray, dtype: jnp.dtype) -> Parameters:
        mean, sd = self._prior(dtype)
        if self.cutpoints != "both":
            return mean + sd * jax.random.normal(key, mean.shape, dtype)
        # The distance is a truncated normal, and the lower cutpoint is normal given it.
        distance_key, lower_key = jax.random.split(key)
        usual, spread = mean[1] - mean[0], jnp.hypot(*sd)
        score = jax.random.truncated_normal(distance_key, -usual / spread, jnp.inf, (), dtype)
        lower = mean[0] + sd[0] / spread * (sd[1] * jax.random.normal(lower_key, (), dtype) - sd[0] * score)
        distance = jnp.maximum(usual + spread * score, jnp.finfo(dtype).eps)
        push = -jnp.log(-jnp.expm1(-distance)) / 2
        return jnp.stack([lower + push, lower + distance - push])

    def series_start(self) -> tuple[float, ...]:
        return self.start() if self.cutpoint_spread else ()

    def of_series(self, parameters: Parameters, own: Parameters) -> tuple[dict[str, Float[Array, ""]], Any]:
        if not self.cutpoint_spread:
            return super().of_series(parameters, own)
        departures = (own - parameters) / self.cutpoint_spread
        return self.named(own), jnp.sum(sum(log_shares(departures)))

    def sample_series(self, key: PRNGKeyArray, parameters: Parameters) -> Parameters:
        if not self.cutpoint_spread:
            return super().sample_series(key, parameters)
        return parameters + self.cutpoint_spread * jax.random.logistic(key, parameters.shape, parameters.dtype)

    def _prior(self, dtype: jnp.dtype) -> list[Parameters]:
        pairs = _pair(self.cutpoint_mean), _pair(self.cutpoint_sd)
        return [jnp.asarray([pair[side] for side in SIDES[self.cutpoints]], dtype) for pair in pairs]
