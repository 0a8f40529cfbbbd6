"""Finding the table in a sheet: its title rows, its header, the headings of its sections and its first row of data."""

import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted, quoted
from jaxbeta.tables import across, numbers, stamps, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import FORMATS, SECTION, Sheet, Table, distinct, shifted
from jaxbeta.tables.text import each, filled, fold, texts

_ROWS_SEARCHED = 400


def find_table(sheet: Sheet, reading: Reading) -> Table:
    """The table in `sheet`. Rows under it are left for `times` to judge."""
    top = texts(sheet.cells[:_ROWS_SEARCHED])
    is_number, is_date = numbers.are_numbers(top), stamps.are_dates(top)
    has_numbers = is_number.any() or numbers.are_numbers(sheet.cells[_ROWS_SEARCHED:]).any()
    if not has_numbers and not (reading.first and len(top) > 1):  # A later table may be all text, or all gaps.
        raise InputError(f"Found no rows of numbers. {FORMATS}")
    lines = [" ".join(filter(None, row)) for row in top]
    if (dates_row := across.find_dates_row(top, is_date, is_number, reading)) is not None:
        _check_widths(sheet, dates_row + 1, sheet.widths[dates_row:][:2].max(), reading)
        return across.from_sheet(sheet, dates_row, "\n".join(lines[:dates_row]), reading)

    first, time_column = _first_row(top, is_date, is_number) if has_numbers else (1, None)
    sections, heads = _sections(sheet.cells, len(sheet.cells) if time_column is None else first)
    top[heads[:_ROWS_SEARCHED]] = ""
    names, row = _names(top[:first], is_number[first:].sum(axis=0) > 0, time_column)
    if row is None:
        reading.note("Found no header, so the series are numbered.")
    else:
        _check_above(sheet, min(row, first - 1), first, time_column)
        _check_widths(sheet, first, sheet.widths[row:first].max(), reading)
        _check_overhang(sheet, first, max((at + 1 for at, name in enumerate(names) if name), default=0))
    if row is not None and first > 1:
        reading.note(f"Took the names from {sheet.row_word} {sheet.lines[row]}, skipping {counted(first - 1, 'row')}.")
    kept = np.flatnonzero((sheet.cells[first:] != "").any(axis=0) | (row is not None and top[row] != ""))
    numbered = (f"series_{count}" for count in range(1, len(names) + 1))
    names = [names[column] or ("time" if column == time_column else next(numbered)) for column in kept]
    labels = distinct(names)
    if repeats := [label for label in labels if label not in names]:
        reading.note(f"Some columns share a name; the later ones are {quoted(repeats)}.")
    cells = pd.DataFrame(sheet.cells[first:, kept], sheet.lines[first:], labels, object)
    headings = {label: tuple(filter(None, top[row or 0 : first, at])) for label, at in zip(labels, kept, strict=True)}
    if heads.any() and SECTION not in cells:
        cells = cells.assign(**{SECTION: pd.Series(sections[first:], cells.index, object)})[~heads[first:]]
        reading.note(f"Took rows with only a label, such as {sections[heads][-1]!r}, as headings.")
    title = "\n".join(lines[: row or 0])
    return Table(cells, sheet.row_word, True, title, headings, sectioned=any(heads[:first][-1:]))


def _first_row(top: np.ndarray, is_date: np.ndarray, is_number: np.ndarray) -> tuple[int, int | None]:
    """The first row of data, and the column of dates if there is one."""
    beside_number = is_date & (is_number.sum(axis=1, keepdims=True) > is_number)
    column = int(beside_number.sum(axis=0).argmax())
    rows, with_numbers = np.flatnonzero(beside_number[:, column]), is_number.sum(axis=1) > 0
    if len(rows) and len(rows) >= max(with_numbers[rows[0] : rows[-1] + 1].sum() / 2, min(with_numbers.sum() / 3, 8)):
        return int(np.flatnonzero(~is_date[: rows[0], column]).max(initial=-1)) + 1, column
    if is_date.sum(axis=0).max() > _ROWS_SEARCHED / 2:  # A long run of dates before the first value.
        column = int(is_date.sum(axis=0).argmax())
        return int(is_date[:, column].argmax()), column
    # Without dates, the data start with the first run of rows that have numbers or marks in one column.
    is_value = is_number | (numbers.kinds(top) == "mark")
    is_value[0] &= [not (len(cell) == 1 and cell.isalpha()) for cell in top[0]]  # There x is a name, and not a mark.
    has_words = ~is_value & (top != "")
    for first in range(len(top)):
        run = is_value[first : first + 3].all(axis=0) & is_number.any(axis=0)
        numbered = list(filter(None, top[first])) == [str(count) for count in range((top[first] != "").sum())]
        is_header = (has_words[first] & is_number[first + 1 : first + 4].all(axis=0)).any() and first + 1 < len(top)
        # Numbers right under the names are data, whatever stands beside them.
        is_header = is_header and not (first and (has_words[first - 1] & is_number[first] & run).any())
        if run.any() and not is_header and not (numbered and first == 0):
            return first, None
    return int(with_numbers.argmax()), None


