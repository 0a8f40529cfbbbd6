"""Tables whose time runs across the columns, turned into a row for each cell."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted, quoted
from jaxbeta.tables import numbers, stamps, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import Sheet, Table, distinct
from jaxbeta.tables.text import filled, texts


def find_dates_row(top: np.ndarray, is_date: np.ndarray, is_number: np.ndarray, reading: Reading) -> int | None:
    """The row of dates above the numbers, unless dates also run down a column to their left."""
    for row in np.flatnonzero(is_date.any(axis=1)):
        columns = np.flatnonzero(is_date[row])
        if not is_number[row + 1 :, columns].any() or not _is_row_of_dates(top[row, columns[0] :], reading):
            continue
        rows = is_number[row + 1 :].any(axis=1)
        for column in range(columns[0] + 1):
            down = top[row + 1 :, column][rows & is_date[row + 1 :, column]]
            several = len(set(down)) > 1 or (row and is_date[row - 1 : row + 1, column].all())
            if len(down) > 0.6 * rows.sum() and several and not words.mentions_publication(top[row, column]):
                return None
        return int(row)
    return None


def from_sheet(sheet: Sheet, row: int, title: str, reading: Reading) -> Table:
    """The long table under the dates in `row`."""
    heads, under = texts(sheet.cells[row : row + 2])
    start = int(stamps.are_dates(heads).argmax())
    first = row + 1 + int(numbers.are_numbers(sheet.cells[row + 1 : row + 400, start:]).any(axis=1).argmax())
    dates, beside = list(heads[start:]), list(range(row + 1, first))
    names = [low if beside and words.is_time(head) else head for head, low in zip(heads[:start], under, strict=False)]
    if beside and "text" in numbers.kinds(under[start:]):
        # More rows of header: the months of each year, or the groups of each date.
        title += "\n" + " ".join(dict.fromkeys(under[start:]))
        if sum(map(stamps.is_part_of_year, under[start:])) >= 2:
            dates = [f"{year} {part}" if part else "" for year, part in zip(filled(dates), under[start:], strict=True)]
            beside.pop(0)
        elif len(set(under[start:]) - {""}) > 1:
            dates = filled(dates)
    groups = _groups(dates, texts(sheet.cells[[*beside, *range(row - 1, -1, -1)], start:]))
    names = distinct(name or f"label {column + 1}" for column, name in enumerate(names))
    labels = pd.DataFrame(sheet.cells[row + 1 :, :start], sheet.lines[row + 1 :], names, object)
    return _melt(Table(labels, sheet.row_word, True, title), sheet.cells[row + 1 :, start:], dates, groups, reading)


def _groups(dates: list[str], rows: np.ndarray) -> list[str]:
    """What tells repeated dates apart: the labels in as many `rows` of the header as it takes, the nearest first."""
    groups = [""] * len(dates)
    for row in rows:
        more = ["/".join(filter(None, pair)) for pair in zip(filled(row), groups, strict=True)]
        before, after = ({pair for pair in zip(dates, labels, strict=True) if pair[0]} for labels in (groups, more))
        # A label that does not stand over the first of its columns leaves open where they begin.
        if row[0] and len(after) > len(before):
            groups = more
    return groups


def lengthen(table: Table, reading: Reading) -> Table:
    """`table` with a row for each cell, if its columns are dates or the months or quarters of a year."""
    names = list(table.cells)
    if table.melted or reading.time == "none":
        return table
    start = next((at for at, name in enumerate(names) if stamps.parse(name)), len(names))
    if reading.time is None and _is_row_of_dates(names[start:], reading):
        labels, values = table.cells.iloc[:, :start], table.cells.iloc[:, start:].to_numpy()
        if not any(words.is_time(name) or stamps.mostly(labels[name]) for name in labels):
            return _melt(table.having(labels), values, names[start:], [], reading)
    parts = {name: name for name in names if stamps.is_part_of_year(name)}
    if not parts and {str(month) for month in range(1, 13)} == {name.lstrip("0") for name in names if name.isdigit()}:
        parts = {name: f"M{name}" for name in names if name.isdigit()}
    if not parts and set(stamps.ROMAN) <= set(names) and "V" not in names:
        parts = {name: f"Q{stamps.ROMAN[name]}" for name in names if name in stamps.ROMAN}
    years = (name for name in names if stamps.mostly(table.cells[name], stamps.is_year))
    year = next(years, None) if len(parts) > 1 else None
    return table if year is None else _years_by_months(table, year, parts, reading)


def _years_by_months(table: Table, years: str, suffixes: dict[str, str], reading: Reading) -> Table:
    """The long table of the column `years` and of the columns whose `suffixes` complete its dates."""
    found = pd.DataFrame([stamps.parse(f"2000 {suffix}") for suffix in suffixes.values()], index=list(suffixes))
    parts = list(found.index[found["kind"] == found["kind"].mode()[0]])
    # AGO and MAR are also Angola and Morocco, but months come in a run.
    steps = np.diff(np.sort(found["number"][parts]))
    if set(steps) not in ({1}, {3}) and not (len(parts) > 2 and set(np.diff(found["number"][parts]) % 12) == {1}):
        return table
    others = [name for name in table.cells if name not in (years, *parts)]
    summaries = [name for name in others if name in suffixes or words.mentions_total(name)]
    reading.note("Read a table of years by their parts" + (f", without {quoted(summaries)}." if summaries else "."))
    labels = dataclasses.replace(table, cells=table.cells.drop(columns=parts + summaries), headings={"time": (years,)})
    long = labels.melt(table.cells[parts].to_numpy(), _part=[f" {suffixes[part]}" for part in parts])
    return long.having(long.cells.assign(time=texts(long.cells.pop(years)) + texts(long.cells.pop("_part"))))


def _is_row_of_dates(heads: Sequence[str] | np.ndarray, reading: Reading) -> bool:
    """Whether these cells are mostly dates, of which bare numbers must be in order to count."""
    written = [head for head in heads if head]
    found = {head: stamp.year for head in written if (stamp := stamps.parse(head))}
    if len(found) < 2:  # A later table may add a single period.
        return bool(found) and len(written) == 1 and reading.first.get("across", False)
    steps = np.diff(list(found.values()))
    in_order = ((steps >= 0).all() or (steps <= 0).all()) and np.median(np.abs(steps)) <= 10
    is_clear = in_order or not numbers.are_numbers(list(found)).all()
    return bool(is_clear and np.mean([head in found for head in written]) >= 0.6)


def _melt(labels: Table, cells: np.ndarray, dates: list[str], groups: list[str], reading: Reading) -> Table:
    reading.note("Time runs across the columns.")
    reading.habits["across"] = True
    is_number, is_date = numbers.are_numbers(cells), stamps.are_dates(dates)
    others = np.flatnonzero(~is_date & is_number.any(axis=0))
    for column in others:
        if column < np.flatnonzero(is_date)[-1] and not words.mentions_total(dates[column]):
            raise InputError(f"The heading {dates[column]!r} stands among the dates, but is not one. Correct it.")
    if len(others):
        reading.note(f"Left out the columns that are not dates: {quoted(dates[column] for column in others)}.")
    rows = np.asarray(is_number[:, is_date].any(axis=1))
    if skipped := [name for name in texts(labels.cells.iloc[:, :1])[~rows].ravel() if name]:
        reading.note(f"Left out {counted(len(skipped), 'row')} without numbers: {quoted(skipped, 3)}.")
    frame = _row_labels(labels.cells, rows)
    frame = frame.set_axis(distinct(["time", "value", "group", *frame])[3:], axis=1)
    headings = {name: np.array(row)[is_date] for name, row in (("group", groups), ("time", dates)) if any(row)}
    return dataclasses.replace(labels, cells=frame, headings={}).melt(cells[rows][:, is_date], **headings)


def _row_labels(labels: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The labels of the rows of data, with whatever else it takes to tell them apart."""
    if labels.columns.empty:
        return pd.DataFrame({"name": [f"series_{row + 1}" for row in range(rows.sum())]}, index=labels.index[rows])
    frame = pd.DataFrame(index=labels.index)
    for name in labels:
        cells, fields = pd.Series(texts(labels[name]), labels.index, object), name.partition("\\")[0].split(",")
        # Eurostat packs its dimensions into one column, headed unit,sex,geo\time.
        if "\\" in name and (cells[rows].str.count(",") == len(fields) - 1).all():
            frame[fields] = cells.where(rows, "," * (len(fields) - 1)).str.split(",", expand=True)
        else:
            frame[name] = cells
    if frame[rows].duplicated().any() or (frame[rows].iloc[:, :-1] == "").to_numpy().any():
        frame.iloc[:, :-1] = frame.iloc[:, :-1].apply(filled)
    if frame[rows].duplicated().any():
        sections = [" ".join(filter(None, row)) for row in texts(labels)]
        frame.insert(0, "section", filled(np.where(rows, "", sections)), allow_duplicates=True)
    return frame[rows]
