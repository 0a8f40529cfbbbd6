"""Series that are really parts of the time: the hours of a day, or the months of a year."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, quoted
from jaxbeta.tables import keys, stamps, timeline, words
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import Records
from jaxbeta.tables.text import texts


def check_daily(records: Records, reading: Reading) -> None:
    """Refuse several times of day in one day of one series, whether they run down the rows or across the columns."""
    table, cells, found = records.table, records.table.cells, []
    gaps = np.diff(np.unique(records.times.to_numpy("datetime64[D]"))).astype(int)
    daily = records.units is not None and records.units[0] == "day" and min(gaps, default=1) < 7
    hours = [name for name in cells if re.fullmatch(r"(?i)\d\d?:\d\d.*|(?:h|he|hr|hour|hora) ?_?\d\d?|\d\d?h", name)]
    named = len(hours) >= (3 if all(":" in name for name in hours) else 23)
    if not reading.columns and (named or (daily and _are_numbered(filter(str.isdigit, cells), [24], (0, 1)))):
        found.append("The columns seem to be hours")
    if daily and records.times.has_duplicates:
        free = [name for name in cells if not reading.columns and not words.names_series(name)]
        found += [f"{name!r} seems to number hours" for name in free if _are_numbered(texts(cells[name]), [24], (0, 1))]
    if daily and records.times.has_duplicates and records.clocks is not None:
        labels = pd.DataFrame({"series": keys.groups(cells), "clock": records.clocks})
        for row in np.flatnonzero(keys.repeats(records, labels[["series"]]) & ~keys.repeats(records, labels))[:1]:
            found.append(f"{table.place(row).capitalize()} has a second time on {timeline.label(records.times, row)}")
    if found:
        raise InputError(f"{found[0]}, but data finer than daily cannot be dated. Average them by day, or {IN_ORDER}.")


def check_names(records: Records, naming: Sequence[str]) -> None:
    """Refuse series that are really the months, quarters or seasons of a year."""
    if records.table.melted or (records.units is not None and records.units[0] != "year"):
        return
    if len(months := [name for name in records.table.cells if name.isalpha() and stamps.is_part_of_year(name)]) > 4:
        raise InputError(
            f"The columns {quoted(months, 3)} are months, but their years cannot be read. Give a column of years, "
            "written as 2020 or 2019/20. If the months are series, choose them with --columns."
        )
    for name in (name for name in naming if records.units is not None and not words.names_series(name)):
        labels = set(cells := texts(records.table.cells[name]))
        parts = len(labels) > 2 and all(stamps.is_part_of_year(one) or words.is_season_name(one) for one in labels)
        years = pd.Series(records.times).groupby(cells).nunique()
        steps = all(map(str.isdigit, labels)) and years.max() == 1 < records.times.nunique()
        called = words.is_season(name) or words.is_step(name) or words.unit_named(name)
        if parts or steps or called or _are_numbered(labels, [12, 52, 53], [1]):
            raise InputError(
                f"The column {name!r} seems to divide the years. Head it month, quarter or week and number those, or "
                "name a column of steps with --time. If it names series, choose them with --columns."
            )


def _are_numbered(labels: Iterable[str], counts: Sequence[int], starts: Sequence[int]) -> bool:
    found = {label.lstrip("0") or "0" for label in set(labels)}
    return found in [set(map(str, range(start, start + count))) for start in starts for count in counts]
