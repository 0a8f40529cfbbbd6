"""Series that are really parts of the time: the hours of a day, or the months of a year."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import numbers, stamps, words
from jaxbeta.data.parsing.table import Records
from jaxbeta.data.parsing.text import quoted, texts
from jaxbeta.errors import InputError


def check_daily(records: Records, reading: Reading) -> None:
    """Refuse several times of day in one day of one series, whether they run down the rows or across the columns."""
    table, cells = records.table, records.table.cells
    hours = [name for name in cells if re.fullmatch(r"(?i)\d\d?:\d\d.*|(?:h|he|hr|hour|hora) ?_?\d\d?|\d\d?h", name)]
    daily = records.units is not None and not reading.columns and _day_by_day(records)
    found = ""
    if len(hours) >= (3 if all(":" in name for name in hours) else 23) and not reading.columns:
        found = f"The columns {quoted(hours, 3)} are times of day"
    elif daily and not table.melted and _number_hours(name for name in cells if name.isdigit()):
        found = "The numbered columns seem to be hours"
    elif daily and (numbered := [name for name in cells if _holds_hours(name, records)]):
        found = f"The column {numbered[0]!r} seems to number hours"
    elif records.clocks is not None and records.times.has_duplicates and _day_by_day(records):
        rows = pd.DataFrame({"time": records.times.to_numpy(), "clock": records.clocks})
        for at, name in enumerate(cells):
            if (words.mentions_id(name) or numbers.has_words(cells[name])) and not stamps.are_clocks(cells[name]):
                rows[at] = texts(cells[name])
        again = (rows.drop(columns="clock").duplicated() & ~rows.duplicated()).to_numpy()
        if again.any():
            day = timeline.label(records.times, int(again.argmax()))
            found = f"{table.place(int(again.argmax())).capitalize()} has a second time of day on {day}"
    if found:
        raise InputError(
            f"{found}, but data finer than daily cannot be dated. Average them by day, or give a row for each time "
            f"and take the rows in order with {option('time', 'none')}."
        )


def _number_hours(labels: Iterable[str]) -> bool:
    return {label.lstrip("0") or "0" for label in labels} in [set(map(str, range(low, low + 24))) for low in (0, 1)]


def _holds_hours(name: str, records: Records) -> bool:
    if not records.times.has_duplicates or _names_series(name):
        return False
    distinct = records.table.cells[name].unique()
    return len(distinct) == 24 and _number_hours(texts(distinct))


def _names_series(name: str) -> bool:
    return words.mentions_id(name) or words.mentions_code(name) or words.mentions_subject(name)


def _day_by_day(records: Records) -> bool:
    """Hours beside monthly dates may well name series."""
    gaps = np.diff(np.unique(records.times.to_numpy("datetime64[D]"))).astype(int)
    return records.units is not None and records.units[0] == "day" and (not len(gaps) or gaps.min() < 7)


def check_names(records: Records, naming: Sequence[str]) -> None:
    """Refuse series that are really the months, quarters or seasons of a year."""
    if records.table.melted or (records.units is not None and records.units[0] != "year"):
        return
    months = [name for name in records.table.cells if name.isalpha() and stamps.is_part_of_year(name)]
    if len(months) > 4:
        raise InputError(
            f"The columns {quoted(months, 3)} are months, but their years cannot be read. Give a column of years, "
            "written as 2020 or 2019/20. If the months are series, choose them with --columns."
        )
    for name in naming if records.units is not None else ():
        labels = set(texts(records.table.cells[name]))
        numbered = labels in [{str(number + 1) for number in range(count)} for count in (12, 52, 53)]
        parts = len(labels) > 2 and all(stamps.is_part_of_year(one) or words.is_season_name(one) for one in labels)
        years = pd.Series(records.times).groupby(texts(records.table.cells[name])).nunique()
        steps = all(map(str.isdigit, labels)) and years.max() == 1 < records.times.nunique()
        called = words.is_season(name) or words.is_step(name) or words.unit_named(name)
        if not _names_series(name) and (numbered or parts or steps or called):
            raise InputError(
                f"The column {name!r} seems to divide the years, but cannot be read as their months, quarters or "
                "weeks. Head it month, quarter or week and number those, or name a column of steps with --time. "
                "If it names series, choose them with --columns."
            )
