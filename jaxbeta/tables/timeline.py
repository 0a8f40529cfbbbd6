"""Regular grids of times: finding the one that times lie on, and continuing it."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxbeta.errors import InputError, option, unknown
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import Records

_UNITS = ("day", "week", "month", "quarter", "half", "year")
WORDS = dict(zip(_UNITS, ("daily", "weekly", "monthly", "quarterly", "half-yearly", "yearly"), strict=True))
MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
UNIT_OF_WORD = {word: unit for unit, word in WORDS.items()}
_OFFSET_OF_UNIT = dict(zip(_UNITS, ("D", "W", "MS", "QS", "6MS", "YS"), strict=True))
_UNIT_OF_CODE = {"D": "day", "B": "day", "W": "week", "MS": "month", "QS": "quarter", "YS": "year"}
_STEPS_IN_CYCLE = {"D": 7, "B": 5, "W": 52.18, "MS": 12, "QS": 4}
_LONGEST_PAUSE = 12  # A gap before later data that is longer than this, and than the data, is a mistyped date.
_LEAST_COVERAGE = 0.2


def unit_of(frequency: str | None) -> str | None:
    """The unit of a frequency given as a word, or as `Rates.frequency` writes it."""
    if frequency is None or frequency.lower() in UNIT_OF_WORD:
        return frequency and UNIT_OF_WORD[frequency.lower()]
    try:
        step = to_offset(frequency) if frequency.isupper() else None
    except ValueError:
        step = None
    if _code(step) not in _UNIT_OF_CODE:
        raise unknown("frequency", frequency, WORDS.values())
    return "half" if step == offsets.MonthBegin(6) else _UNIT_OF_CODE[_code(step)]


def _code(step: Any) -> str:
    return step.rule_code.partition("-")[0] if step is not None and step.n > 0 else ""


def declared(times: pd.Index | pd.Series) -> str | None:
    """The frequency that times carry, where it tells the first days of their periods."""
    if isinstance(times.dtype, pd.PeriodDtype) and isinstance(times.dtype.freq, offsets.QuarterEnd):
        return every(3, times.dtype.freq.startingMonth + 1) if times.dtype.freq.n == 1 else None
    is_dated = isinstance(times, pd.DatetimeIndex) and times.is_normalized
    return times.freqstr if is_dated and _code(times.freq) in _UNIT_OF_CODE else None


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
    usual = "Monday to Friday" if frequency == "B" else WORDS[unit]
    return usual if count == 1 or unit == "half" else f"every {count} {unit}s"


def period(frequency: str | None) -> float | None:
    """The steps in a year, or in a week for daily data. None if there are fewer than two."""
    step = to_offset(frequency or "YS")
    steps = _STEPS_IN_CYCLE.get(_code(step), 0) / step.n
    return None if steps < 2 else int(steps) if steps.is_integer() else steps


def label(index: pd.Index, position: int) -> str:
    """One time, as a message shows it."""
    return index[[position]].astype(str)[0]


def regular(start: str | pd.Timestamp, length: int, frequency: str | None) -> pd.Index:
    """`length` periods from `start`, or positions if there is no frequency."""
    if frequency is None:
        return pd.RangeIndex(length, name="time")
    unit = str(unit_of(frequency))
    step = _OFFSET_OF_UNIT[unit] if frequency.lower() in UNIT_OF_WORD else frequency
    try:
        return pd.date_range(start, periods=length, freq=step, name="time", unit="us")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"Cannot lay out {length} periods from {start!r}. Give a start such as 2000-01-01.") from error


def continued(index: pd.Index, length: int, frequency: str | None) -> pd.Index:
    """The first `length` labels of `index`, continued by its frequency, its median step, or +1, +2, …"""
    if (more := length - len(index)) <= 0:
        return index[:length]
    if frequency is not None:
        return regular(index[0], length, frequency).rename(index.name)
    if not pd.api.types.is_numeric_dtype(index):
        return index.append(pd.Index([f"+{ahead + 1}" for ahead in range(more)], name=index.name))
    step = (np.median(np.diff(index)) if len(index) > 1 else 0) or 1
    step = round(step) or 1 if pd.api.types.is_integer_dtype(index) else step
    return index.append(pd.Index(np.round(index[-1] + step * np.arange(1, more + 1), 12), name=index.name))


def period_starts(dates: pd.DatetimeIndex, frequency: str | None, origin: Any = None) -> pd.DatetimeIndex:
    """Each date moved to the first day of its period, on the grid through `origin`. Days and weeks stay."""
    if frequency is None or (unit := _UNIT_OF_CODE[_code(step := to_offset(frequency))]) not in MONTHS_IN:
        return dates
    first = np.datetime64(step.base.rollback(dates.min().normalize()) if origin is None else origin, "M")
    months = dates.to_numpy("datetime64[M]")
    return pd.DatetimeIndex(months - (months - first) % np.timedelta64(step.n * MONTHS_IN[unit], "M")).as_unit("us")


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


def one_unit(units: np.ndarray, reading: Reading) -> np.ndarray:
    """Which rows to keep, where a column may hold years and then quarters."""
    present, wanted = list(pd.unique(units)), unit_of(reading.frequency)
    if len(present) > 1 and wanted not in present:
        counts = " and ".join(f"{(units == unit).sum()} {WORDS[unit]}" for unit in present)
        choices = " or ".join(option("frequency", WORDS[unit]) for unit in present)
        raise InputError(f"The dates mix frequencies, with {counts} rows. Choose one with {choices}.")
    return units == (wanted if len(present) > 1 else present[0])


def coverage(days: pd.DatetimeIndex) -> float:
    """The share of their most likely grid that these dates fill."""
    days = days.unique().sort_values()
    starts, frequency = _snap(days, _likely_unit(days), chosen=False)
    return len(days) / len(pd.date_range(starts[0], starts[-1], freq=frequency))


def grid(records: Records, reading: Reading, *, shared: bool) -> tuple[pd.Index, np.ndarray]:
    """The times of a panel, and each row's position among them. Series `shared` a time in a long table."""
    times, steps = records.times, pd.RangeIndex(0)
    if records.counted and (shared or times.is_unique):
        steps = pd.RangeIndex(times.min(), times.max() + 1, max(np.gcd.reduce(times - times.min()), 1))
    if records.units is not None:
        index, positions = _place(times, records.units[0], reading)
    elif 0 < len(steps) <= 2 * times.nunique():
        index, positions = steps, steps.get_indexer(times)
    elif shared:
        positions, index = pd.factorize(times, sort=pd.api.types.is_numeric_dtype(times))
    else:
        index, positions = times, np.arange(len(times))
    if len(absent := index.delete(positions).astype(str)):
        reading.note(f"No row for {len(absent)} of the {len(index)} periods, first {absent[0]}; they are gaps.")
    return index.rename("time"), positions


