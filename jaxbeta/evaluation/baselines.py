"""Forecasts that any model should beat: the last value, and the last value of the same season."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri

from jaxbeta.components.observations import at_bounds, whole
from jaxbeta.data.rates import Rates, Support
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.evaluation.scores import Cells

NAMES = ("last_value", "seasonal")
_NORMAL_GRID = ndtri((np.arange(2000) + 0.5) / 2000)


@dataclasses.dataclass(frozen=True)
class Bell(Predictive):
    """A normal distribution of the logit, or of the value itself where it has no bounds."""

    centre: Cells
    spread: Cells
    support: Support = "unit"

    def _value(self, z: np.ndarray | float) -> np.ndarray:
        linear = self.centre + self.spread * z
        return expit(linear) if self.support == "unit" else linear

    def standardised(self, values: Cells) -> Cells:
        """The normal score of each value."""
        return ((logit(values) if self.support == "unit" else values) - self.centre) / self.spread

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """Evenly spaced quantiles, which score with no Monte Carlo error."""
        return self._value(_NORMAL_GRID[:, None, None])

    def mean(self) -> Cells:
        return self.draws.mean(axis=0)

    def quantile(self, probability: Any) -> Cells:
        return self._value(ndtri(probability))

    def log_density(self, values: Cells) -> Cells:
        stretch = values * (1 - values) if self.support == "unit" else 1
        with np.errstate(divide="ignore", invalid="ignore"):
            return -(self.standardised(values) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.spread * stretch)

    def cdf(self, values: Cells) -> Cells:
        return ndtr(self.standardised(values))


class _Repeated(Bell):
    def mean(self) -> Cells:
        """The point forecast is the repeated value itself."""
        return self._value(0.0)


@dataclasses.dataclass(frozen=True)
class _Massed(Predictive):
    """A bell that is changed to put mass where the data can. Its point forecast is the repeated value itself."""

    bell: Bell
    repeated: Cells

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        return self.quantile(ndtr(_NORMAL_GRID)[:, None, None])

    def mean(self) -> Cells:
        return np.where(np.isnan(self.bell.centre), np.nan, self.repeated)


@dataclasses.dataclass(frozen=True)
class _Inflated(_Massed):
    """0 and 1 with these probabilities, and otherwise the bell."""

    zero: Cells
    one: Cells

    def quantile(self, probability: Any) -> Cells:
        return self.bell.quantile(np.clip((probability - self.zero) / (1 - self.zero - self.one), 0, 1))

    def log_density(self, values: Cells) -> Cells:
        with np.errstate(divide="ignore"):
            between = np.log1p(-self.zero - self.one) + self.bell.log_density(values)
            return np.select([values == 0, values == 1], [np.log(self.zero), np.log(self.one)], between)

    def cdf(self, values: Cells) -> Cells:
        return self.zero + (1 - self.zero - self.one) * self.bell.cdf(values) + self.one * (values == 1)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        return self.cdf(values) - rng.random(values.shape) * (self.zero * (values == 0) + self.one * (values == 1))


@dataclasses.dataclass(frozen=True)
class _Rounded(_Massed):
    """The bell, rounded to the nearest count out of these trials."""

    trials: Cells

    def _edges(self, values: Cells) -> list[Cells]:
        return [self.bell.standardised(np.clip(values + half / self.trials, 0, 1)) for half in (-0.5, 0.5)]

    def quantile(self, probability: Any) -> Cells:
        return np.round(self.bell.quantile(probability) * whole(self.trials)) / whole(self.trials)

    def log_density(self, values: Cells) -> Cells:
        low, high = self._edges(values)
        low, high = log_ndtr(np.where(low > 0, [-high, -low], [low, high]))  # The lower tail keeps its digits.
        return high + np.log(-np.expm1(low - high))

    def cdf(self, values: Cells) -> Cells:
        return ndtr(self._edges(values)[1])

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        low, high = ndtr(self._edges(values))
        return low + rng.random(values.shape) * (high - low)


def _linear(past: Rates) -> Cells:
    """The scale of the walk. A count on a bound moves in by half a trial, and a bare rate to the past's extreme."""
    if past.support != "unit":
        return past.values
    inside = past.logits[np.isfinite(past.logits)]
    if past.trials is not None:
        return np.where(np.isinf(past.logits), np.sign(past.logits) * np.log(2 * past.trials + 1), past.logits)
    return np.clip(past.logits, inside.min(), inside.max()) if inside.size else np.clip(past.logits, -1, 1)


def _random_walk(past: Rates, horizon: int, period: int) -> tuple[Bell, Int[np.ndarray, "time series"]]:
    """A random walk in strides of `period`, and the time that each forecast repeats.

    It is NaN where the past has no value to repeat, or shows no change.
    """
    centre, spread = np.full((2, horizon, len(past.names)), np.nan)
    sources = np.zeros(centre.shape, int)
    for i, column in enumerate(_linear(past).T):
        seen = np.flatnonzero(~np.isnan(column))
        seasons = [seen[seen % period == season] for season in range(period)]
        squares = np.concatenate([np.diff(column[times]) ** 2 / np.diff(times) for times in seasons])
        for step, time in enumerate(len(column) + np.arange(horizon)):
            if squares.any() and len(times := seasons[time % period]):
                centre[step, i], spread[step, i] = column[times[-1]], np.sqrt(squares.mean() * (time - times[-1]))
                sources[step, i] = times[-1]
    return _Repeated(centre, spread, past.support), sources


def _masses(past: Rates, sources: Int[np.ndarray, "time series"], bounds: Sequence[bool]) -> Float[np.ndarray, "2 ..."]:
    """How often a zero and a one have followed, as long after, a value of the kind repeated; with half a case more."""
    kinds = np.select([*at_bounds(past), ~np.isnan(past.values)], [0, 1, 2], 3)
    found = np.empty((2, *sources.shape))
    for (step, i), source in np.ndenumerate(sources):
        distance = len(kinds) + step - source
        later = kinds[distance:, i][kinds[:-distance, i] == kinds[source, i]]
        cases = np.bincount(later, minlength=4)[:3] + 0.5 * np.array([*bounds, True])
        found[:, step, i] = cases[:2] / cases.sum()
    return found


def forecast(
    name: str, past: Rates, horizon: int, trials: Cells | None = None, bounds: Any = (False, False)
) -> Predictive | None:
    """The forecast of one of `NAMES`; None for the seasonal one if the dates have no season.

    So that its log score compares with the model's, it is of counts if it has their future `trials`, and otherwise has
    mass at 0 and at 1 as `bounds` says.
    """
    period = past.period if name == "seasonal" else 1
    if not period:
        return None
    bell, sources = _random_walk(past, horizon, round(period))
    repeated = np.take_along_axis(past.values, sources, 0)
    if trials is not None:
        return _Rounded(bell, repeated, np.where(trials > 0, trials, np.nan))
    return _Inflated(bell, repeated, *_masses(past, sources, bounds)) if any(bounds) else bell
