"""Updates in closed form that learn the precision as they go, after West and Harrison (1997), sections 4.5 and 10.7.

The two predictors are the link of the mean, N(f, q), and the log precision. The precision is Gamma(α, α / ζ), where
log ζ is that predictor's mean and 1 / α its variance. One step of scoring moves it:

    ζ* = ζ / (1 − score / (α + information)),    α* = α + information.

For a normal observation that is the conjugate update of an unknown scale. A step has no loop, so it costs a fraction of
one by quadrature, and a whole grid of discounts can run where one filter did.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.discount.conjugate import ConjugateCounts
from jaxbeta_kernels.discount.equating import log_gamma_moments, logit_moments
from jaxbeta_kernels.discount.families import Counted, Dispersed
from jaxbeta_kernels.discount.rule import Rule, Update
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.special import stirling

_LEAST_SHAPE = 1.5  # Three degrees of freedom, the fewest at which a Student t has a variance.
_FAR_BELOW = 0.1  # A squared error, over its mean.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class Belief(NamedTuple):
    """What is known of the predictors before an observation."""

    centre: Array
    variance: Array
    log_precision: Array
    shape: Array


class _Learning(Rule):
    """What the two rules share.

    Attributes:
        kept: The share of each value's information about the precision that is added to α. With 1 / k, the value at
            time t weighs as tᵏ⁻¹. That forgets the first guess at the precision, and the early errors, whose size says
            more of the prior than of the noise. A precision that is discounted needs no such help.
    """

    closed_form: ClassVar[bool] = True
    kept: float = eqx.field(default=1.0, static=True, kw_only=True)

    def match(self, predictor: Moments) -> tuple[Belief, Array]:
        shape = jnp.maximum(1 / predictor.covariance[1, 1], _LEAST_SHAPE)
        return Belief(predictor.mean[0], predictor.covariance[0, 0], predictor.mean[1], shape), jnp.ones((), bool)

    def _revised(
        self, prior: Belief, score: Array, information: Array, trust: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The change in the log precision, and its new variance."""
        rise = -jnp.log1p(-score / (prior.shape + information))
        return rise, 1 / (prior.shape + self.kept * trust * information)


def _update(shifts: tuple[Array, Array], variances: tuple[Array, Array], log_density: Array) -> Update:
    covariance = jnp.where(np.eye(2, dtype=bool), jnp.stack(variances), 0)
    return Update(jnp.stack(shifts), covariance, log_density, jnp.ones((), bool))


def _with_slope(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


class Student(_Learning):
    """For a continuous family. `size` is the highest log precision that the update may reach.

    Doubt about the mean stretches the family's own distribution about f, on the link's scale, by √(1 + q I), where I
    is the information in one value. So the prediction is the family's at q = 0, and normal on that scale at a high
    precision. Near ζ its density is proportional to ζᶜ exp(−ζ deviance), which the gamma integrates in closed form.
    """

    family: Dispersed

    def mean(self, prior: Belief, size: Array) -> Array:
        if self.family.link != "logit":
            return self.family.mean(prior.centre + prior.variance / 2 * (self.family.link == "log"), size)
        sd, total = jnp.sqrt(prior.variance), jnp.zeros_like(prior.centre)
        for node, weight in zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True):
            total += weight * self.family.mean(prior.centre + node * sd, size)
        return total

    def update(self, prior: Belief, value: Array, size: Array) -> Update:
        family, (centre, variance, log_precision, shape) = self.family, prior
        widening = 1 + variance * family.exact_information(centre, log_precision)
        stretch = jnp.sqrt(widening)
        gap = value - centre
        shrunk = centre + gap / stretch

        misfit = jnp.exp(log_precision) * family.deviance(shrunk, centre)
        log_factor, power = _with_slope(lambda x: family.log_factor(shrunk, centre, x), log_precision)
        log_density = log_factor + _log_gamma_ratio(shape, power) - (shape + power) * jnp.log1p(misfit / shape)

        # The posterior mean lies q times the score from f. A score that grows exponentially must not overshoot.
        score = _with_slope(lambda x: family.log_density(shrunk, x, log_precision), centre)[1]
        reach = jnp.abs(gap) + jnp.sqrt(variance)
        shift = jnp.clip(variance * score / stretch, -reach, reach)

        # An error far below its usual size says that ζ is still far off, and earns no confidence in it.
        rise, doubt = self._revised(prior, power - misfit, power, jnp.minimum(misfit / (_FAR_BELOW * power), 1))
        rise = jnp.minimum(rise, size - log_precision)
        return _update((shift, rise), (variance / widening, doubt), log_density - jnp.log(stretch))