def _place(days: pd.DatetimeIndex, written: str, reading: Reading) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The grid, and the position on it of each of `days`, whose periods were `written` as this unit."""
    codes, distinct = pd.factorize(days, sort=True)
    given = unit_of(reading.frequency)
    unit = given or (_likely_unit(distinct) if written == "day" else written)
    if list(WORDS).index(unit) < list(WORDS).index(written):
        raise InputError(f"The dates are {WORDS[written]}, so they cannot be {WORDS[unit]}. Check the --frequency.")
    if (frequency := reading.frequency) and frequency.lower() not in UNIT_OF_WORD:
        starts = period_starts(distinct, frequency, reading.first.get("origin"))
    else:
        starts, frequency = _snap(distinct, unit, chosen=given is not None)
    grid = pd.date_range(starts[0], starts[-1], freq=frequency, name="time", unit="us")
    positions = grid.get_indexer(starts)
    if (positions < 0).any():
        raise InputError(f"{distinct[positions < 0][0]:%Y-%m-%d} is not on a grid of frequency {frequency}.")
    if starts.has_duplicates:
        first, second = distinct[starts.duplicated(keep=False)][:2].date
        raise InputError(f"{first} and {second} fall in one {unit}. Give a finer --frequency, or average them.")
    if given is None and len(distinct) < _LEAST_COVERAGE * len(grid):
        before, after = distinct[np.diff(positions).argmax() :][:2].date
        remedy = f"Correct them, accept the gaps with {option('frequency', WORDS[unit])}, or {IN_ORDER}"
        raise InputError(f"The dates are not evenly spaced, with none between {before} and {after}. {remedy}.")
    for old, new in list(zip(distinct[starts != distinct].date, starts[starts != distinct].date, strict=True))[:1]:
        reading.note(f"Took the dates as {describe(frequency)}: {old} is the period from {new}.")
    return grid, positions[codes]


def thinned(grid: pd.DatetimeIndex, observed: np.ndarray, reading: Reading) -> tuple[int, str]:
    """Every how many rows to keep, and their frequency: quarterly or yearly values may come on a monthly grid."""
    rows = np.flatnonzero(observed)
    step = int(np.gcd.reduce(np.diff(rows))) if len(rows) >= 8 else 1
    if grid.freqstr != "MS" or reading.frequency or step not in (3, 6, 12):
        return 1, grid.freqstr
    frequency = every(step, grid[rows[0]].month)
    reading.note(f"Took the data as {describe(frequency)}, by their empty months; --frequency monthly keeps those.")
    return step, frequency


def _likely_unit(days: pd.DatetimeIndex) -> str:
    if len(days) == 1:
        return "month" if days[0].day == 1 else "day"
    gaps = np.diff(days.to_numpy("datetime64[D]")).astype(int)
    one_a_month = not (12 * days.year + days.month).has_duplicates and gaps.min() > 20
    by_weeks = gaps.min() == gaps.max() and gaps[0] % 7 == 0 and days.day.nunique() > 1 and not days.is_month_end.all()
    if one_a_month and not by_weeks:
        return "month"
    # A holiday may move a weekly date by a day or two.
    return "week" if (gaps % 7 == 0).mean() > 0.7 and gaps.min() >= 4 else "day"


def _snap(days: pd.DatetimeIndex, unit: str, *, chosen: bool) -> tuple[pd.DatetimeIndex, str]:
    """The start of each day's period, and the frequency. Unless the unit was `chosen`, a step may be several."""
    if unit == "day":
        step = 1 if chosen else _common_step(days.to_numpy("datetime64[D]").astype(int))
        weekdays_only = not chosen and step == 1 and len(days) >= 10 and (days.day_of_week < 5).all()
        return days, "B" if weekdays_only else f"{step}D"
    if unit == "week":
        weekday = int(np.bincount(days.day_of_week).argmax())
        starts = days + pd.to_timedelta((weekday - days.day_of_week + 3) % 7 - 3, unit="D")
        step = 1 if chosen else _common_step((starts - starts[0]).days.to_numpy() // 7)
        return starts, offsets.Week(step, weekday=weekday).freqstr
    months, step = days.to_numpy("datetime64[M]").astype(int), MONTHS_IN[unit]
    if not chosen:
        common = int(np.gcd.reduce(np.diff(months)))
        step = max(step, common if common in (3, 6, 12) and len(days) > 2 else _common_step(months))
    in_phase = len(set(months % step)) == 1
    if in_phase and step in (3, 6, 12) and (days.days_in_month - days.day < 4).all():  # Periods dated by their ends.
        months = months - step + 1
    elif not in_phase or (months[0] % step == step - 1 and (step == 3 or (step in (6, 12) and days[0].day > 20))):
        months = months - months % step  # A quarter that is dated in March, June and so on is the calendar's.
    starts = pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[us]"))
    return starts, every(step, starts[0].month)


def _common_step(positions: np.ndarray) -> int:
    return max(int(np.gcd.reduce(np.diff(positions))), 1) if len(positions) > 3 else 1
