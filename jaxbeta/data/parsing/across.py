"""Tables whose time runs across the columns, turned into a row for each cell."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import limits, numbers, stamps, words
from jaxbeta.data.parsing.table import Sheet, Table, distinct
from jaxbeta.data.parsing.text import counted, filled, quoted, texts
from jaxbeta.errors import InputError


def find_dates_row(top: np.ndarray, is_date: np.ndarray, is_number: np.ndarray) -> int | None:
    """The row of dates above the numbers, unless dates also run down a column to their left."""
    for row in np.flatnonzero(is_date.sum(axis=1) >= 2):
        columns = np.flatnonzero(is_date[row])
        below = is_number[row + 1 :, columns].any(axis=1)
        if not below.any() or not _is_row_of_dates(top[row, columns[0] :]):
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
    heads = texts(sheet.cells[row])
    start = next(column for column, head in enumerate(heads) if stamps.parse(head))
    first = row + 1 + int(numbers.are_numbers(sheet.cells[row + 1 : row + 400, start:]).any(axis=1).argmax())
    under = texts(sheet.cells[row + 1])
    dates, beside = list(heads[start:]), list(range(row + 1, first))
    if beside and "text" in numbers.kinds(under[start:]):
        # More rows of header: the months of each year, or the groups of each date.
        title += "\n" + " ".join(dict.fromkeys(under[start:]))
        if sum(map(stamps.is_part_of_year, under[start:])) >= 2:
            dates = [f"{year} {part}" if part else "" for year, part in zip(filled(dates), under[start:], strict=True)]
            beside.pop(0)
        elif len(set(under[start:]) - {""}) > 1:
            dates = filled(dates)
    groups = _groups(dates, texts(sheet.cells[[*beside, *range(row - 1, -1, -1)], start:]))
    names = [
        under[column] if first > row + 1 and words.is_time(head) else head for column, head in enumerate(heads[:start])
    ]
    names = distinct(name or f"label {column + 1}" for column, name in enumerate(names))
    body = pd.DataFrame(sheet.cells[row + 1 :], index=sheet.lines[row + 1 :], dtype=object)
    labels = Table(body.iloc[:, :start].set_axis(names, axis=1), sheet.row_word, True, title)
    reading.note(f"Time runs across the columns, with the dates in {sheet.row_word} {sheet.lines[row]}.")
    return _melt(labels, body.iloc[:, start:], dates, groups, reading)


def _groups(dates: list[str], rows: np.ndarray) -> list[str] | None:
    """What tells repeated dates apart: the labels in as many `rows` of the header as it takes, the nearest first."""
    groups = [""] * len(dates)

    def distinct_columns(labels: list[str]) -> int:
        return len({pair for pair in zip(dates, labels, strict=True) if pair[0]})

    for row in rows:
        more = ["/".join(filter(None, pair)) for pair in zip(filled(row), groups, strict=True)]
        # A label that does not stand over the first of its columns leaves open where they begin.
        if row[0] and distinct_columns(more) > distinct_columns(groups):
            groups = more
    return groups if any(groups) else None


def lengthen(table: Table, reading: Reading) -> Table:
    """`table` with a row for each cell, if its columns are dates or the months or quarters of a year."""
    names = list(table.cells)
    if table.melted or reading.time == "none":
        return table
    dated = [name for name in names if stamps.parse(name)]
    if reading.time is None and dated and _is_row_of_dates(names[names.index(dated[0]) :]):
        start = names.index(dated[0])
        if not any(words.is_time(name) or _share_of_dates(table.cells[name]) > 0.8 for name in names[:start]):
            reading.note("Time runs across the columns.")
            labels = table.having(table.cells.iloc[:, :start])
            return _melt(labels, table.cells.iloc[:, start:], names[start:], None, reading)
    parts = [name for name in names if stamps.is_part_of_year(name)]
    if not parts and {str(month) for month in range(1, 13)} == {name.lstrip("0") for name in names if name.isdigit()}:
        parts = [name for name in names if name.isdigit()]
    if not parts and set(stamps.ROMAN) <= set(names) and "V" not in names:
        parts = [name for name in names if name in stamps.ROMAN]
    if len(parts) < 2:
        return table
    years = next((name for name in names if _share_of_dates(table.cells[name], stamps.is_year) > 0.5), None)
    return table if years is None else _years_by_months(table, years, parts, reading)


def _years_by_months(table: Table, years: str, parts: list[str], reading: Reading) -> Table:
    quarters = {roman: f"Q{number}" for roman, number in stamps.ROMAN.items()}
    suffixes = {part: f"M{part}" if part.isdigit() else quarters.get(part, part) for part in parts}
    found = pd.DataFrame([stamps.parse(f"2000 {suffix}") for suffix in suffixes.values()], index=parts)
    parts = list(found.index[found["kind"] == found["kind"].mode()[0]])
    # AGO and MAR are also Angola and Morocco, but months come in a run.
    steps = np.diff(np.sort(found["number"][parts]))
    if set(steps) not in ({1}, {3}) and not (len(parts) > 2 and set(np.diff(found["number"][parts]) % 12) == {1}):
        return table
    others = [name for name in table.cells if name not in (years, *parts)]
    summaries = [name for name in others if name in found.index or words.mentions_total(name)]
    reading.note("Read a table of years by their parts" + (f", without {quoted(summaries)}." if summaries else "."))
    labels = table.cells.drop(columns=[*parts, *summaries]).rename(columns={years: "time"})
    labels = labels.loc[:, ~labels.columns.duplicated()]
    count = len(parts)
    cells = labels.iloc[np.repeat(np.arange(len(labels)), count)].copy()
    cells["time"] = texts(cells["time"]) + np.tile(
        np.array([f" {suffixes[part]}" for part in parts], object), len(labels)
    )
    cells["value"] = table.cells[parts].to_numpy().ravel()
    return dataclasses.replace(table, cells=cells, headings={"time": (years,)}, index=None, melted=True)


def _share_of_dates(column: pd.Series, fits: Callable[[stamps.Stamp], bool] = bool) -> float:
    found = [stamps.parse(cell) for cell in texts(column.iloc[:40]) if cell]
    return sum(stamp is not None and fits(stamp) for stamp in found) / max(len(found), 1)


def _is_row_of_dates(heads: Sequence[str] | np.ndarray) -> bool:
    """Whether these cells are mostly dates, of which bare numbers must be in order to count."""
    written = [head for head in heads if head]
    found = list(dict.fromkeys(head for head in written if stamps.parse(head)))
    if len(found) < 2 or sum(head in found for head in written[:400]) < 0.6 * len(written[:400]):
        return False
    if not numbers.are_numbers(found).all():
        return True
    steps = np.diff([getattr(stamps.parse(head), "year", 0) for head in found])
    return bool(((steps >= 0).all() or (steps <= 0).all()) and np.median(np.abs(steps)) <= 10)


def _melt(labels: Table, values: pd.DataFrame, dates: list[str], groups: list[str] | None, reading: Reading) -> Table:
    cells = values.to_numpy()
    is_number = numbers.are_numbers(cells)
    is_date = stamps.are_dates(dates)
    others = np.flatnonzero(~is_date & is_number.any(axis=0))
    for column in others:
        if column < np.flatnonzero(is_date)[-1] and not words.mentions_total(dates[column]):
            raise InputError(f"The heading {dates[column]!r} stands among the dates, but is not one. Correct it.")
    if len(others):
        reading.note(f"Left out the columns that are not dates: {quoted(dates[column] for column in others)}.")
    rows = np.asarray(is_number[:, is_date].any(axis=1))
    frame = _row_labels(labels.cells, rows)
    if skipped := [name for name in texts(labels.cells.iloc[:, :1])[~rows].ravel() if name]:
        reading.note(f"Left out {counted(len(skipped), 'row')} without numbers: {quoted(skipped, 3)}.")
    count = int(is_date.sum())
    limits.check_cells(len(frame) * count)
    frame = frame.set_axis(distinct(["time", "value", "group", *frame])[3:], axis=1)
    long = frame.iloc[np.repeat(np.arange(len(frame)), count)].copy()
    if groups is not None:
        long["group"] = np.tile(np.array(groups, object)[is_date], len(frame))
    long["time"] = np.tile(np.array(dates, object)[is_date], len(frame))
    long["value"] = cells[rows][:, is_date].ravel()
    return dataclasses.replace(labels, cells=long, headings={}, index=None, melted=True)


def _row_labels(labels: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The labels of the rows of data, with whatever else it takes to tell them apart."""
    columns: dict[str, np.ndarray] = {}
    for name in labels:
        cells = texts(labels[name])
        fields = name.partition("\\")[0].split(",")
        if "\\" in name and all(cell.count(",") == len(fields) - 1 for cell in cells[rows]):
            # Eurostat packs its dimensions into one column, headed unit,sex,geo\time.
            parts = [cell.split(",") if row else [""] * len(fields) for cell, row in zip(cells, rows, strict=True)]
            columns |= dict(zip(fields, np.array(parts, object).T, strict=True))
        else:
            columns[name] = cells
    frame = pd.DataFrame(columns, index=labels.index, dtype=object)
    if frame.columns.empty:
        return pd.DataFrame({"name": [f"series_{row + 1}" for row in range(rows.sum())]}, index=labels.index[rows])
    if frame[rows].duplicated().any() or (frame[rows].iloc[:, :-1] == "").to_numpy().any():
        frame.iloc[:, :-1] = frame.iloc[:, :-1].apply(filled)
    if frame[rows].duplicated().any():
        sections = [" ".join(filter(None, row)) for row in texts(labels)]
        frame.insert(0, "section", filled(np.where(rows, "", sections)), allow_duplicates=True)
    return frame[rows]
