"""Distributions of one observation. A family is one small class, known by its name in snake case.

A value is on its family's *working scale*, where nothing rounds to a bound: the link's scale for the continuous
families (logit y, log y or y), and the count itself for the discrete ones.
"""

import abc
import math
import re
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jax.scipy.special import logit
from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.special import stirling

_LOG_2PI = math.log(2 * math.pi)


class Family(eqx.Module):
    """In every method `centre` is the link of the mean, and `size` the log precision or the number of trials."""

    named: ClassVar[dict[str, type["Family"]]] = {}
    link: ClassVar[str]
    """"logit", "log" or "identity"."""
    discrete: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "link" in vars(cls):
            Family.named[re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()] = cls

    @abc.abstractmethod
    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        """The log density of the working value."""

    @abc.abstractmethod
    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        """The log Fisher information of one value about `centre`, at a large size. `xp` may be NumPy."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        """A working value."""

    def information(self, centre: Array, size: Array) -> Array:
        """That information itself."""
        return jnp.exp(self.log_information(centre, size))

    def peak(self, value: Array, size: Array) -> Array:
        """Roughly the most likely `centre`."""
        return value

    def mean(self, centre: Array, size: Array) -> Array:
        """The expected observation."""
        return {"logit": sigmoid, "log": jnp.exp, "identity": jnp.positive}[self.link](centre)

    def working(self, observation: Array) -> Array:
        """The working value of an observation."""
        if self.discrete or self.link == "identity":
            return observation
        return jnp.log(observation) if self.link == "log" else logit(observation)

    def log_jacobian(self, value: Array) -> Array:
        """What turns the log density of a working value into that of the observation."""
        if self.discrete or self.link == "identity":
            return jnp.zeros_like(value)
        return -value if self.link == "log" else -jnp.add(*beta.log_shares(value))


class Dispersed(Family):
    """A two-parameter family: its density is exp(−precision × `deviance`), times factors of y and of the parameters.

    Its conjugate prior is that density at a pseudo-observation, to the power τ₀, times exp(−τ₀ precision / 2φ̃).
    """

    least_count: ClassVar[float] = 0.0
    """τ₀ must exceed this for the moments to exist."""

    @abc.abstractmethod
    def deviance(self, value: Array, centre: Array) -> Array:
        """Half the unit deviance."""

    def log_factor(self, value: Array, centre: Array, size: Array) -> Array:
        """The log density without its term in the deviance. In most families it depends on the size alone."""
        return self.log_density(centre, centre, size)

    def exact_information(self, centre: Array, size: Array) -> Array:
        """The Fisher information about `centre` at any size."""
        return self.information(centre, size)

    def rough_log_density(self, value: Array, centre: Array, size: Array) -> Array:
        """A stand-in with nearly the same shape, for a search that would otherwise compile its derivatives."""
        return self.log_density(value, centre, size)

    def pool(self, count: Array, centre: Array, value: Array) -> Array:
        """The pseudo-observation that averages the statistic d₁ over `count` copies of `centre` and one `value`."""
        gap = value - centre
        return centre + (jnp.log1p(jnp.expm1(gap) / (count + 1)) if self.link == "log" else gap / (count + 1))

    def log_measure(self, centre: Array) -> Array:
        """The log Jacobian from the mean's parameter to `centre`. Under a log link only 1/μ gives a proper prior."""
        return -centre if self.link == "log" else -self.log_jacobian(centre)

    def conjugate_moments(self, count: Array, centre: Array, size: Array) -> Array:
        """(f₁, f₂, q₁₁, q₂₂) of the conjugate prior with τ₀ = `count` and log φ̃ = `size`, by mode and curvature."""
        return jnp.stack([centre, size, 1 / (count * self.information(centre, size)), 2 / count])


class Beta(Dispersed):
    """Variance μ(1 − μ) / (1 + precision)."""

    link = "logit"

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        return beta.logit_log_density(value, centre, size)

    def exact_information(self, centre: Array, size: Array) -> Array:
        return beta.mean_information(centre, size)

    def rough_log_density(self, value: Array, centre: Array, size: Array) -> Array:
        # Gosper's form of Stirling's formula, with √(a + 1/6) for √a, holds down to a = 0.
        precision = jnp.exp(size)
        a, b = precision * sigmoid(centre), precision * sigmoid(-centre)
        factor = a / (a + 1 / 6) * b / (b + 1 / 6) * (a * b / precision) * (1 + 1 / (6 * precision))
        return jnp.log(factor) / 2 - precision * self.deviance(value, centre)

    def deviance(self, value: Array, centre: Array) -> Array:
        side = jnp.where(centre < 0, 1, -1).astype(centre.dtype)
        share, gap = sigmoid(side * centre), side * (value - centre)
        near = jnp.log1p(share * jnp.expm1(jnp.clip(gap, -1, 1)))
        return jnp.where(abs(gap) < 1, near, softplus(side * value) - softplus(side * centre)) - share * gap

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return size - xp.logaddexp(0, centre) - xp.logaddexp(0, -centre)

    def peak(self, value: Array, size: Array) -> Array:
        # A value very near a bound points to a shape of about 1 / |logit y|, and not to a mean near the value.
        reach = jnp.log1p(jnp.exp(size) * (1 + jnp.abs(value)))
        return jnp.clip(value, -reach, reach)

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        return beta.sample_logit(key, centre, size)


