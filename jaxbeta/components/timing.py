"""When, and to which series, an event or an intervention applies."""

import datetime
import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.tseries.frequencies import to_offset

from jaxbeta.components.spec import Spec
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, listed, require_known
from jaxbeta.tables import dates, timeline
from jaxbeta.tables.options import Reading


def as_time(given: Any) -> Any:
    """A time as text or a number, which a config and a saved fit can hold. Anything else passes, to be refused."""
    if isinstance(given, pd.Period):
        given = given.start_time
    if isinstance(given, datetime.date | np.datetime64) and not pd.isna(given):
        return pd.Timestamp(given).date().isoformat()
    return given.item() if isinstance(given, np.generic) else given


def as_names(given: Any) -> tuple[str, ...] | None:
    """One series or several, as names."""
    return None if given is None else listed("series", given)


def check(spec: Spec) -> None:
    """Refuse a `time` or `series` that no data could have."""
    time = getattr(spec, "time", None)
    if isinstance(time, bool) or not (isinstance(time, str) or (isinstance(time, int | float) and np.isfinite(time))):
        raise InputError(f'{type(spec).__name__}: time must be one time of the data, such as "2020-04", not {time!r}.')
    spec.require("series", lambda names: names.size > 0, "the name of a series, or a list of them")


def named(spec: Any) -> str:
    """How a message names it."""
    return f"{type(spec).__name__}({spec.time!r})"


def chosen(spec: Any, rates: Rates) -> Bool[np.ndarray, " #series"]:
    """Which series are among its `series`. If it names none, all are."""
    if spec.series is None:
        return np.ones(1, bool)
    names = list(map(str, rates.names))
    require_known(f"series of {named(spec)}", spec.series, names)
    return np.isin(names, spec.series)


def since(spec: Any, rates: Rates) -> Int[np.ndarray, " time"]:
    """The periods from its `time` to each time of `rates`, which are negative before it."""
    time, index, place = spec.time, pd.Index(rates.index), named(spec)
    if isinstance(index, pd.DatetimeIndex):
        return np.arange(len(index)) - _dated(_day(str(time), place), index, rates.frequency, place)
    return np.arange(len(index)) - _undated(time, index, place)


@functools.lru_cache
def _day(text: str, place: str) -> pd.Timestamp:
    day, unit = dates.parse_one(text, Reading())
    if not unit:
        raise InputError(f'{place}: the data have dates, so give a date such as "2020-04", "2020Q2" or "2020-04-15".')
    return day


def _dated(day: pd.Timestamp, index: pd.DatetimeIndex, frequency: str | None, place: str) -> int:
    if frequency is None or day < index[0]:
        return _undated(day, index, place)
    grid = pd.date_range(index[0], day, freq=frequency, unit="us")
    # A week may be dated by its first day or by its last, so a day between two dates could belong to either.
    if grid[-1] != day and timeline.unit_of(frequency) not in timeline.MONTHS_IN:
        earlier, later = grid[-1], grid[-1] + to_offset(frequency)
        raise InputError(f"{place} falls between two periods. Give {earlier:%Y-%m-%d} or {later:%Y-%m-%d}.")
    return len(grid) - 1


def _undated(time: Any, index: pd.Index, place: str) -> int:
    """The first row of that time, or one past the last if it is later than all."""
    ordered = pd.api.types.is_numeric_dtype(index) or isinstance(index, pd.DatetimeIndex)
    rows = np.flatnonzero(index == time if ordered else index.astype(str) == str(time))
    if rows.size:
        return int(rows[0])
    first, last = index[[0, -1]].astype(str)
    if ordered and not isinstance(time, str):
        if time > index.max():
            return len(index)
        if time < index.min():
            raise InputError(f"{place} comes before the data, which start at {first}. Leave it out, or start earlier.")
    raise InputError(f"{place} is at none of the data's times, which run from {first} to {last}. Give one of those.")
