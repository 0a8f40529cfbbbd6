"""The step to which each series was rounded, as its digits show."""

import math

import numpy as np
from jaxtyping import Float

_MOST_DIGITS = 8  # Values with more significant digits count as exact.
_FUZZ = 2e-7  # The relative error of a decimal that was stored in float32, and perhaps divided by 100 there.
_LARGEST_MISS = 0.01  # The fuzz stays within this part of a step, or every number would lie on a fine grid.
_LEAST_SHARE = 0.9  # So many values must lie on a grid. The others may have been interpolated or corrected.
_CLEAR = math.log(1e6)  # A coarser step is believed if it makes the values a million times as likely.
_MULTIPLES = (25, 5, 2)  # The steps in use, as multiples of their last decimal place: 0.25, 0.5 and 0.2.


def steps(values: Float[np.ndarray, "time series"], bounds: tuple[float, float]) -> Float[np.ndarray, " series"]:
    """The step of each series on the data's scale, or 0 if it is exact.

    A series has the table's last decimal place, or whole percents if that is coarser, unless it has enough values
    to show a coarser step of its own. Values on the `bounds` are round at any step, so they show nothing.
    """
    columns = [column[np.isfinite(column) & ~np.isin(column, (0, *bounds))] for column in values.T]
    places = [_last_place(column) for column in columns]
    whole_percent = 10.0 ** math.floor(math.log10((bounds[1] - bounds[0]) / 100))
    usual = min([whole_percent, *(place for place in places if place)]) if any(places) else 0.0
    return np.array([_step(column, place, usual) for column, place in zip(columns, places, strict=True)])


def _step(values: Float[np.ndarray, " value"], place: float | None, usual: float) -> float:
    """The step of a series whose last decimal `place` is known, in a table whose `usual` one may be finer."""
    if not place:
        return usual if place is None else 0.0
    moves = int(np.count_nonzero(np.diff(values)))
    if place > usual and (len(values) if moves else 1) * math.log(place / usual) <= _CLEAR:
        return usual
    clear = (place * times for times in _MULTIPLES if moves * math.log(times) > _CLEAR)
    return next((step for step in clear if _lie_on(values, step)), place)


def _last_place(values: Float[np.ndarray, " value"]) -> float | None:
    """The largest power of ten of which the values are multiples: 0 if there is none, and None with no values."""
    if not len(values):
        return None
    first = math.floor(math.log10(np.abs(values).max()) + _FUZZ)
    places = (10.0**power for power in range(first, first - _MOST_DIGITS, -1))
    return next((place for place in places if _lie_on(values, place)), 0.0)


def _lie_on(values: Float[np.ndarray, " value"], step: float) -> bool:
    """Whether all but a few values are multiples of `step`. One round value that repeats does not outvote the rest."""
    counts = values / step
    on = np.abs(counts - counts.round()) <= np.minimum(_FUZZ * np.abs(counts), _LARGEST_MISS)
    return bool(on.mean() >= _LEAST_SHARE and len(np.unique(values[on])) > len(np.unique(values[~on])))


def as_proportions(steps: Float[np.ndarray, " series"], bounds: tuple[float, float]) -> Float[np.ndarray, " series"]:
    """Steps on the scale of proportions, without the float fuzz that would tell 0.1% from 0.001."""
    return np.array([float(f"{step:.12g}") for step in steps / (bounds[1] - bounds[0])])