def _sections(cells: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's section, and which rows head one by holding only a label. One must start after the `first` row."""
    sections, heads, written = np.full(len(cells), "", object), np.zeros(len(cells), bool), cells != ""
    lone = np.flatnonzero(written.sum(axis=1) == 1)
    columns = written[lone].argmax(axis=1)
    labels = texts(cells[lone, columns])
    is_label = (numbers.kinds(labels) == "text") | each(str.isalpha, labels, bool)
    is_label &= ~stamps.are_dates(labels) & ~each(stamps.is_part_of_year, labels, bool)
    if (is_label & (lone > first)).any():  # Those under the last numbers are footnotes.
        is_data = (written.sum(axis=1) > 1) & numbers.are_numbers(cells[:, 1:]).any(axis=1)
        is_label &= lone < np.flatnonzero(is_data).max(initial=0)
    if not (inner := is_label & (lone > first)).any():
        return sections, heads
    runs = np.split(np.flatnonzero(inner), np.flatnonzero(np.diff(lone[inner]) > 1) + 1)
    # As many labels above the data belong to the first section as any later one has. The others are titles.
    above = np.flatnonzero(is_label & np.isin(columns, columns[inner]) & (lone < first))[-max(map(len, runs)) :]
    path: list[str] = []
    for run in filter(len, [above, *runs]):
        path = [*path[: -len(run)], *labels[run]]
        sections[lone[run[0]] :], heads[lone[run]] = "/".join(path), True
    return sections, heads


def _names(above: np.ndarray, has_numbers: np.ndarray, time_column: int | None) -> tuple[list[str], int | None]:
    """The names of the columns, and the row that they chiefly come from."""
    beside_time = np.arange(len(has_numbers)) != time_column
    values = has_numbers & beside_time if (has_numbers & beside_time).any() else beside_time
    candidates = [row for row in range(len(above)) if any(above[row, values]) and not above[row, 0].startswith("# ")]
    candidates = [row for row in candidates if not all(map(_is_detail, above[row, values]))] or candidates
    if not candidates:
        return [""] * len(values), None

    def named(names: np.ndarray | list[str]) -> float:
        return len(set(filter(None, np.array(names, object)[values]))) / values.sum()

    def merit(row: int) -> tuple[bool, bool, float, bool, int]:
        corner = above[row, time_column or 0]
        is_title = fold(corner) in ("title", "series title", "libelle") and named(above[row]) > 0.5
        heads_dates = time_column is not None and words.is_time(corner) and not corner.endswith(":")
        return heads_dates, is_title, named(above[row]), not corner and time_column is not None, row if corner else -row

    row = max(candidates, key=merit)
    names = list(above[row])
    for upper in (upper for upper in (row, row - 1) if 0 <= upper < len(above) - 1):
        # Two rows of header, the upper one with merged cells.
        groups = np.where(values, filled(above[upper]), "")
        joined = ["/".join(filter(None, pair)) for pair in zip(groups, above[upper + 1], strict=True)]
        if named(names) < named(joined) == 1 and any(above[upper, values]) and any(above[upper + 1, values]):
            names = [name or other for name, other in zip(joined, above[upper], strict=True)]
    if row + 1 < len(above):
        names = [name or below for name, below in zip(names, above[row + 1], strict=True)]
    return names, row


def _is_detail(cell: str) -> bool:
    """Whether this is a unit, or the day of a release, and so not a name."""
    is_unit = re.fullmatch(r"\W*|\(.*\)|\[.*\]|per ?cent(age)?", cell.lower())
    return bool(is_unit or (len(cell) > 7 and stamps.parse(cell)))


def _check_above(sheet: Sheet, row: int, first: int, time_column: int | None) -> None:
    """A first row of data with a mistyped date must not pass for a header."""
    measured = numbers.has_fraction(numbers.values(sheet.cells[:first])).sum(axis=1) > 0
    for above in (above for above in range(row, first) if measured[above] and time_column is not None):
        cells, place = texts(sheet.cells[above]), f"{sheet.row_word.capitalize()} {sheet.lines[above]}"
        # A row of data stands next to the others, where a title with a date and a number does not.
        if measured[above:].all() and (dates := cells[stamps.are_dates(cells)]).size:
            raise shifted(place, f"the date {dates[0]!r}")
        if not words.is_time(label := str(cells[time_column])) and (re.search(r"\d", label) or (not label and above)):
            raise InputError(f"{place} has numbers, but {label!r} is not a date. Correct it.")


def _check_overhang(sheet: Sheet, first: int, named: int) -> None:
    """A number past the last of the `named` columns, in a row that lacks the number that the others have there."""
    if 0 < named < sheet.cells.shape[1]:
        is_number = numbers.are_numbers(sheet.cells[first:, named - 1 :])
        inside, beyond = is_number[:, 0], is_number[:, 1:].any(axis=1)
        if inside.any() and beyond.any() and not (inside & beyond).any():
            raise shifted(f"{sheet.row_word} {sheet.lines[first + beyond.argmax()]}", "its value")


def _check_widths(sheet: Sheet, first: int, width: int, reading: Reading) -> None:
    """Rows with more or fewer cells than the header may have values in the wrong columns."""
    long = np.flatnonzero(numbers.are_numbers(sheet.cells[first:, width:]).any(axis=1))[:1] + first
    for line, count in zip(sheet.lines[long], sheet.widths[long], strict=True):
        remedy = "If commas mark decimals too, quote the numbers or save with semicolons; otherwise give --separator"
        raise InputError(f"Line {line} has {count} cells, but the header has {width}. {remedy}.")
    usual = width if sheet.aligned or first >= len(sheet.widths) else min(width, np.median(sheet.widths[first:]))
    short = np.flatnonzero(sheet.widths[first:] < usual) + first
    for line in sheet.lines[short[numbers.are_numbers(sheet.cells[short, 1:]).any(axis=1)]][:1]:
        if sheet.aligned:
            raise InputError(f"Line {line} has fewer cells than the header. Write NA for each gap, or save as CSV.")
        reading.note(f"Line {line} has fewer cells than the header; took the last ones as missing.")
