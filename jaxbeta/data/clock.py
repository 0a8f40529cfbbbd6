"""Which day a moment stands for. East of Greenwich, a local midnight stored in UTC falls on the day before."""

import numpy as np
import pandas as pd

from jaxbeta.data.options import option
from jaxbeta.errors import InputError

_EARLIEST_MIDNIGHT = 10
"""The hour in UTC at which a day begins in the easternmost zone."""


def local_days(moments: pd.DatetimeIndex, *, utc: bool) -> pd.DatetimeIndex:
    """The day of each of `moments`, which have no zone: the next one, if they are all midnight somewhere east."""
    days = moments.normalize()
    hours = np.asarray((moments - days) / pd.Timedelta(hours=1))
    late = hours >= _EARLIEST_MIDNIGHT
    if not late.any() or (hours % 0.25).any():
        return days
    following = days + pd.to_timedelta(late.astype(int), unit="D")
    clocks = np.unique(hours)
    summer_time = len(clocks) == 2 and clocks[1] - clocks[0] in (1, 23)
    marked = utc and list(clocks) != [12]  # Noon is also a common stamp for a whole day.
    if (following.day == 1).all():
        if len(clocks) == 1 and not marked and days.nunique() > 1:
            raise InputError(
                f"Times such as {moments[0]:%Y-%m-%d %H:%M} may end a month, or begin the next in another time zone. "
                f"Give {option('timezone', 'UTC')} to keep their dates, or the data's zone, such as Europe/Berlin."
            )
        return following if marked or summer_time else days
    # A market's close, from Monday to Friday, is no midnight.
    working_days = days.nunique() >= 5 and days.day_of_week.max() == 4 and days.day_of_week.min() == 0
    midnights = (marked and len(clocks) == 1) or (summer_time and (utc or clocks[1] >= 22))
    return following if midnights and hours[late].min() > _EARLIEST_MIDNIGHT and not working_days else days
