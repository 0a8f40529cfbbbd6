"""Finding the table in a sheet: its title rows, its header and its first row of data."""

import re

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import across, numbers, sections, stamps, words
from jaxbeta.data.parsing.table import Sheet, Table, distinct, shifted
from jaxbeta.data.parsing.text import counted, filled, fold, matching, quoted, texts
from jaxbeta.errors import InputError

_ROWS_SEARCHED = 400


def find_table(sheet: Sheet, reading: Reading) -> Table:
    """The table in `sheet`. Rows under it are left for `times` to judge."""
    top = texts(sheet.cells[:_ROWS_SEARCHED])
    is_number = numbers.are_numbers(top)
    has_numbers = is_number.any() or numbers.are_numbers(sheet.cells[_ROWS_SEARCHED:]).any()
    if not has_numbers and not matching(top[:1].ravel(), reading.covariates):  # Future covariates may all be text.
        raise InputError("Found no rows of numbers. Check that the export holds data, or give its --separator.")
    is_date = stamps.are_dates(top)
    dates_row = across.find_dates_row(top, is_date, is_number)
    if dates_row is not None:
        _check_widths(sheet, dates_row + 1, sheet.widths[dates_row:][:2].max(), reading)
        return across.from_sheet(sheet, dates_row, _title(top[:dates_row]), reading)

    first, time_column = _first_row(top, is_date, is_number) if has_numbers else (1, None)
    divided = sections.find(sheet.cells, first) if time_column is not None else None
    heads = np.zeros(len(sheet.cells), bool) if divided is None else divided[1]
    top[heads[:_ROWS_SEARCHED]] = ""
    used = (sheet.cells[first:] != "").any(axis=0)
    names, row = _names(top[:first], is_number[first:].sum(axis=0) > 0, time_column)
    if row is None:
        reading.note("Found no header, so the series are numbered.")
    else:
        _check_above(sheet, is_number, min(row, first - 1), first, time_column)
        _check_widths(sheet, first, sheet.widths[row:first].max(), reading)
        _check_overhang(sheet, first, max((at + 1 for at, name in enumerate(names) if name), default=0))
    blanks = np.cumsum([not name and column != time_column and used[column] for column, name in enumerate(names)])
    names = [
        name or ("time" if column == time_column else f"series_{blanks[column]}") for column, name in enumerate(names)
    ]
    kept = [column for column in range(len(names)) if used[column] or (row is not None and top[row, column])]
    labels = distinct(names[column] for column in kept)
    if repeats := [label for label, column in zip(labels, kept, strict=True) if label != names[column]]:
        reading.note(f"Some columns share a name; the later ones are {quoted(repeats)}.")
    if row is not None and first > 1:
        skipped = counted(first - 1, "other row")
        reading.note(f"Took the names from {sheet.row_word} {sheet.lines[row]}, and skipped {skipped} above the data.")
    cells = pd.DataFrame(sheet.cells[first:, kept], index=sheet.lines[first:], columns=labels, dtype=object)
    headings = {
        label: tuple(filter(None, top[row or 0 : first, column])) for label, column in zip(labels, kept, strict=True)
    }
    if divided is not None and sections.COLUMN not in cells:
        cells = cells.assign(**{sections.COLUMN: pd.Series(divided[0][first:], cells.index, object)})[~heads[first:]]
        reading.note(f"Took rows with only a label, such as {divided[0][heads][-1]!r}, as headings.")
    return Table(
        cells, sheet.row_word, True, _title(top[: row or 0]), headings, sectioned=bool(first and heads[first - 1])
    )


def _title(rows: np.ndarray) -> str:
    return "\n".join(" ".join(filter(None, row)) for row in rows)


def _first_row(top: np.ndarray, is_date: np.ndarray, is_number: np.ndarray) -> tuple[int, int | None]:
    """The first row of data, and the column of dates if there is one."""
    beside_number = is_date & (is_number.sum(axis=1, keepdims=True) > is_number)
    column = int(beside_number.sum(axis=0).argmax())
    rows = np.flatnonzero(beside_number[:, column])
    if len(rows) and len(rows) >= is_number[rows[0] : rows[-1] + 1].any(axis=1).sum() / 2:
        with_numbers = is_number.any(axis=1)
        if len(rows) >= min(with_numbers.sum() / 3, 8):
            first = rows[0]
            while first and is_date[first - 1, column]:
                first -= 1
            return int(first), column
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
    return int(is_number.any(axis=1).argmax()), None


