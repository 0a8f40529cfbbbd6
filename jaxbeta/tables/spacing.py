"""The regular grid that dates lie on."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from jaxbeta.errors import InputError, option
from jaxbeta.tables import timeline
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import Records
from jaxbeta.tables.timeline import MONTHS_IN, WORDS, describe, unit_of

_LEAST_COVERAGE = 0.2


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
    if records.units is not None:
        return _place(records.times, records.units[0], reading)
    if records.counted and (shared or records.times.is_unique):
        steps = records.times.unique()
        index = pd.RangeIndex(steps.min(), steps.max() + 1, max(np.gcd.reduce(steps - steps.min()), 1), name="time")
        if len(index) <= 2 * len(steps):
            if len(index) > len(steps):
                reading.note(f"No row for {len(index) - len(steps)} of the {len(index)} steps; they are gaps.")
            return index, index.get_indexer(records.times)
    if not shared:
        return records.times, np.arange(len(records.times))
    positions, index = pd.factorize(records.times, sort=pd.api.types.is_numeric_dtype(records.times))
    return index.rename("time"), positions


def _place(days: pd.DatetimeIndex, written: str, reading: Reading) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The grid, and the position on it of each of `days`, whose periods were `written` as this unit."""
    codes, distinct = pd.factorize(days, sort=True)
    given = unit_of(reading.frequency)
    unit = given or (_likely_unit(distinct) if written == "day" else written)
    if list(WORDS).index(unit) < list(WORDS).index(written):
        raise InputError(f"The dates are {WORDS[written]}, so they cannot be {WORDS[unit]}. Check the --frequency.")
    if reading.frequency and not timeline.is_word(reading.frequency):
        frequency = reading.frequency
        starts = timeline.period_starts(distinct, frequency, reading.first.get("origin"))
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
        before, after = distinct[np.diff(positions).argmax() :][:2]
        raise InputError(
            f"The dates are not evenly spaced, with none between {before:%Y-%m-%d} and {after:%Y-%m-%d}. "
            f"Correct them, accept the gaps with {option('frequency', WORDS[unit])}, or {IN_ORDER}."
        )
    if (moved := np.flatnonzero(starts != distinct)).size:
        old, new = distinct[moved[0]], starts[moved[0]]
        reading.note(f"Took the dates as {describe(frequency)}: {old:%Y-%m-%d} is the period from {new:%Y-%m-%d}.")
    if absent := len(grid) - len(distinct):
        first = grid.difference(starts)[0]
        reading.note(f"No row for {absent} of the {len(grid)} periods, first {first:%Y-%m-%d}; they are gaps.")
    return grid, positions[codes]


def thinned(grid: pd.DatetimeIndex, observed: np.ndarray, reading: Reading) -> tuple[int, str]:
    """Every how many rows to keep, and their frequency: quarterly or yearly values may come on a monthly grid."""
    rows = np.flatnonzero(observed)
    step = int(np.gcd.reduce(np.diff(rows))) if len(rows) >= 8 else 1
    if grid.freqstr != "MS" or reading.frequency or step not in (3, 6, 12):
        return 1, grid.freqstr
    frequency = timeline.every(step, grid[rows[0]].month)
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
    months = days.to_numpy("datetime64[M]").astype(int)
    step = MONTHS_IN[unit]
    if not chosen:
        common = int(np.gcd.reduce(np.diff(months)))
        step = max(step, common if common in (3, 6, 12) and len(days) > 2 else _common_step(months))
    in_phase = len(set(months % step)) == 1
    if in_phase and step in (3, 6, 12) and (days.days_in_month - days.day < 4).all():  # Periods dated by their ends.
        months = months - step + 1
    elif not in_phase or (months[0] % step == step - 1 and (step == 3 or (step in (6, 12) and days[0].day > 20))):
        months = months - months % step  # A quarter that is dated in March, June and so on is the calendar's.
    starts = pd.DatetimeIndex(months.astype("datetime64[M]").astype("datetime64[us]"))
    return starts, timeline.every(step, starts[0].month)


def _common_step(positions: np.ndarray) -> int:
    return max(int(np.gcd.reduce(np.diff(positions))), 1) if len(positions) > 3 else 1
