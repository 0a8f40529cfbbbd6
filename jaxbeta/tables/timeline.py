"""Regular grids of times: finding the one that dates lie on, and continuing it."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxbeta.errors import InputError, unknown

_UNITS = ("day", "week", "month", "quarter", "half", "year")
WORDS = dict(zip(_UNITS, ("daily", "weekly", "monthly", "quarterly", "half-yearly", "yearly"), strict=True))
"""The units of time, shortest first, each with the word for its frequency."""
MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_UNIT_OF_WORD = {word: unit for unit, word in WORDS.items()}
_OFFSET_OF_UNIT = dict(zip(_UNITS, ("D", "W", "MS", "QS", "6MS", "YS"), strict=True))
_OFFSETS = {
    offsets.Day: ("day", 7),
    offsets.BusinessDay: ("day", 5),
    offsets.Week: ("week", 52.18),
    offsets.MonthBegin: ("month", 12),
    offsets.QuarterBegin: ("quarter", 4),
    offsets.YearBegin: ("year", 1),
}
"""The steps that a grid may have, each with its unit and with how many make a cycle."""
_LONGEST_PAUSE = 12
"""Later data may follow a gap of so many periods, or of as many as came before. A longer one is a mistyped date."""


def is_word(frequency: str) -> bool:
    """Whether a frequency is given as a word, such as "monthly", and not as pandas writes it."""
    return frequency.lower() in _UNIT_OF_WORD


def unit_of(frequency: str | None) -> str | None:
    """The unit of a frequency given as a word, or as `Rates.frequency` writes it."""
    if frequency is None or is_word(frequency):
        return frequency and _UNIT_OF_WORD[frequency.lower()]
    try:
        step = to_offset(frequency) if frequency.isupper() else None
    except ValueError:
        step = None
    if step is None or type(step) not in _OFFSETS or step.n < 1:
        raise unknown("frequency", frequency, WORDS.values())
    return "half" if step == offsets.MonthBegin(6) else _OFFSETS[type(step)][0]


def declared(times: pd.Index | pd.Series) -> str | None:
    """The frequency that times carry, where it tells the first days of their periods."""
    if isinstance(times.dtype, pd.PeriodDtype) and isinstance(times.dtype.freq, offsets.QuarterEnd):
        return every(3, times.dtype.freq.startingMonth + 1) if times.dtype.freq.n == 1 else None
    step = times.freq if isinstance(times, pd.DatetimeIndex) and times.is_normalized else None
    return step.freqstr if step is not None and type(step) in _OFFSETS and step.n > 0 else None


def every(months: int, first: int) -> str:
    """The pandas frequency for steps of so many `months` from the month `first`."""
    if months % 12 == 0:
        return offsets.YearBegin(months // 12, month=first).freqstr
    if months == 3:
        return offsets.QuarterBegin(startingMonth=(first - 1) % 3 + 1).freqstr
    return offsets.MonthBegin(months).freqstr


def describe(frequency: str) -> str:
    """A pandas frequency in words."""
    unit, count = str(unit_of(frequency)), to_offset(frequency).n
    if frequency == "B":
        return "Monday to Friday"
    return WORDS[unit] if count == 1 or unit == "half" else f"every {count} {unit}s"


def period(frequency: str | None) -> float | None:
    """The steps in a year, or in a week for daily data. None if there are fewer than two."""
    step = to_offset(frequency or "YS")
    steps = _OFFSETS.get(type(step), ("", 0))[1] / step.n
    return None if steps < 2 else int(steps) if steps.is_integer() else steps


def label(index: pd.Index, position: int) -> str:
    """One time, as a message shows it."""
    return index[[position]].astype(str)[0]


def regular(start: str | pd.Timestamp, length: int, frequency: str | None) -> pd.Index:
    """`length` periods from `start`, or positions if there is no frequency."""
    if frequency is None:
        return pd.RangeIndex(length, name="time")
    unit = str(unit_of(frequency))
    step = _OFFSET_OF_UNIT[unit] if is_word(frequency) else frequency
    try:
        return pd.date_range(start, periods=length, freq=step, name="time", unit="us")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"Cannot lay out {length} periods from {start!r}. Give a start such as 2000-01-01.") from error


def continued(index: pd.Index, length: int, frequency: str | None) -> pd.Index:
    """The first `length` labels of `index`, continued by its frequency, its median step, or +1, +2, …"""
    more = length - len(index)
    if more <= 0:
        return index[:length]
    if frequency is not None:
        return regular(index[0], length, frequency).rename(index.name)
    if not pd.api.types.is_numeric_dtype(index):
        return index.append(pd.Index([f"+{ahead + 1}" for ahead in range(more)], name=index.name))
    step = (np.median(np.diff(index)) if len(index) > 1 else 0) or 1
    if pd.api.types.is_integer_dtype(index):
        step = round(step) or 1
    return index.append(pd.Index(np.round(index[-1] + step * np.arange(1, more + 1), 12), name=index.name))


def period_starts(dates: pd.DatetimeIndex, frequency: str | None, origin: Any = None) -> pd.DatetimeIndex:
    """Each date moved to the first day of its period, on the grid through `origin`. Days and weeks stay."""
    if frequency is None or (unit := _OFFSETS[type(step := to_offset(frequency))][0]) not in MONTHS_IN:
        return dates
    first = np.datetime64(step.base.rollback(dates.min().normalize()) if origin is None else origin, "M")
    months = dates.to_numpy("datetime64[M]")
    return pd.DatetimeIndex(months - (months - first).astype(int) % (step.n * MONTHS_IN[unit])).as_unit("us")


def join(earlier: pd.Index, later: pd.Index, frequency: str | None, own: str | None) -> tuple[pd.Index, np.ndarray]:
    """The grid through both indexes, and the places on it of `later`, whose frequency is its `own`."""
    steps = np.unique(np.diff(earlier)) if earlier.dtype.kind == later.dtype.kind == "i" else np.array([])
    restarts = isinstance(later, pd.RangeIndex) and later[0] == 0
    if frequency is not None and isinstance(later, pd.DatetimeIndex):
        is_coarser = _UNITS.index(unit_of(own) or "day") > _UNITS.index(str(unit_of(frequency)))
        if is_coarser and (len(later) > 1 or own != "MS"):  # A lone first of the month may be a day.
            raise InputError(f"The new data are {describe(str(own))}, but must be {describe(frequency)}.")
        later = period_starts(later, frequency, earlier[0])
        length = len(pd.date_range(earlier[0], later[-1], freq=frequency))
    elif len(steps) == 1 and steps[0] > 0 and not restarts:
        length = (later.max() - earlier[0]) // steps[0] + 1
    else:
        length, kept = len(earlier) + len(later), not (restarts or frequency or isinstance(later, pd.DatetimeIndex))
        return earlier.append(later) if kept else continued(earlier, length, frequency), np.arange(len(earlier), length)
    span = f"The new data start at {label(later, 0)}, but the earlier ones run to {label(earlier, -1)}"
    if later.min() <= earlier[-1]:
        raise InputError(f"{span}. Give only the periods after that.")
    if length - len(earlier) - len(later) > max(len(earlier), _LONGEST_PAUSE):
        raise InputError(f"{span}. Correct the times, or add an empty row for each period between.")
    index = continued(earlier, length, frequency)
    rows = index.get_indexer(later)
    if (rows < 0).any() or later.has_duplicates:
        raise InputError(f"{span}, and their times do not lie on one grid. Give one row for each period of that.")
    return index, rows
