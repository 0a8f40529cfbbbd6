"""Forecasts that any model should beat: the last value, and the last value of the same season."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit, ndtr, ndtri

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

    def _standardised(self, values: Cells) -> Cells:
        return ((logit(values) if self.support == "unit" else values) - self.centre) / self.spread

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """Evenly spaced quantiles, which score with no Monte Carlo error."""
        return self._value(_NORMAL_GRID[:, None, None])

    def mean(self) -> Cells:
        return self.draws.mean(axis=0)

    def quantile(self, probability: float) -> Cells:
        return self._value(ndtri(probability))

    def log_density(self, values: Cells) -> Cells:
        stretch = values * (1 - values) if self.support == "unit" else 1
        with np.errstate(divide="ignore", invalid="ignore"):
            return -(self._standardised(values) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.spread * stretch)

    def cdf(self, values: Cells) -> Cells:
        return ndtr(self._standardised(values))


class _Repeated(Bell):
    def mean(self) -> Cells:
        """The point forecast is the repeated value itself."""
        return self._value(0.0)


def _random_walk(past: Rates, horizon: int, period: int) -> Bell:
    """A random walk in strides of `period`. It is NaN where the past has no value to repeat, or shows no change."""
    linear = past.logits if past.support == "unit" else past.values
    centre, spread = np.full((2, horizon, len(past.names)), np.nan)
    for i, column in enumerate(linear.T):
        seen = np.flatnonzero(~np.isnan(column))
        seasons = [seen[seen % period == season] for season in range(period)]
        squares = np.concatenate([np.diff(column[times]) ** 2 / np.diff(times) for times in seasons])
        for step, time in enumerate(len(column) + np.arange(horizon)):
            if squares.any() and len(times := seasons[time % period]):
                centre[step, i], spread[step, i] = column[times[-1]], np.sqrt(squares.mean() * (time - times[-1]))
    return _Repeated(centre, spread, past.support)


def forecast(name: str, past: Rates, horizon: int) -> Bell | None:
    """The forecast of one of `NAMES`; None for the seasonal one if the dates have no season."""
    period = past.period if name == "seasonal" else 1
    return _random_walk(past, horizon, round(period)) if period else None
