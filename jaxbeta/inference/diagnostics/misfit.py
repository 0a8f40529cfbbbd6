"""Two plain signs that a model does not suit its data: an odd period, and autocorrelated residuals."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxbeta.components.states import Fourier, Seasonal
from jaxbeta.data.rates import Rates
from jaxbeta.inference.model import Groups, Model
from jaxbeta.tables import timeline

Cells = Float[np.ndarray, "time series"]

_PLAIN = 0.4  # A smaller correlation takes under a tenth off the spread of a forecast.
_FALSE_ALARMS = 0.01  # For a whole fit, however many series and lags it has.
_USUAL_LAGS, _MOST_LAGS = 12, 60
_FARTHEST = 3  # In root mean squares.
_PEAK = 0.2  # What a season's correlation has over that at half its lag. Mere persistence falls with the lag.
_PARTS_OF_A_YEAR = np.array([1, 2, 3, 4, 6, 12])
_WEEKS_IN_YEAR = 365.25 / 7
_NEAR = 0.02  # So that 52 and 53 both pass for a year of weeks.


def odd_period(model: Model, rates: Rates) -> list[str]:
    """A sentence on the first season whose period is no cycle of the calendar.

    Waves may stand for other cycles, so a `Fourier` passes if it lists its harmonics or stands beside a true season.
    """
    if not rates.period or not rates.frequency:
        return []
    by_day = rates.frequency.endswith(("D", "B"))
    year = rates.period * (_WEEKS_IN_YEAR if by_day else 1)
    cycles = np.r_[year / _PARTS_OF_A_YEAR, rates.period * np.array([1, 2, 4] if by_day else [])]
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Seasonal | Fourier))
    seasons = [part for part in leaves if isinstance(part, Seasonal | Fourier)]
    odd = [part for part in seasons if np.abs(part.period / cycles - 1).min() > _NEAR]
    for part in odd:
        if isinstance(part, Seasonal) or (len(odd) == len(seasons) and not isinstance(part.harmonics, tuple)):
            kind = type(part).__name__
            better = f"{kind if rates.period % 1 == 0 else 'Fourier'}({rates.period:.4g})"
            return [
                f"{kind}({part.period:g}) does not fit the dates, which are {timeline.describe(rates.frequency)}: "
                f"unless the data have a cycle of {part.period:g} steps, use {better}."
            ]
    return []


class Correlations(NamedTuple):
    """By lag, from 1 on, for each series and last for all of them together."""

    value: Float[np.ndarray, "lag series+1"]
    score: Float[np.ndarray, "lag series+1"]
    """The sum of products over the root of their sum of squares. Without autocorrelation it is about standard normal,
    even if the variance changes or the series move together (Lobato, Nankervis and Savin 2001)."""

    @classmethod
    def of(cls, residuals: Cells, lags: int) -> "Correlations":
        """Those of residuals with gaps. Far ones are drawn in, lest one shock hide a pattern or pass for one."""
        seen = ~np.isnan(residuals)
        sizes, x = np.maximum(seen.sum(axis=0), 1), np.clip(np.where(seen, residuals, 0), -1e6, 1e6)
        for _ in range(2):
            reach = _FARTHEST * np.sqrt((x**2).sum(axis=0) / sizes)
            x = np.clip(x, -reach, reach)
        x = np.where(seen, x - x.sum(axis=0) / sizes, 0)
        spread = np.sqrt((x**2).sum(axis=0) / sizes)
        x = x / np.where(spread > 1e-9, spread, np.inf)
        sums, squares = np.zeros((2, lags, x.shape[1] + 1))
        for row in range(lags):
            products = x[row + 1 :] * x[: -row - 1]
            products = np.c_[products, products.sum(axis=1)]
            sums[row], squares[row] = products.sum(axis=0), np.einsum("ti,ti->i", products, products)
        return cls(sums / np.r_[sizes, max(seen.sum(), 1)], sums / np.sqrt(np.maximum(squares, 1e-300)))


def autocorrelation(model: Model, groups: Groups, rates: Rates) -> list[str]:
    """A sentence on residuals whose autocorrelation is both large and beyond chance."""
    (length, series), season = rates.values.shape, round(rates.period or 0)
    lags = min(max(_USUAL_LAGS, season), _MOST_LAGS, length // 2)
    if not lags:
        return []
    with np.errstate(all="ignore"):
        value, score = Correlations.of(model.rough_residuals(groups, rates), lags)
    # States that have seen the data on both sides leave negative correlations, even in a true model.
    if model.sequential or "time" not in groups["posterior"].dims:
        size, score = np.abs(value), np.abs(score)
    else:
        size = value
    # The first lag and the season are the usual suspects. Each has a third of the risk, and the others share a third.
    risk = _FALSE_ALARMS / 3 / np.where(np.isin(np.arange(1, lags + 1), [1, season]), 1, lags)
    shares = np.r_[np.full(series, 2 * series), 2] if series > 1 else 1
    plain = (size >= _PLAIN) & (score > -ndtri(risk[:, None] / shares / 2))
    seasonal = np.zeros(series + 1, bool)
    if 2 <= season <= lags:
        seasonal = plain[season - 1] & (value[season - 1] > np.maximum(value[season // 2 - 1] + _PEAK, 0))
    if not plain.any():
        return []
    row = season - 1 if seasonal.any() else np.where(plain, size, 0).max(axis=1).argmax()
    flagged = seasonal if seasonal.any() else plain[row]
    together = flagged[-1] and series > 1 and flagged[:-1].sum() != 1
    column = series if together else np.where(flagged, size[row], 0)[:-1].argmax()
    others = flagged[:-1].sum() - 1
    whose = "the panel" if together else f"{rates.names[column]!r}" + f" and {others:,} more series" * bool(others)
    remedy = model.season_remedy if seasonal.any() else model.memory_remedy
    return [
        f"The residuals of {whose} are autocorrelated ({value[row, column]:.2f} at lag {row + 1}), so the model misses "
        f"{'a season' if seasonal.any() else 'a pattern'}: {remedy.format(lag=row + 1, season=_season(rates))}."
    ]


def _season(rates: Rates) -> str:
    """A component that every model with components takes."""
    period = rates.period or 2
    return f"Fourier({period:.4g}, harmonics={min(int(period // 2), 6)})"
