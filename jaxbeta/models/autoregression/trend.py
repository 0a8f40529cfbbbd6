"""The first of the paper's two steps: a straight line, fitted by least squares and taken out of each series."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError


class Line(NamedTuple):
    """intercept + slope t / T for each series, where t counts from 1 and T is its last observed time."""

    intercept: Float[np.ndarray, " series"]
    slope: Float[np.ndarray, " series"]
    span: Float[np.ndarray, " series"]

    @classmethod
    def through(cls, rates: Rates) -> Self:
        """The closest line that has both ends between 0 and 1."""
        lines = []
        for name, values in zip(rates.names, rates.values.T, strict=True):
            times = np.flatnonzero(~np.isnan(values)) + 1
            if len(times) < 2:
                raise InputError(f"detrend needs two or more values of {name!r} to estimate a trend from. Turn it off.")
            share = times / times[-1]
            ends = np.column_stack([1 - share, share])
            first, last = scipy.optimize.lsq_linear(ends, values[times - 1], (0, 1), "bvls").x
            lines.append((first, last - first, times[-1]))
        return cls(*np.array(lines).T)

    def shift(self, length: int) -> Float[np.ndarray, "time series"]:
        """What the slope adds at each of the first `length` times."""
        return self.slope * np.arange(1, length + 1)[:, None] / self.span

    def removed_from(self, rates: Rates) -> Rates:
        """The panel without the slope."""
        values = rates.values - self.shift(len(rates.index))
        for time, series in np.argwhere((values <= 0) | (values >= 1))[:1]:
            raise InputError(
                f"Without its linear trend, {rates.names[series]!r} is outside the bounds at "
                f"{rates.index.astype(str)[time]}. Turn detrend off, or fit a shorter span."
            )
        return dataclasses.replace(rates, values=values, exact_logits=None)


@dataclasses.dataclass(frozen=True)
class Shifted(Predictive):
    """The distribution of a detrended series, with the trend put back."""

    detrended: Predictive
    shift: Float[np.ndarray, "time series"]

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        return self.detrended.draws + self.shift

    def mean(self) -> Float[np.ndarray, "time series"]:
        return self.detrended.mean() + self.shift

    def quantile(self, probability: float) -> Float[np.ndarray, "time series"]:
        return self.detrended.quantile(probability) + self.shift

    def log_density(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        outside = np.abs(values - self.shift - 0.5) >= 0.5
        return np.where(outside, -np.inf, self.detrended.log_density(np.where(outside, 0.5, values - self.shift)))

    def cdf(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        return self.detrended.cdf(np.clip(values - self.shift, 0, 1))

    def within_bounds(self) -> Self:
        """This forecast, unless the trend takes a path of it past a bound."""
        for step in np.flatnonzero((np.abs(self.draws - 0.5) > 0.5).any(axis=(0, 2)))[:1]:
            raise InputError(
                f"The linear trend takes the forecast out of bounds at step {step + 1}. Shorten the horizon, or turn "
                "detrend off."
            )
        return self
