"""The columns that tell the series of a long table apart."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import numbers, stamps, words
from jaxbeta.data.parsing.table import Records
from jaxbeta.data.parsing.text import each, quoted, texts
from jaxbeta.errors import InputError

_REMARKS = (
    words.mentions_flag,
    words.mentions_method,
    words.mentions_publication,
    words.mentions_time,
    words.is_season,
)
"""The names of columns that may change along one series."""


def labels_of(cells: pd.DataFrame) -> pd.DataFrame:
    """Cells as labels. Those of a column that differ only in letter case or width take its first spelling."""

    def spelled(column: pd.Series) -> np.ndarray:
        first: dict[str, str] = {}
        return each(
            lambda label: first.setdefault(unicodedata.normalize("NFKC", label).casefold(), label), texts(column)
        )

    return pd.DataFrame({name: spelled(cells[name]) for name in cells}, index=range(len(cells)), dtype=object)


def identifiers(records: Records, candidates: Sequence[str]) -> list[str]:
    """The columns that name series even where no two of these share a time.

    Such a column is called an id, or has its labels in blocks of rows and is called a place or stands before the times.
    """
    found = []
    for name in candidates:
        column, called = records.table.cells[name], words.is_identifier(name)
        likely = words.mentions_id(name) or words.mentions_subject(name) or name in records.leading
        if not (called or likely) or any(remark(name) for remark in _REMARKS):
            continue
        labels = labels_of(column.to_frame())[name].to_numpy()
        count, values = len(set(labels)), numbers.values(labels)
        if np.isfinite(values).any() and not (called or words.mentions_id(name)):
            continue
        in_blocks = (labels[1:] != labels[:-1]).sum() == count - 1
        if (
            1 < count <= len(labels) / 2
            and all(labels)
            and not numbers.has_fraction(values).any()
            and (called or in_blocks)
        ):
            found.append(name)
    return found


def naming_columns(records: Records, candidates: Sequence[str], reading: Reading) -> list[str] | None:
    """The fewest of `candidates` that leave one row for each series and time, or None if all of them do not."""
    labels = labels_of(records.table.cells[list(candidates)])
    codes = {name: pd.factorize(labels[name])[0] for name in labels}
    time = pd.factorize(records.times)[0]
    counts = {name: int(column.max()) + 1 for name, column in codes.items()}
    keys = [name for name in labels if counts[name] > 1]
    if not records.table.melted:
        # A column of remarks or row numbers would make a series of each row that it marks.
        limit = len(labels) / 2 if time.max() else len(labels)
        keys = [name for name in keys if counts[name] <= limit and (labels[name] != "").all()]
        keys = [name for name in keys if not words.mentions_flag(name)] if len(keys) > 1 else keys

    def groups(columns: list[np.ndarray]) -> int:
        joint = np.zeros(len(labels), int)
        for column in columns:
            joint = pd.factorize(joint * (column.max() + 1) + column)[0]
        return int(joint.max()) + 1

    def suffice(names: list[str]) -> bool:
        return groups([time, *(codes[name] for name in names)]) == len(labels)

    def dispensability(name: str) -> tuple[int, bool, int]:
        """Identifiers of whole series go first, then codes that have a label beside them."""
        is_code = words.mentions_code(name) or all(label == label.upper() for label in labels[name].iloc[:50])
        return counts[name], is_code, keys.index(name)

    if not suffice(keys):
        return None
    for name in sorted(keys, key=dispensability, reverse=True):
        fewer = [other for other in keys if other != name]
        if suffice(fewer):
            joins = groups([codes[other] for other in fewer]) < groups([codes[other] for other in keys])
            if joins and (records.table.melted or not fewer or words.is_identifier(name)):
                continue
            if joins:
                reading.note(f"The column {name!r} changes within a series, and was ignored; --where selects by it.")
            keys = fewer
    return keys


def repeated(records: Records, candidates: Sequence[str]) -> InputError:
    """The error for a time that comes twice in one series."""
    labels = labels_of(records.table.cells[list(candidates)])
    labels = labels.loc[:, (labels.nunique() <= len(labels) / 2) & (labels != "").all()]
    rows = labels.set_axis(range(labels.shape[1]), axis=1).assign(time=records.times.to_numpy())
    rows = rows if rows.duplicated().any() else rows[["time"]]
    second = int(rows.duplicated().to_numpy().argmax())
    first = int((rows == rows.iloc[second]).all(axis=1).to_numpy().argmax())
    of = f" for {quoted(labels.iloc[second])}" if rows.shape[1] > 1 else ""
    return InputError(
        f"The time {timeline.label(records.times, second)} comes twice{of}, in {records.table.place(first)} and "
        f"{records.table.place(second)}. Keep one row for each series and period, none finer than daily; or add "
        f"a column that names the series; or take the rows in order with {option('time', 'none')}."
    )


def check_daily(records: Records, reading: Reading) -> None:
    """Refuse several times of day in one day of one series, whether they run down the rows or across the columns."""
    table, cells = records.table, records.table.cells
    hours = [name for name in cells if re.fullmatch(r"(?i)\d\d?:\d\d.*|(?:h|he|hr|hour|hora) ?_?\d\d?|\d\d?h", name)]
    found = ""
    if len(hours) >= (3 if all(":" in name for name in hours) else 23) and not reading.columns:
        found = f"The columns {quoted(hours, 3)} are times of day"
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
        known = words.mentions_id(name) or words.mentions_code(name) or words.mentions_subject(name)
        parts = len(labels) > 2 and all(map(stamps.is_part_of_year, labels))
        if not known and (numbered or parts or words.is_season(name) or words.unit_named(name)):
            raise InputError(
                f"The column {name!r} seems to divide the years, but cannot be read as their months, quarters or "
                "weeks. Head it month, quarter or week and number those, or name a column of steps with --time. "
                "If it names series, choose them with --columns."
            )
