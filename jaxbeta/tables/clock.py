"""Which day a moment stands for. East of Greenwich, a local midnight stored in UTC falls on the day before."""

import math
import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option
from jaxbeta.tables.options import Reading
from jaxbeta.tables.text import sample

RUN_ON = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)t?([0-2]\d)([0-5]\d)?(?:[0-5]\d)?(?:\.0)?(z?)")
"""A date and a time of day without separators, such as 2024010113."""
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[ t])(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
)
_EARLIEST_MIDNIGHT = 10
"""The hour in UTC at which a day begins in the easternmost zone."""


def parse(cell: str) -> tuple[float, float]:
    """The time of day in `cell` and its offset from UTC, in hours. Each is NaN if it is not written."""
    run_on = RUN_ON.fullmatch(cell.lower())
    match = _CLOCK.search(f"{run_on[2]}:{run_on[3] or '00'}{run_on[4]}" if run_on else cell.lower())
    if match is None:
        return math.nan, math.nan
    hour, minute, second, half, utc, sign, hours, minutes = match.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = float(f"{sign}1") * (int(hours) + int(minutes or 0) / 60) if sign else 0 if utc else math.nan
    return hour + int(minute) / 60 + float(second or 0) / 3600, offset


def are_clocks(column: pd.Series) -> bool:
    """Whether a column holds times of day without dates."""
    cells = list(sample(column.iloc[:5])) if column.dtype.kind != "f" else []
    return len(cells) > 0 and all(re.match(r"\d\d?[:h]\d\d", cell) for cell in cells)


def local_days(days: pd.DatetimeIndex, texts: np.ndarray, reading: Reading) -> pd.DatetimeIndex:
    """The day that each of `days` stands for, where its text has a time of day."""
    hours, offsets = np.array([parse(text) for text in texts]).reshape(-1, 2).T
    dated = ~days.isna()
    timed = dated & (hours > 0) & (hours < 24)
    if not timed.any():
        return days
    hours, shifts = np.where(timed, hours, 0), np.zeros(len(days), int)
    if reading.timezone is not None:
        seconds = np.round(3600 * (hours - np.nan_to_num(offsets)))
        moments = (days + pd.to_timedelta(seconds, unit="s").as_unit("s")).tz_localize("UTC")
        shifts[timed] = (moments.tz_convert(reading.timezone).tz_localize(None) - days).days[timed]
    elif reading.first.get("midnights") or _are_midnights(days[dated], hours[dated], (offsets[timed] == 0).all()):
        shifts[hours >= _EARLIEST_MIDNIGHT], reading.habits["midnights"] = 1, True
    local, at = days + shifts.astype("timedelta64[D]"), np.argmax(shifts != 0 if shifts.any() else timed)
    reading.note(f"Read times such as {texts[at]} as the day {local[at]:%Y-%m-%d}; --timezone changes that.")
    return local


def _are_midnights(days: pd.DatetimeIndex, hours: np.ndarray, utc: bool) -> bool:
    """Whether these `hours` on these `days` are all midnight somewhere east."""
    late, clocks = hours >= _EARLIEST_MIDNIGHT, np.unique(hours)
    if not late.any() or (hours % 0.25).any():
        return False
    summer_time = len(clocks) == 2 and clocks[1] - clocks[0] in (1, 23)
    marked = utc and list(clocks) != [12]  # Noon is also a common stamp for a whole day.
    if ((days + late.astype("timedelta64[D]")).day == 1).all():
        if len(clocks) == 1 and not marked and days.nunique() > 1:
            raise InputError(
                f"The hour {clocks[0]:g} of {days[0]:%Y-%m-%d} may end a month, or begin the next in another zone. "
                f"Give {option('timezone', 'UTC')} to keep the dates, or the data's zone, such as Europe/Berlin."
            )
        return marked or summer_time
    # A market's close, from Monday to Friday, is no midnight.
    working_days = days.nunique() >= 5 and days.day_of_week.max() == 4 and days.day_of_week.min() == 0
    midnights = (marked and len(clocks) == 1) or (summer_time and (utc or clocks[1] >= 22))
    return midnights and hours[late].min() > _EARLIEST_MIDNIGHT and not working_days