def _log_gamma_ratio(shape: Array, power: Array) -> Array:
    """log Γ(α + c) − log Γ(α) − c log α, which cancels nothing at a large α."""
    remainder = stirling(jnp.log(shape + power)) - stirling(jnp.log(shape))
    return (shape + power - 0.5) * jnp.log1p(power / shape) - power + remainder


class Overdispersed(_Learning):
    """For counts whose own mean scatters about the predictor's, by a beta or a gamma of the unknown precision.

    That scatter has the variance v on the link's scale, and the mean has w = q + v in all. A beta or a gamma with that
    spread makes the prediction beta-binomial or negative binomial, and the share q / w of its conjugate update goes to
    the predictor. `size` is the number of trials.
    """

    family: Counted

    def _latent(self, prior: Belief) -> tuple[Array, Array, Array]:
        """The offset and the log size of that beta or gamma, as `ConjugateCounts` takes them, and q / w.

        Each shape is the paper's closed form, plus q / 2w. At q = 0 that is exact, and the half keeps the variance of
        the link near w when a shape is small.
        """
        spread = prior.variance + 1 / self.family.scatter.information(prior.centre, prior.log_precision)
        share, extra = prior.variance / spread, prior.variance / 2
        if self.family.link == "log":
            return jnp.log1p(extra), jnp.log1p(extra) - jnp.log(spread), share
        log_mu, log_nu = log_shares(prior.centre)
        mu, nu = jnp.exp(log_mu), jnp.exp(log_nu)
        offset = jnp.log1p(extra * nu) - jnp.log1p(extra * mu)
        return offset, jnp.log1p(2 * extra * mu * nu) - jnp.log(spread) - log_mu - log_nu, share

    def mean(self, prior: Belief, size: Array) -> Array:
        return self.family.mean(prior.centre + self._latent(prior)[0], size)

    def update(self, prior: Belief, value: Array, size: Array) -> Update:
        offset, log_size, share = self._latent(prior)
        conjugate, f = ConjugateCounts(self.family), prior.centre
        latent, slopes = _with_slope(lambda x: conjugate.update((f, offset, x), value, size)[:3], log_size)
        moved, after, log_density = latent
        bias, before = log_gamma_moments(log_size) if self.family.link == "log" else logit_moments(f + offset, log_size)

        learnt = 1 - after[0, 0] / before  # Near 0 where the count's own noise hides the scatter.
        rise, doubt = self._revised(prior, slopes[2], learnt**2 / 2)
        shift = share * (moved[0] - offset - bias)
        return _update((shift, rise), (prior.variance * (1 - share * learnt), doubt), log_density)

    def log_likelihood(self, value: Array, predictors: Array, size: Array) -> Array:
        latent = predictors[0], jnp.zeros_like(predictors[0]), predictors[1]
        return ConjugateCounts(self.family).update(latent, value, size).log_density

    def sample(self, key: PRNGKeyArray, predictors: Array, size: Array) -> Array:
        scatter_key, count_key = jax.random.split(key)
        return self.family.sample(count_key, self.family.scatter.sample(scatter_key, *predictors), size)

    def scale(self, predictors: Array, size: Array) -> Array:
        return 1 / self.family.scatter.exact_information(*predictors)
