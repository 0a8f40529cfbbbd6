"""Regular grids of times: finding the one that dates lie on, and continuing it."""

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxbeta.data import clock
from jaxbeta.errors import InputError, unknown

WORDS = {
    "day": "daily",
    "week": "weekly",
    "month": "monthly",
    "quarter": "quarterly",
    "half": "half-yearly",
    "year": "yearly",
}
"""The units of time, shortest first, each with the word for its frequency."""
MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_UNIT_OF_WORD = {word: unit for unit, word in WORDS.items()}
_UNIT_OF_OFFSET = {
    offsets.Day: "day",
    offsets.BusinessDay: "day",
    offsets.Week: "week",
    offsets.MonthBegin: "month",
    offsets.QuarterBegin: "quarter",
    offsets.YearBegin: "year",
}
_OFFSET_OF_UNIT = {"day": "D", "week": "W", "month": "MS", "quarter": "QS", "half": "6MS", "year": "YS"}
_STEPS_IN_CYCLE = {
    offsets.Day: 7,
    offsets.BusinessDay: 5,
    offsets.Week: 52.18,
    offsets.MonthBegin: 12,
    offsets.QuarterBegin: 4,
}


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
    if step is None or type(step) not in _UNIT_OF_OFFSET or step.n < 1:
        raise unknown("frequency", frequency, WORDS.values())
    return "half" if step == offsets.MonthBegin(6) else _UNIT_OF_OFFSET[type(step)]


def declared(times: pd.Index | pd.Series) -> str | None:
    """The frequency that times carry, where it tells the first days of their periods."""
    if isinstance(times.dtype, pd.PeriodDtype) and isinstance(times.dtype.freq, offsets.QuarterEnd):
        return every(3, times.dtype.freq.startingMonth + 1) if times.dtype.freq.n == 1 else None
    step = times.freq if isinstance(times, pd.DatetimeIndex) and times.is_normalized else None
    return step.freqstr if step is not None and type(step) in _UNIT_OF_OFFSET and step.n > 0 else None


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
    if frequency is None:
        return None
    step = to_offset(frequency)
    steps = _STEPS_IN_CYCLE.get(type(step), 0) / step.n
    if steps < 2:
        return None
    return int(steps) if steps.is_integer() else steps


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


def period_starts(dates: pd.DatetimeIndex, frequency: str | None) -> pd.DatetimeIndex:
    """Each date moved to the first day of its month, quarter or year. Days and weeks stay."""
    if frequency is None or _UNIT_OF_OFFSET.get(type(step := to_offset(frequency))) not in MONTHS_IN:
        return dates
    return pd.DatetimeIndex([step.base.rollback(date) for date in dates.normalize()])


def join(earlier: pd.Index, later: pd.Index, frequency: str | None) -> tuple[pd.Index, Int[np.ndarray, " later"]]:
    """The grid through both indexes, and the positions of `later` on it."""
    if frequency is None or not isinstance(later, pd.DatetimeIndex):
        length = len(earlier) + len(later)
        restarts = isinstance(later, pd.DatetimeIndex) or (isinstance(later, pd.RangeIndex) and later[0] == 0)
        index = continued(earlier, length, frequency) if restarts or frequency else earlier.append(later)
        return index, np.arange(len(earlier), length)
    later = period_starts(later, frequency)
    if later[0] <= earlier[-1]:
        raise InputError(
            f"The new data start at {later[0]:%Y-%m-%d}, but the earlier ones run to {earlier[-1]:%Y-%m-%d}. "
            "Give only the periods after that."
        )
    index = pd.date_range(earlier[0], later[-1], freq=frequency, name=earlier.name, unit="us")
    rows = index.get_indexer(later)
    if (rows < 0).any() or later.has_duplicates:
        raise InputError(f"The new dates do not lie on the grid of the earlier ones, whose frequency is {frequency}.")
    return index, rows


def align(table: pd.DataFrame, times: pd.Index, frequency: str | None) -> pd.DataFrame:
    """The rows of `table` at `times`: by date if both have dates, and otherwise in order."""
    table = table.rename(columns=str)
    dated = [name for name in table if name.lower() in ("time", "date")]
    if dated and frequency is not None:
        try:
            table = table.set_index(pd.to_datetime(table[dated[0]], format="ISO8601")).drop(columns=dated)
        except ValueError as error:
            raise InputError(f"Write the dates in the column {dated[0]!r} as YYYY-MM-DD.") from error
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    if isinstance(table.index, pd.DatetimeIndex) and frequency is not None:
        days = clock.local_days(table.index.tz_localize(None), utc=str(table.index.tz) == "UTC")
        table = table.set_axis(period_starts(days, frequency))
        if table.index.has_duplicates:
            raise InputError("The future values have two rows for one period. Give one row a period.")
        table = table.reindex(times)
    return table.drop(columns=dated, errors="ignore").iloc[: len(times)]
