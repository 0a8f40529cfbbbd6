"""The hierarchical dynamic beta model: its data and priors, its unknowns, and their joint density.

    y ~ Beta with logit mean η₁ and log precision −η₂,
    η₂ = dispersion signal + s₂ e₂,    η₁ = mean signal + b e₂ + s₁ e₁,

where e₁ and e₂ are standard normal, and [[s₂, 0], [b, s₁]] is the Cholesky factor of a series' noise covariance V.

A precise y pins e₁, so the state holds it standardised: by its mean and deviation if the likelihood of η₁ were
normal, with precision w about its peak. That is an exact change of variables, and lets the signal, V and ζ move freely.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.priors import ScalePrior
from jaxbeta_kernels.hierarchical.process import Process, ProcessState

Column = Float[Array, "series 1"]


class Problem(eqx.Module):
    """The data and the priors.

    Attributes:
        logits: The logit of each observation, NaN where it is missing.
        noise: The prior of each series' V, for the dispersion's noise and then the mean's.
        origin: The time whose states a draw records in full, for forecasts.
        guesses: Rough values of η₁ and η₂ at every time, to start from.
        static_precision: Whether the precision is the same at all times, so that a draw records it once.
    """

    logits: Float[Any, "time series"]
    mean: Process
    dispersion: Process
    noise: ScalePrior
    origin: Int[Any, ""]
    guesses: tuple[Float[Any, "series time"], Float[Any, "series time"]]
    static_precision: bool = eqx.field(static=True, default=False)


class State(NamedTuple):
    """All the unknowns."""

    mean: ProcessState
    dispersion: ProcessState
    noise_scales: Float[Array, "series scale"]
    mean_noise: Panel
    """e₁, standardised given the observation."""
    dispersion_noise: Panel
    """e₂."""

    def with_signals(self, *, mean: Panel | None = None, dispersion: Panel | None = None) -> "State":
        """With other signals but the same draws: fit only for evaluating the sites."""
        return self._replace(
            mean=self.mean if mean is None else self.mean._replace(signal=mean),
            dispersion=self.dispersion if dispersion is None else self.dispersion._replace(signal=dispersion),
        )


class Data(NamedTuple):
    """What the density needs of the observations, with zeros where they are missing."""

    observed: Bool[Array, "series time"]
    logits: Panel
    log_spread: Panel
    """log y (1 − y)."""
    lean: Panel
    """1 − 2y."""

    @classmethod
    def of(cls, problem: Problem) -> "Data":
        observed = ~jnp.isnan(problem.logits.T)
        logits = jnp.where(observed, problem.logits.T, 0)
        return cls(observed, logits, jnp.where(observed, sum(beta.log_shares(logits)), 0), -jnp.tanh(logits / 2))

    def average(self, x: Panel) -> Column:
        """Over the observed times of each series."""
        counts = jnp.maximum(self.observed.sum(1, keepdims=True, dtype=x.dtype), 1)
        return jnp.where(self.observed, x, 0).sum(1, keepdims=True) / counts


def peak(log_count: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Where a small y puts the beta's first shape a, given x = ζ y (1 − y): 1 / a, and log(a / x).

    The likelihood peaks where ψ(a) = log x, which is close to 1 / a = log(1 + 1 / x) for every x.
    """
    inverse = -beta.log_shares(log_count)[0]
    return inverse, jnp.where(inverse < 0.2, inverse * (0.5 + inverse / 24), -jnp.log(inverse) - log_count)


def level_bias(data: Data, state: State) -> Column:
    """Roughly how far each series' logit means lie above its logits, at the state's precision."""
    return -jnp.tanh(data.average(data.logits) / 2) * peak(data.average(data.log_spread - state.dispersion.signal))[1]


class Sites(NamedTuple):
    """The quantities of each observation."""

    logit_mean: Panel
    log_precision: Panel
    gap: Panel
    """η₁ − logit y, to full relative accuracy."""
    noise: Panel
    """e₁."""
    weight: Panel
    """w."""
    share: Panel
    """1 / (1 + s₁² w): the share of the scatter about the signal that is the beta's own."""


def noise_factors(problem: Problem, scales: Float[Array, "series scale"]) -> tuple[Array, Array, Array]:
    """s₂, b and s₁ of each series, as columns."""
    factors = jax.vmap(problem.noise.factor)(scales)
    return factors[:, 0, :1], factors[:, 1, :1], factors[:, 1, 1:]


def sites(problem: Problem, data: Data, state: State) -> Sites:
    s2, b, s1 = noise_factors(problem, state.noise_scales)
    log_precision = -(state.dispersion.signal + s2 * state.dispersion_noise)
    inverse, excess = peak(jnp.where(data.observed, log_precision + data.log_spread, 0))
    weight, bias = jnp.where(data.observed, 1 / inverse + 0.5, 0), data.lean * excess
    share = 1 / (1 + s1**2 * weight)
    centre = state.mean.signal + b * state.dispersion_noise
    free, residual = jnp.sqrt(share) * state.mean_noise, centre - data.logits - bias
    noise = free - s1 * weight * share * residual
    return Sites(centre + s1 * noise, log_precision, bias + share * residual + s1 * free, noise, weight, share)


def with_noise(problem: Problem, data: Data, state: State, noise: Panel) -> State:
    """The state whose e₁ is `noise`."""
    centred = sites(problem, data, state._replace(mean_noise=jnp.zeros_like(noise)))
    return state._replace(mean_noise=(noise - centred.noise) / jnp.sqrt(centred.share))


def log_likelihoods(data: Data, at: Sites) -> Panel:
    """The log density of each logit y, and 0 where it is missing."""
    log_precision = jnp.where(data.observed, at.log_precision, 0)  # Unused, but it must not overflow a gradient.
    return jnp.where(data.observed, beta.logit_log_density(data.logits, at.logit_mean, log_precision, at.gap), 0)


def site_log_densities(problem: Problem, data: Data, state: State) -> Panel:
    """The log density of each observation and of its two noise variables."""
    at = sites(problem, data, state)
    return log_likelihoods(data, at) + 0.5 * (jnp.log(at.share) - at.noise**2 - state.dispersion_noise**2)
