"""The weighted mean of a forecast's series."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.observations import Cells
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.checked import Checked
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError
from jaxbeta.files import is_file
from jaxbeta.results.inputs import numbers_by_series, numbers_in_file

Weights = Float[np.ndarray, " series"]


def weights_for(rates: Rates, given: Any) -> Weights:
    """Weights that sum to one, from "equal", a list, a mapping by name, or a CSV file of names and weights."""
    if isinstance(given, str) and given == "equal":
        given = np.ones(len(rates.names))
    elif isinstance(given, str | os.PathLike):
        given = _read(Path(given), rates)
    if not isinstance(given, Mapping | pd.Series | list | tuple) and np.ndim(given) != 1:
        raise InputError(f'total must be a weight for each series, in order or by name, or "equal", not {given!r}.')
    weights = numbers_by_series("total", given, rates, absent=0.0)
    for series in np.flatnonzero((weights < 0) | np.isinf(weights))[:1]:
        raise InputError(f"The weight of {rates.names[series]!r} is {weights[series]:g}. Give a number from 0 up.")
    if not weights.any():
        raise InputError("Every weight of the total is 0. Give at least one series a positive weight.")
    weights = weights / weights.max()
    return weights / weights.sum()


def _read(path: Path, rates: Rates) -> pd.Series:
    if not is_file(path):
        raise InputError(f'total is {str(path)!r}, which is no file. Give weights, a CSV file of them, or "equal".')
    return numbers_in_file("weights", path, rates)


@dataclasses.dataclass(frozen=True, eq=False)
class Total(Predictive):
    """One series, each of whose draws is the weighted mean of one joint draw of the `parts`."""

    parts: Predictive
    weights: Weights

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        used = self.weights > 0  # A series without a weight may have no forecast.
        return values[..., used] @ self.weights[used, None]

    @functools.cached_property
    def draws(self) -> Float[np.ndarray, "sample time 1"]:
        return self._weighted(self.parts.draws)

    def mean(self) -> Cells:
        return self._weighted(self.parts.mean())

    def quantile(self, probability: float) -> Cells:
        return np.quantile(self.draws, probability, axis=0, method="inverted_cdf")

    def cdf(self, values: Cells) -> Cells:
        return self._share(np.less_equal, values)

    def below(self, values: Cells) -> Cells:
        return self._share(np.less, values)

    def _share(self, compare: np.ufunc, values: Cells) -> Cells:
        """Totals of counts, or of values on a bound, can equal a threshold but for the rounding of their sum."""
        draws = np.where(np.isclose(self.draws, values, rtol=1e-12, atol=0), values, self.draws)
        return np.where(np.isnan(draws + values).any(axis=0), np.nan, compare(draws, values).mean(axis=0))

    def log_density(self, values: Cells) -> Cells:
        raise InputError("A total is known by its draws alone, so it has no density or mode. Leave out mode.")


def total_of(predictive: Checked, weights: Weights) -> Checked:
    """The distribution of the weighted mean, as a series named "total"."""
    total, rates = Total(predictive, weights), predictive.data
    data = Rates(total._weighted(rates.values), rates.index, ("total",), rates.frequency, rates.bounds)
    return Checked(total, dataclasses.replace(data, support=rates.support), predictive.length)
