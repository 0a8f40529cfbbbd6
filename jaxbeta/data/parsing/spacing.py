"""The regular grid that dates lie on."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.timeline import MONTHS_IN, WORDS, describe, unit_of
from jaxbeta.errors import InputError

_LEAST_COVERAGE = 0.2


def one_unit(units: np.ndarray, reading: Reading) -> np.ndarray:
    """Which rows to keep, where a column may hold years and then quarters."""
    present, wanted = list(pd.unique(units)), unit_of(reading.frequency)
    if len(present) == 1:
        return np.ones(len(units), bool)
    if wanted not in present:
        counts = " and ".join(f"{(units == unit).sum()} {WORDS[unit]}" for unit in present)
        choices = " or ".join(option("frequency", WORDS[unit]) for unit in present)
        raise InputError(f"The dates mix frequencies, with {counts} rows. Choose one with {choices}.")
    return units == wanted


def coverage(days: pd.DatetimeIndex) -> float:
    """The share of their most likely grid that these dates fill."""
    days = days.unique().sort_values()
    starts, frequency = _snap(days, _likely_unit(days), chosen=False)
    return len(days) / len(pd.date_range(starts[0], starts[-1], freq=frequency))


def place(days: pd.DatetimeIndex, written: str, reading: Reading) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The grid, and the position on it of each of `days`, whose periods were `written` as this unit."""
    codes, distinct = pd.factorize(days, sort=True)
    given = unit_of(reading.frequency)
    unit = given or (_likely_unit(distinct) if written == "day" else written)
    if list(WORDS).index(unit) < list(WORDS).index(written):
        raise InputError(f"The dates are {WORDS[written]}, so they cannot be {WORDS[unit]}. Leave --frequency out.")
    if reading.frequency and not timeline.is_word(reading.frequency):
        starts, frequency = timeline.period_starts(distinct, reading.frequency), reading.frequency
    else:
        starts, frequency = _snap(distinct, unit, chosen=given is not None)
    grid = pd.date_range(starts[0], starts[-1], freq=frequency, name="time", unit="us")
    positions = grid.get_indexer(starts)
    if (positions < 0).any():
        raise InputError(f"{distinct[positions < 0][0]:%Y-%m-%d} is not on a grid of frequency {frequency}.")
    if starts.has_duplicates:
        first, second = distinct[starts.duplicated(keep=False)][:2]
        raise InputError(
            f"{first:%Y-%m-%d} and {second:%Y-%m-%d} fall in one {unit}. "
            "Give a finer --frequency, or average the data first."
        )
    if given is None and len(distinct) < _LEAST_COVERAGE * len(grid):
        widest = int(np.diff(positions).argmax())
        raise InputError(
            f"The dates are not evenly spaced: {len(distinct)} of them span {len(grid):,} {describe(frequency)} "
            f"periods, with none between {distinct[widest]:%Y-%m-%d} and {distinct[widest + 1]:%Y-%m-%d}. Correct "
            f"them, accept the gaps with {option('frequency', WORDS[unit])}, "
            f"or take the rows in order with {option('time', 'none')}."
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
    reading.note(
        f"Only one month in {step} has a value, so the data are {describe(frequency)}; --frequency monthly keeps all."
    )
    return step, frequency


def _likely_unit(days: pd.DatetimeIndex) -> str:
    if len(days) == 1:
        return "month" if days[0].day == 1 or days[0].is_month_end else "day"
    gaps = np.diff(days.to_numpy("datetime64[D]")).astype(int)
    one_a_month = not (12 * days.year + days.month).has_duplicates and gaps.min() > 20
    if one_a_month and (
        days.day.nunique() == 1 or days.is_month_end.all() or (gaps % 7).any() or gaps.min() < gaps.max()
    ):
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
