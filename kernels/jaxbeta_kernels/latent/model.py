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
from jaxbeta_kernels.compiler import log, once
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.process import Process, ProcessState

Column = Float[Array, "series 1"]
NoiseScales = Float[Array, "series scale"]


class Problem(eqx.Module):
    """The data and the priors.

    Attributes:
        logits: The logit of each observation, NaN where it is missing.
        noise: The prior of each series' V, for the dispersion's noise and then the mean's.
        origin: The time whose states a draw records in full, for forecasts.
        guesses: Rough values of η₁ and η₂ at every time, to start from.
        static_precision: Whether the precision is the same at all times, so that a draw records it once.
        moves_gaps: Whether the mean's signal takes steps of its own where data are missing. A large panel needs them.
    """

    logits: Float[Any, "time series"]
    mean: Process
    dispersion: Process
    noise: ScalePrior
    origin: Int[Any, ""]
    guesses: tuple[Float[Any, "series time"], Float[Any, "series time"]]
    static_precision: bool = eqx.field(static=True, default=False)
    moves_gaps: bool = eqx.field(static=True, default=False)


class State(NamedTuple):
    """All the unknowns."""

    mean: ProcessState
    dispersion: ProcessState
    noise_scales: NoiseScales
    mean_noise: Panel
    """e₁, standardised given the observation."""
    dispersion_noise: Panel
    """e₂."""

    def with_dispersion(self, signal: Panel) -> "State":
        """With another signal but the same draws: fit only for evaluating the sites."""
        return self._replace(dispersion=self.dispersion._replace(signal=signal))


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
    if log_count.shape[-1] == 1:  # With no long axis to vectorise, the library's functions compile sooner.
        inverse, logarithm = jax.nn.softplus(-log_count), jnp.log
    else:
        inverse, logarithm = -beta.log_shares(log_count)[0], log
    return inverse, jnp.where(inverse < 0.2, inverse * (0.5 + inverse / 24), -logarithm(inverse) - log_count)


def level_bias(data: Data, state: State) -> Column:
    """Roughly how far each series' logit means lie above its logits, at the state's precision."""
    return -jnp.tanh(data.average(data.logits) / 2) * peak(data.average(data.log_spread - state.dispersion.signal))[1]


def noise_factors(problem: Problem, scales: NoiseScales) -> tuple[Column, Column, Column]:
    """s₂, b and s₁ of each series."""
    factors = jax.vmap(problem.noise.factor)(scales)
    return factors[:, 0, :1], factors[:, 1, :1], factors[:, 1, 1:]


class Sites(NamedTuple):
    """The quantities of each observation."""

    logit_mean: Panel
    log_precision: Panel
    gap: Panel
    """η₁ − logit y, to full relative accuracy."""
    noise: Panel
    """e₁."""


class Scatter(NamedTuple):
    """How each observation scatters about the mean's signal, on which none of this depends."""

    log_precision: Panel
    weight: Panel
    """w."""
    share: Panel
    """1 / (1 + s₁² w): the share of the scatter that is the beta's own."""
    width: Panel
    """√share, the deviation of e₁ given the observation."""
    bias: Panel
    """How far above logit y the likelihood peaks."""
    lift: Panel
    """b e₂."""
    sd: Column
    """s₁."""

    @classmethod
    def of(cls, problem: Problem, data: Data, state: State) -> "Scatter":
        s2, b, s1 = noise_factors(problem, state.noise_scales)
        log_precision = once(-(state.dispersion.signal + s2 * state.dispersion_noise))
        inverse, excess = peak(jnp.where(data.observed, log_precision + data.log_spread, 0))
        weight = jnp.where(data.observed, 1 / inverse + 0.5, 0)
        share = 1 / (1 + s1**2 * weight)
        return cls(log_precision, weight, share, jnp.sqrt(share), data.lean * excess, b * state.dispersion_noise, s1)

    def sites(self, data: Data, signal: Panel, mean_noise: Panel | float) -> Sites:
        free, residual = self.width * mean_noise, once(signal + self.lift - data.logits - self.bias)
        noise = free - self.sd * self.weight * self.share * residual
        gap = once(self.bias + self.share * residual + self.sd * free)
        return Sites(once(signal + self.lift + self.sd * noise), self.log_precision, gap, noise)


def sites(problem: Problem, data: Data, state: State) -> Sites:
    return Scatter.of(problem, data, state).sites(data, state.mean.signal, state.mean_noise)


def with_noise(problem: Problem, data: Data, state: State, noise: Panel) -> State:
    """The state whose e₁ is `noise`."""
    scatter = Scatter.of(problem, data, state)
    return state._replace(mean_noise=(noise - scatter.sites(data, state.mean.signal, 0.0).noise) / scatter.width)


def log_likelihoods(data: Data, at: Sites) -> Panel:
    """The log density of each logit y, and 0 where it is missing."""
    log_precision = jnp.where(data.observed, at.log_precision, 0)  # Unused, but it must not overflow a gradient.
    return jnp.where(data.observed, beta.logit_log_density(data.logits, at.logit_mean, log_precision, at.gap), 0)


def site_log_densities(data: Data, at: Sites) -> Panel:
    """The log density of each observation and its e₁."""
    return log_likelihoods(data, at) - 0.5 * at.noise**2


def scoring(data: Data, at: Sites) -> tuple[Panel, Panel]:
    """Roughly the slope of `log_likelihoods` in the logit means, and their expected information."""
    slope, information = beta.scoring(at.logit_mean, at.log_precision, at.gap)
    return jnp.where(data.observed, slope, 0), jnp.where(data.observed, information, 0)