class Normal(Dispersed):
    """Variance 1 / precision."""

    link = "identity"
    least_count = 1.0

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        return (size - _LOG_2PI) / 2 - jnp.exp(size) * self.deviance(value, centre)

    def deviance(self, value: Array, centre: Array) -> Array:
        return (value - centre) ** 2 / 2

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return size + 0 * centre

    def conjugate_moments(self, count: Array, centre: Array, size: Array) -> Array:
        """Those of the normal-gamma distribution, with ψ(x) ≈ log x."""
        return jnp.stack([centre, size + jnp.log1p(1 / count), jnp.exp(-size) / (count - 1), 2 / (count + 1)])

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        return centre + jnp.exp(-size / 2) * jax.random.normal(key, centre.shape, centre.dtype)


class Gamma(Dispersed):
    """Variance μ² / precision."""

    link = "log"

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        return (size - _LOG_2PI) / 2 - stirling(size) - jnp.exp(size) * self.deviance(value, centre)

    def deviance(self, value: Array, centre: Array) -> Array:
        return jnp.expm1(value - centre) - (value - centre)

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return size + 0 * centre

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        return centre - size + jax.random.loggamma(key, jnp.exp(size), dtype=centre.dtype)


class InverseGaussian(Dispersed):
    """Variance μ³ / precision."""

    link = "log"

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        return self.log_factor(value, centre, size) - jnp.exp(size) * self.deviance(value, centre)

    def log_factor(self, value: Array, centre: Array, size: Array) -> Array:
        return (size - _LOG_2PI - value) / 2

    def deviance(self, value: Array, centre: Array) -> Array:
        return jnp.expm1(value - centre) ** 2 * jnp.exp(-value) / 2

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return size - centre

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        # The deviance is chi-squared. Its two roots are centre ± gap, and the lower is the likelier.
        normal_key, side_key = jax.random.split(key)
        gap = 2 * jnp.arcsinh(jnp.exp((centre - size) / 2) * jax.random.normal(normal_key, dtype=centre.dtype) / 2)
        return centre + jnp.where(jax.random.bernoulli(side_key, sigmoid(gap)), -gap, gap)


def _log_poisson(count: Array, log_mean: Array) -> Array:
    """Written about Stirling's formula for Γ(count + 1), so that large counts cancel nothing."""
    log_count = jnp.log1p(count)
    gap = log_mean - log_count
    return -(count + 1) * (jnp.expm1(gap) - gap) - gap - (log_count + _LOG_2PI) / 2 - stirling(log_count)


class Counted(Family):
    """A family of counts."""

    discrete = True
    scatter: ClassVar[Dispersed]
    """The conjugate family, by which the mean scatters if the counts are overdispersed."""


class Poisson(Counted):
    """Counts with variance μ."""

    link = "log"
    scatter = Gamma()

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        return _log_poisson(value, centre)

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return centre

    def peak(self, value: Array, size: Array) -> Array:
        return jnp.log(value + 0.5)

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        # JAX draws Poisson counts in float32 and int32. Beyond their range the normal limit takes over.
        mean = jnp.exp(centre)
        normal = jnp.round(mean + jnp.sqrt(mean) * jax.random.normal(key, dtype=centre.dtype))
        return jnp.where(mean < 1e5, jax.random.poisson(key, jnp.minimum(mean, 1e5)), normal)


class Binomial(Counted):
    """Successes in `size` trials."""

    link = "logit"
    scatter = Beta()

    def log_density(self, value: Array, centre: Array, size: Array) -> Array:
        log_size, (log_p, log_q) = jnp.log(size), beta.log_shares(centre)
        both = _log_poisson(value, log_size + log_p) + _log_poisson(size - value, log_size + log_q)
        return both - _log_poisson(size, log_size)

    def log_information(self, centre: Any, size: Any, xp: Any = jnp) -> Any:
        return xp.log(size) - xp.logaddexp(0, centre) - xp.logaddexp(0, -centre)

    def peak(self, value: Array, size: Array) -> Array:
        return jnp.log((value + 0.5) / (size - value + 0.5))

    def mean(self, centre: Array, size: Array) -> Array:
        return size * sigmoid(centre)

    def sample(self, key: PRNGKeyArray, centre: Array, size: Array) -> Array:
        return jax.random.binomial(key, size, sigmoid(centre), dtype=centre.dtype)
