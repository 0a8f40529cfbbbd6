"""The predictive distribution of a sampled model: an equal mixture, with a component for each posterior draw."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit, logit, logsumexp

from jaxbeta.components.observations import Beta, Cells, Observation
from jaxbeta.distributions import beta, sites
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.streams import generator
from jaxbeta_kernels.observations import Given

Samples = Float[np.ndarray, "sample time series"]


class Mixture(Predictive):
    """Any observation, given arrays that broadcast to (sample, time, series). Its distribution function is that of
    its draws; subclasses know better."""

    def __init__(self, key: PRNGKeyArray, observation: Observation, given: Given) -> None:
        self.key, self.observation, self.given = key, observation, sites.broadcast(given)
        self.shape: tuple[int, ...] = self.given.predictor.shape

    @functools.cached_property
    def draws(self) -> Samples:
        """One observation from each component, so that paths keep their dependence over time and series."""
        return self._sample()

    def follow(self, paths: Samples) -> None:
        """Take these values, in the observation's own form, as the draws: later components were computed from them.

        Where they are NaN, a component's own draw serves.
        """
        gaps = np.isnan(paths)
        self.draws = np.where(gaps, self._sample(), self._decoded(paths)) if gaps.any() else self._decoded(paths)

    def _sample(self) -> Samples:
        return self._decoded(sites.sample(self.observation, self.key, self.given))

    def _decoded(self, values: Samples) -> Samples:
        return expit(values, dtype=float) if self.observation.takes_logits else values.astype(float)

    def _spans(self) -> Iterator[slice]:
        """A few times at once, which bounds the memory of a large panel."""
        samples, length, series = self.shape
        step = max(1, 2**20 // (samples * series))
        return (slice(start, start + step) for start in range(0, length, step))

    def _by_span(self, function: Callable[[Cells, Given], Cells], values: Cells) -> Cells:
        values = np.broadcast_to(values, self.shape[1:])
        return np.concatenate([function(values[s], sites.part(self.given, np.s_[:, s])) for s in self._spans()])

    def expected(self, index: Any) -> Float[np.ndarray, "sample ..."]:
        """The mean of each component in a part of the array."""
        return sites.mean(self.observation, sites.part(self.given, index))

    def mean(self) -> Cells:
        return np.concatenate([self.expected(np.s_[:, span]).mean(axis=0) for span in self._spans()])

    def quantile(self, probability: float) -> Cells:
        return np.quantile(self.draws, probability, axis=0, method="inverted_cdf")

    def log_density(self, values: Cells) -> Cells:
        def total(values: Cells, given: Given) -> Cells:
            return logsumexp(sites.log_density(self.observation, values, given).astype(float), axis=0)

        return self._by_span(total, logit(values) if self.observation.takes_logits else values) - np.log(self.shape[0])

    def cdf(self, values: Cells) -> Cells:
        return np.where(np.isnan(values + self.draws[0]), np.nan, (self.draws <= values).mean(axis=0))

    def below(self, values: Cells) -> Cells:
        return self.cdf(values) - (self.draws == values).mean(axis=0)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        """The value's rank among the draws, with ties broken at random. It is never 0 or 1."""
        same = np.isclose(self.draws, values, rtol=4 * np.finfo(self.given.predictor.dtype).eps, atol=0)
        rank = ((self.draws < values) & ~same).sum(axis=0) + rng.random(self.shape[1:]) * (1 + same.sum(axis=0))
        return np.where(np.isnan(values + self.draws[0]), np.nan, rank / (self.shape[0] + 1))


class SmoothMixture(Mixture):
    """A mixture that is built on the beta, in NumPy, so that a forecast compiles nothing."""

    @functools.cached_property
    def _logits(self) -> Samples:
        """A draw from each component's beta."""
        rng, found = generator(self.key), np.empty(self.shape)
        for span in self._spans():
            found[:, span] = beta.sample_logit(rng, *sites.part(self.given, np.s_[:, span])[:2])
        return found

    def _sample(self) -> Samples:
        """A beta has no mass on a bound, so a draw is rounded inward, unless even its mean rounds to the bound."""
        mean = expit(self.given.predictor, dtype=float)
        return np.clip(expit(self._logits), np.minimum(mean, np.nextafter(0, 1)), np.maximum(mean, np.nextafter(1, 0)))

    def _component_cdf(self, values: np.ndarray, given: Given) -> np.ndarray:
        return beta.cdf(values, given.predictor, given.log_precision)

    def expected(self, index: Any) -> Float[np.ndarray, "sample ..."]:
        return expit(self.given.predictor[index], dtype=float)

    def cdf(self, values: Cells) -> Cells:
        return self._by_span(lambda values, given: self._component_cdf(values, given).mean(axis=0), values)

    def below(self, values: Cells) -> Cells:
        return self.cdf(values)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        return self.cdf(values)

    def quantile(self, probability: float) -> Cells:
        """Found on the exact distribution function, starting from the quantile of the draws."""
        return self._solved(probability, self._logits)

    def _solved(self, probability: float, logits: Samples) -> Cells:
        """The quantile of each cell whose `logits`, which are draws, are not NaN."""
        if probability in (0, 1):
            return np.where(np.isnan(logits[0]), np.nan, probability)
        logits, step = logits.reshape(len(logits), -1), max(1, 2**18 // len(logits))

        def mixed(start: int, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
            cells = slice(None), *np.unravel_index(start + columns, self.shape[1:])
            return self._component_cdf(values, sites.part(self.given, cells)).mean(axis=0)

        starts = range(0, logits.shape[1], step)
        roots = [beta.solve(probability, logits[:, s : s + step], functools.partial(mixed, s)) for s in starts]
        return expit(np.concatenate(roots)).reshape(self.shape[1:])


class BetaMixture(SmoothMixture):
    """Betas with these logit means and log precisions."""

    def __init__(self, key: PRNGKeyArray, logit_mean: Any, log_precision: Any) -> None:
        super().__init__(key, Beta(), Given(logit_mean, log_precision))
        self.logit_mean, self.log_precision = self.given[:2]