def _names(above: np.ndarray, has_numbers: np.ndarray, time_column: int | None) -> tuple[list[str], int | None]:
    """The names of the columns, and the row that they chiefly come from."""
    beside_time = np.arange(len(has_numbers)) != time_column
    values = has_numbers & beside_time if (has_numbers & beside_time).any() else beside_time
    candidates = [row for row in range(len(above)) if any(above[row, values]) and not above[row, 0].startswith("# ")]
    candidates = [row for row in candidates if not _holds_details(above[row, values])] or candidates
    if not candidates:
        return [""] * len(values), None

    def merit(row: int) -> tuple[bool, bool, int, bool, int]:
        corner = above[row, time_column or 0]
        named = len(set(filter(None, above[row, values])))
        is_title = fold(corner) in ("title", "series title", "libelle") and named > values.sum() / 2
        heads_dates = time_column is not None and words.is_time(corner) and not corner.endswith(":")
        return heads_dates, is_title, named, not corner and time_column is not None, row if corner else -row

    row = max(candidates, key=merit)
    names = list(above[row])
    for upper in (row, row - 1):
        if _tell_apart(names, values) or upper < 0 or upper + 1 >= len(above):
            continue
        # Two rows of header, the upper one with merged cells.
        groups = [group if value else "" for group, value in zip(filled(above[upper]), values, strict=True)]
        joined = ["/".join(filter(None, pair)) for pair in zip(groups, above[upper + 1], strict=True)]
        if _tell_apart(joined, values) and any(above[upper, values]) and any(above[upper + 1, values]):
            names = [name or other for name, other in zip(joined, above[upper], strict=True)]
    if row + 1 < len(above):
        names = [name or below for name, below in zip(names, above[row + 1], strict=True)]
    return names, row


def _tell_apart(names: list[str], values: np.ndarray) -> bool:
    return len({name for name, value in zip(names, values, strict=True) if value and name}) == values.sum()


def _holds_details(cells: np.ndarray) -> bool:
    """Whether these are units, or the days of a release, and so not names."""
    units = r"\W*|\(.*\)|\[.*\]|per ?cent(age)?"
    return all(re.fullmatch(units, cell.lower()) or (len(cell) > 7 and stamps.parse(cell)) for cell in cells)


def _check_above(sheet: Sheet, is_number: np.ndarray, row: int, first: int, time_column: int | None) -> None:
    """A first row of data with a mistyped date must not pass for a header."""
    if time_column is None:
        return
    for above in range(row, first):
        cells = texts(sheet.cells[above])
        label = cells[time_column]
        measured = numbers.has_fraction(numbers.values(cells[is_number[above]])).any()
        place = f"{sheet.row_word.capitalize()} {sheet.lines[above]}"
        # A row of data stands next to the others, where a title with a date and a number does not.
        below = numbers.has_fraction(numbers.values(sheet.cells[above:first])).any(axis=1).all()
        if measured and below and (dates := cells[stamps.are_dates(cells)]).size:
            raise shifted(place, f"the date {dates[0]!r}")
        if measured and not words.is_time(label) and (re.search(r"\d", label) or (not label and above)):
            raise InputError(f"{place} has numbers, but {label!r} is not a date. Correct it.")


def _check_overhang(sheet: Sheet, first: int, named: int) -> None:
    """A number past the last of the `named` columns, in a row that lacks the number that the others have there."""
    if not 0 < named < sheet.cells.shape[1] or not (sheet.cells[first:, named:] != "").any():
        return
    is_number = numbers.are_numbers(sheet.cells[first:, named - 1 :])
    inside, beyond = is_number[:, 0], is_number[:, 1:].any(axis=1)
    if inside.any() and beyond.any() and not (inside & beyond).any():
        raise shifted(f"{sheet.row_word} {sheet.lines[first + beyond.argmax()]}", "its value")


def _check_widths(sheet: Sheet, first: int, width: int, reading: Reading) -> None:
    """Rows with more or fewer cells than the header may have values in the wrong columns."""
    long = np.flatnonzero(numbers.are_numbers(sheet.cells[first:, width:]).any(axis=1)) + first
    if len(long):
        raise InputError(
            f"Line {sheet.lines[long[0]]} has {sheet.widths[long[0]]} cells, but the header has {width}. If commas "
            "mark decimals as well as columns, quote the numbers or save with semicolons; otherwise give --separator."
        )
    usual = min(width, np.median(sheet.widths[first:])) if first < len(sheet.widths) else 0
    short = np.flatnonzero(sheet.widths[first:] < (width if sheet.aligned else usual)) + first
    short = short[numbers.are_numbers(sheet.cells[short, 1:]).any(axis=1)]
    if len(short) and sheet.aligned:
        raise InputError(
            f"Line {sheet.lines[short[0]]} has fewer cells than the header, and spaces do not show which are absent. "
            "Write NA for each missing value, or save as CSV."
        )
    if len(short):
        reading.note(f"Line {sheet.lines[short[0]]} has fewer cells than the header; took the last ones as missing.")
