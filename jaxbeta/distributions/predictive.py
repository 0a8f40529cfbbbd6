"""Distributions of the observations over a grid of times and series, on the model's scale."""

import abc

import numpy as np
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.errors import count

_UNSEASONAL_HORIZON, _LONGEST_HORIZON = 8, 10_000


def horizon_for(rates: Rates, horizon: int | None, least: int = 1) -> int:
    """The periods to forecast; by default one season."""
    usual = round(rates.period or _UNSEASONAL_HORIZON)
    return count("horizon", usual if horizon is None else horizon, least, _LONGEST_HORIZON)


class Predictive(abc.ABC):
    """What forecasts, scores and residuals need of a model."""

    @property
    @abc.abstractmethod
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """Simulated observations."""

    @abc.abstractmethod
    def mean(self) -> Float[np.ndarray, "time series"]:
        """The expected observation."""

    @abc.abstractmethod
    def quantile(self, probability: float) -> Float[np.ndarray, "time series"]:
        """The value that an observation stays below with this probability."""

    @abc.abstractmethod
    def log_density(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """The log density at `values`, NaN where they are missing."""

    @abc.abstractmethod
    def cdf(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """The probability of an observation at or below `values`, NaN where they are missing."""

    def below(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """The probability of an observation strictly below `values`: `cdf`, less any mass that they have."""
        return self.cdf(values)

    def pit(self, values: Float[np.ndarray, "time series"], rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        """The probability integral transform: `cdf`, but at a value with mass a uniform draw from within its jump."""
        return self.cdf(values)

    def sd(self) -> Float[np.ndarray, "time series"]:
        """The standard deviation of an observation."""
        return self.draws.std(axis=0)

    def hpd(self, level: float) -> tuple[Float[np.ndarray, "time series"], Float[np.ndarray, "time series"]]:
        """The limits of the shortest interval with this probability."""
        return shortest(self.draws, level)

    def mode(self) -> Float[np.ndarray, "time series"]:
        """The densest of 49 evenly spaced quantiles."""
        candidates = np.stack([self.quantile(probability) for probability in np.linspace(0.02, 0.98, 49)])
        best = np.stack([self._height(values) for values in candidates]).argmax(axis=0)
        return np.take_along_axis(candidates, best[None], 0)[0]

    def _height(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """What the mode is the top of."""
        return self.log_density(values)


def shortest(draws: Float[np.ndarray, "sample *cell"], level: float) -> tuple[np.ndarray, np.ndarray]:
    """The limits of the shortest interval that holds this share of each cell's draws."""
    ordered = np.sort(draws, axis=0)
    inside = min(int(level * len(ordered)), len(ordered) - 1)
    start = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(axis=0)[None]
    return np.take_along_axis(ordered, start, 0)[0], np.take_along_axis(ordered, start + inside, 0)[0]


def as_counts(rates: Float[np.ndarray, "..."], trials: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Rates times trials, made whole where only rounding keeps them from it."""
    counts = rates * trials
    return np.where(np.isclose(counts, np.round(counts), rtol=1e-13, atol=1e-9), np.round(counts), counts)
