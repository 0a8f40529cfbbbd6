"""Covariates under default priors, which a filter centres and scales for each series.

Discounting treats the level and a coefficient apart, so it is not enough to move the prior: the states themselves must
be the level at a typical covariate, and the effect of a typical change. Results go back to the covariate's own terms.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.base import Block
from jaxbeta.components.evolution import Discount, Fixed
from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError

_OPENING = 12
_LARGEST_LEAP = 10  # In spreads, past the furthest value so far. A longer one leaves a filter no useful prediction.

Values = Float[np.ndarray, "time series column"]
Columns = Float[np.ndarray, "series column"]


class Standard(NamedTuple):
    """A state's loading is (covariate − centre) / spread. Either is NaN where the observed times do not settle it."""

    centre: Columns
    spread: Columns

    @classmethod
    def plain(cls, series: int, columns: int) -> "Standard":
        """That which changes nothing."""
        return cls(np.zeros((series, columns)), np.ones((series, columns)))


def opening(array: Float[np.ndarray, "time ..."], count: int) -> Float[np.ndarray, "time ..."]:
    """The first `count` values of each column, with NaN for the rest."""
    return np.where(np.isfinite(array).cumsum(axis=0) <= count, array, np.nan)


def magnitude(array: Float[np.ndarray, "time ..."], otherwise: float = 1.0) -> Float[np.ndarray, "..."]:
    """The root mean square of the opening values of each column, or `otherwise` if they are all zero or missing."""
    early = opening(array, _OPENING)
    norm = np.hypot.reduce(np.nan_to_num(early), axis=0, initial=0)
    return np.where(norm > 0, norm / np.sqrt(np.maximum(np.isfinite(early).sum(axis=0), 1)), otherwise)


def _median(values: Values) -> Columns:
    return np.ma.median(np.ma.masked_invalid(opening(values, _OPENING)), axis=0).filled(np.nan)


def _less(values: Values, centre: Columns) -> Values:
    """Values that differ from the centre by rounding alone become zero, as an idle regressor is not discounted."""
    return np.where(np.abs(values - centre) <= 4 * np.spacing(np.abs(centre)), 0, values - centre)


def _spread(values: Values, centre: Columns) -> Columns:
    """The size of the opening deviations, counted from the first that is not zero."""
    distance = np.abs(_less(values, centre))
    furthest = np.maximum.accumulate(np.nan_to_num(distance), axis=0)
    leap = np.diff(furthest, axis=0, prepend=0).max(axis=0)
    return np.maximum(magnitude(np.where(furthest > 0, distance, np.nan), np.nan), leap / _LARGEST_LEAP)


def _first(*choices: Any) -> Columns:
    """In each place, the first choice that is not NaN."""
    return np.where(np.isnan(choices[0]), _first(*choices[1:]), choices[0]) if choices[1:] else choices[0]


def _values(part: Regression, rates: Rates) -> tuple[Values, Values]:
    """The covariates at all times, and at those that update the states."""
    values = dataclasses.replace(part, centre=None).with_defaults(initial_sd=1.0).block(rates).loading
    values = np.broadcast_to(values, (*rates.values.shape, len(part.columns)))
    used = ~np.isnan(rates.values) & np.isfinite(values).all(axis=-1)
    return values, np.where(used[..., None], values, np.nan)


def _is_unitless(part: Regression) -> bool:
    """Whether none of its numbers is in the units of a covariate."""
    still = isinstance(part.evolution, Fixed) and isinstance(part.evolution.sd, float) and part.evolution.sd == 0
    return part.initial_mean is None and (still or isinstance(part.evolution, Discount))


def standardised(
    part: Regression, block: Block, rates: Rates, centred: bool, kept: Standard | None
) -> tuple[Block, Standard, Standard]:
    """The block of a regression with no `initial_sd`, the standard in force, and the part of it that the data settle.

    A forecast gives the standard that its fit `kept`. If that has gaps, the data have not touched those states, which
    may then take their standard from the times that have no observation.
    """
    (values, used), zeros = _values(part, rates), np.zeros((len(rates.names), len(part.columns)))
    median = _median(used) if centred or part.centre is not None else zeros
    origin = _first(median, _median(values), zeros)
    spread = _spread(used, origin)
    size = _first(spread, _spread(values, origin), zeros + 1)
    if not _is_unitless(part):  # Its states stay in the covariates' units, and the prior is scaled instead.
        block = block._replace(initial_factor=block.initial_factor / size[..., None])
        spread = size = zeros + 1
    settled = Standard(median if centred else zeros, spread) if kept is None else kept
    standard = Standard(_first(settled.centre, origin), _first(settled.spread, size))
    loading = _less(values, standard.centre) if part.centre is None else block.loading
    return block._replace(loading=loading / standard.spread), standard, settled


def far_from_zero(part: Regression, rates: Rates) -> list[str]:
    """The columns that vary, for some series, by less than their distance from zero."""
    used = _values(part, rates)[1]
    width = np.fmax.reduce(used, axis=0) - np.fmin.reduce(used, axis=0)
    far = (width > 0) & (width < np.fmin.reduce(np.abs(used), axis=0))
    return [name for name, flagged in zip(part.columns, far.any(axis=0), strict=True) if flagged]


def require_within_reach(
    parts: list[Regression], extended: Rates, length: int, beyond: Bool[np.ndarray, "horizon series"]
) -> None:
    """Refuse a forecast that is `beyond` reach where a covariate is further outside its range than that is wide."""
    for part in parts if beyond.any() else ():
        values = _values(part, extended)[0]
        low, high, future = np.fmin.reduce(values[:length]), np.fmax.reduce(values[:length]), values[length:]
        excess = np.maximum(low - future, future - high)
        for step, series, column in np.argwhere(beyond[..., None] & (excess > high - low))[:1]:
            raise InputError(
                f"The forecast of {extended.names[series]!r} at {extended.index.astype(str)[length + step]} is too "
                f"extreme to compute: covariate {part.columns[column]!r} is {future[step, series, column]:g} there, "
                f"but ran from {low[series, column]:g} to {high[series, column]:g} in the data. Check the units of "
                "its future values."
            )
