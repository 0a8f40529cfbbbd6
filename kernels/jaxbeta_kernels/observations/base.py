"""The contract between a sampler and the distribution of its data."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Sites = Float[Array, "*site"]
"""A number for each observation. The arrays of one call broadcast against each other."""

Parameters = Float[Array, " parameter"]

ONE_SIDED = 1e-3
"""The precision that `Observation.peak` gives a value that only bounds its predictor."""


class Given(NamedTuple):
    """All that the distribution of an observation depends on."""

    predictor: Sites
    """The mean's linear predictor: logit μ, for a rate."""
    log_precision: Sites
    trials: Sites | None = None
    parameters: dict[str, Array] | None = None
    """The observation's own unknowns, as `Observation.named` gives them."""
    step: Sites | None = None
    """That of each site's rounding, from `Observation.steps`. It is needed where the last axis is not the series."""


class Observation(eqx.Module):
    """The distribution of a value given its linear predictors. Every method works site by site, and is pure.

    A subclass needs only `log_density` and `sample`, and `link` and `mean` unless its predictor is a logit. The last
    three methods shape proposals: a poor one costs speed and never correctness.
    """

    takes_logits: ClassVar[bool] = False
    """Whether a value comes and goes as the logit of the rate, which never rounds. The bounds are then ±∞."""

    @abc.abstractmethod
    def log_density(self, value: Sites, given: Given) -> Sites:
        """The log density of the observation (never of its logit), or its log probability where it has mass."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, given: Given) -> Sites:
        """One value for each site."""

    def mean(self, given: Given) -> Sites:
        """The expected observation."""
        return jax.nn.sigmoid(given.predictor)

    def link(self, value: Sites, trials: Sites | None) -> Sites:
        """Roughly the predictor that a value points to. It must be finite for every possible value."""
        return jax.scipy.special.logit(jnp.clip(value, 1e-4, 1 - 1e-4))

    def steps(self) -> Float[Array, "*series"] | None:
        """The step to which the values of each series were rounded, if the observation models that."""
        return None

    def start(self) -> Float[Array, " parameter"] | tuple[float, ...]:
        """Typical values of the observation's own unknowns, on a scale with no bounds and units near one."""
        return ()

    def log_prior(self, parameters: Parameters) -> Float[Array, ""]:
        """The log density of those unknowns, up to a constant. By default they are standard normal about `start`."""
        return -0.5 * ((parameters - jnp.asarray(self.start(), parameters.dtype)) ** 2).sum()

    def sample_prior(self, key: PRNGKeyArray, dtype: jnp.dtype) -> Parameters:
        """A draw from `log_prior`."""
        start = jnp.asarray(self.start(), dtype)
        return start + jax.random.normal(key, start.shape, dtype)

    def named(self, parameters: Parameters) -> dict[str, Float[Array, ""]]:
        """Those unknowns as `Given` and the posterior hold them."""
        return {f"observation_{number}": value for number, value in enumerate(parameters)}

    def series_start(self) -> Float[Array, " parameter"] | tuple[float, ...]:
        """As `start`, for any further unknowns that each series of a panel has to itself."""
        return ()

    def of_series(self, parameters: Parameters, own: Parameters) -> tuple[dict[str, Float[Array, ""]], Any]:
        """As `named`, for the series whose unknowns are `own`; and their log prior given the panel's `parameters`."""
        return self.named(parameters), 0.0

    def sample_series(self, key: PRNGKeyArray, parameters: Parameters) -> Parameters:
        """A draw of one series' unknowns from that prior."""
        return parameters[:0]

    def log_likelihood(self, value: Sites, given: Given, gap: Sites) -> Sites:
        """`log_density` up to a term in the value and trials alone. `gap` is predictor − link, to full accuracy."""
        return self.log_density(value, given)

    def scoring(self, value: Sites, given: Given, gap: Sites) -> tuple[Sites, Sites]:
        """Roughly the slope of `log_density` in the predictor, and a curvature that is never negative."""

        def total(predictor: Sites) -> Float[Array, ""]:
            return self.log_density(value, given._replace(predictor=predictor)).sum()

        slope, curvature = jax.jvp(jax.grad(total), (given.predictor,), (jnp.ones_like(given.predictor),))
        return slope, jnp.maximum(-curvature, 0)

    def peak(self, value: Sites, given: Given) -> tuple[Sites, Sites]:
        """The likelihood of the predictor as a normal curve: how far above the link it peaks, and its precision.

        `given.predictor` is the link. A value that only bounds its predictor has a precision near zero.
        """
        return jnp.zeros_like(given.predictor), self.scoring(value, given, jnp.zeros_like(given.predictor))[1]
