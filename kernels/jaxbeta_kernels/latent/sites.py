"""The density of each observation, or *site*, given the signals.

A precise y pins its noise e₁, so the state holds that standardised: by its mean and deviation if the likelihood of η₁
were normal, with precision w about its peak. This partial centring (Papaspiliopoulos, Roberts and Sköld 2007) is an
exact change of variables, and lets the signal, V and the precision move freely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels import beta
from jaxbeta_kernels.compiler import once
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.problem import NoiseScales, Problem, State
from jaxbeta_kernels.latent.whitening import Approximation
from jaxbeta_kernels.observations import Beta, Given
from jaxbeta_kernels.observations.beta import first_shape

Column = Float[Array, "series 1"]


class Sites(NamedTuple):
    """The quantities of each observation."""

    predictor: Panel
    log_precision: Panel
    gap: Panel
    """η₁ less the link of y, to full relative accuracy."""
    noise: Panel
    """e₁."""
    parameters: Float[Array, " parameter"]


class Data:
    """The observations with their distribution. Missing ones hold harmless values, and count for nothing."""

    def __init__(self, problem: Problem) -> None:
        self.observation, values = problem.observation, problem.values.T
        self.observed, self.is_rate = ~jnp.isnan(values), self.observation.takes_logits
        filler = 0 if self.is_rate else jnp.nan_to_num(values.ravel()[self.observed.argmax()])
        self.values = jnp.where(self.observed, values, filler)
        self.trials = None if problem.trials is None else jnp.where(self.observed, problem.trials.T, 1)
        self.links = self.observation.link(self.values, self.trials)
        self.log_spread = jnp.where(self.observed & self.is_rate, sum(beta.log_shares(self.links)), 0)
        """log y (1 − y), for a rate."""
        self.is_beta, self._lean = type(self.observation).peak is Beta.peak, -jnp.tanh(self.links / 2)

    def average(self, x: Panel) -> Column:
        """Over the observed times of each series."""
        counts = jnp.maximum(self.observed.sum(1, keepdims=True, dtype=x.dtype), 1)
        return self._seen(x).sum(1, keepdims=True) / counts

    def _seen(self, x: Panel) -> Panel:
        return jnp.where(self.observed, x, 0)

    def _given(self, predictor: Panel, log_precision: Panel, parameters: Array) -> Given:
        """What a missing value is given is never used, but it must not overflow a gradient."""
        predictor = predictor if self.is_rate else jnp.where(self.observed, predictor, self.links)
        return Given(predictor, self._seen(log_precision), self.trials, self.observation.named(parameters))

    def peak(self, log_precision: Panel, parameters: Array) -> tuple[Panel, Panel]:
        """How far above the link each likelihood peaks, and its precision w there."""
        if self.is_beta:  # Its terms in y alone are known already.
            inverse, excess = first_shape(self._seen(log_precision + self.log_spread))
            return self._lean * excess, self._seen(1 / inverse + 0.5)
        bias, weight = self.observation.peak(self.values, self._given(self.links, log_precision, parameters))
        return self._seen(bias), self._seen(weight)

    def level_bias(self, state: State) -> Column:
        """Roughly how far each series' predictors lie above its links, at the state's precision."""
        log_count = self.average(self.log_spread - state.dispersion.signal)
        return self.observation.level_bias(self.average(self.links), log_count)

    def log_likelihoods(self, at: Sites) -> Panel:
        """The log density of each observation, up to a term in the data alone."""
        given = self._given(at.predictor, at.log_precision, at.parameters)
        return self._seen(self.observation.log_likelihood(self.values, given, at.gap))

    def log_densities(self, at: Sites) -> Panel:
        """With that term."""
        if self.is_beta:
            return self.log_likelihoods(at) - self.log_spread
        return self._seen(
            self.observation.log_density(self.values, self._given(at.predictor, at.log_precision, at.parameters))
        )

    def log_joint(self, at: Sites) -> Panel:
        """The log likelihood of each observation, and the log density of its e₁."""
        return self.log_likelihoods(at) - 0.5 * at.noise**2

    def scoring(self, at: Sites) -> tuple[Panel, Panel]:
        """Roughly the slope of `log_likelihoods` in the predictors, and a curvature that is never negative."""
        given = self._given(at.predictor, at.log_precision, at.parameters)
        slope, information = self.observation.scoring(self.values, given, at.gap)
        return self._seen(slope), self._seen(information)


def noise_factors(problem: Problem, scales: NoiseScales) -> tuple[Column, Column, Column]:
    """s₂, b and s₁ of each series."""
    factors = jax.vmap(problem.noise.factor)(scales)
    return factors[:, 0, :1], factors[:, 1, :1], factors[:, 1, 1:]


class Scatter:
    """How each observation scatters about the mean's signal, on which none of this depends.

    Attributes:
        sd: s₁, over the root of any weight.
        lift: b e₂.
        bias, weight: Where the likelihood peaks, and w.
        share: 1 / (1 + s₁² w), the share of the scatter that is the observation's own.
        width: √share, the deviation of e₁ given the observation.
    """

    def __init__(self, problem: Problem, data: Data, state: State) -> None:
        s2, b, s1 = noise_factors(problem, state.noise_scales)
        s2, self.sd = (
            sd * jax.lax.rsqrt(state.weights[name]) if name in state.weights else sd
            for sd, name in ((s2, "dispersion_noise"), (s1, "mean_noise"))
        )
        self.data, self.parameters, self.has_noise = data, state.parameters, problem.has_noise
        self.log_precision = once(-(state.dispersion.signal + s2 * state.dispersion_noise))
        self.bias, self.weight = data.peak(self.log_precision, state.parameters)
        self.share = 1 / (1 + self.sd**2 * self.weight) if self.has_noise else jnp.ones_like(self.weight)
        self.width, self.lift = jnp.sqrt(self.share), b * state.dispersion_noise

    def sites(self, signal: Panel, mean_noise: Panel) -> Sites:
        if not self.has_noise:
            return Sites(signal, self.log_precision, signal - self.data.links, mean_noise, self.parameters)
        free, residual = self.width * mean_noise, once(signal + self.lift - self.data.links - self.bias)
        noise = free - self.sd * self.weight * self.share * residual
        gap = once(self.bias + self.share * residual + self.sd * free)
        return Sites(once(signal + self.lift + self.sd * noise), self.log_precision, gap, noise, self.parameters)

    def at(self, predictor: Panel) -> Sites:
        """The sites with these predictors, however they came about."""
        gap = predictor - self.data.links
        return Sites(predictor, self.log_precision, gap, jnp.zeros_like(gap), self.parameters)

    def scoring(self, predictor: Panel) -> tuple[Panel, Panel]:
        return self.data.scoring(self.at(predictor))

    def approximation(self, point: Panel, mean_noise: Panel) -> Approximation:
        """One step of Fisher scoring from the signal `point`. It does not look at the mean's states or scales."""
        at = self.sites(point, mean_noise)
        return self.in_signal(point, at, *self.data.scoring(at))

    def in_signal(self, point: Panel, at: Sites, slope: Panel, weight: Panel) -> Approximation:
        """The quadratic about the signal `point`, from the slope and the curvature in the predictors `at` it."""
        if self.has_noise:
            through_noise = self.sd * self.weight
            slope, weight = self.share * (slope + through_noise * at.noise), self.share**2 * (weight + through_noise**2)
        return Approximation(point, once(slope), once(weight))


def sites(problem: Problem, data: Data, state: State) -> Sites:
    return Scatter(problem, data, state).sites(state.signal, state.mean_noise)


def with_noise(problem: Problem, data: Data, state: State, noise: Panel) -> State:
    """The state whose e₁ is `noise`."""
    scatter = Scatter(problem, data, state)
    centre = scatter.sites(state.signal, jnp.zeros_like(noise)).noise
    return state._replace(mean_noise=(noise - centre) / scatter.width)
