"""Finding the time of each row of a table."""

import re

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import dates, numbers, stamps, undated, words
from jaxbeta.data.parsing.table import Records, Table
from jaxbeta.data.parsing.text import counted, each, filled, find, fold, quoted, sample, texts
from jaxbeta.errors import InputError

_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_SERIAL_DAYS = (3000, 80000)


def attach(table: Table, reading: Reading) -> Records:
    """The rows of `table` with their dates, their labels in the column `time`, or their positions."""
    if table.cells.empty:
        raise InputError("The table has no rows of data.")
    ignored = reading.time is not None and reading.time.lower() == "none"
    candidates = ["time"] if table.melted else [name for name in table.cells if _holds_dates(name, table)]
    candidates = [name for name in candidates if name != reading.trials_column]
    if reading.time is not None and not ignored and not table.melted:
        name = find("time column", reading.time, table.cells)
    elif candidates and not ignored:
        name = max(candidates, key=lambda name: _merit(name, table))
    else:
        return undated.attach(
            table.without(candidates, reading), None if ignored else undated.label_column(table), reading
        )
    if name not in candidates and not _mostly_dates(table.cells[name]):
        return undated.attach(table, name, reading)

    cells, parts = _written_dates(name, table, reading)
    heading = " ".join(parts[1:]) or name
    days, units = dates.parse(cells, reading, heading=heading, context=" ".join([table.title, *table.cells]))
    if reading.time is None and (others := [other for other in candidates if other not in parts]):
        _check_side_by_side(table, name, others)
        reading.note(f"Took the dates from {name!r}, not {quoted(others)}; --time changes that.")
    spare = [other for other in table.cells if _is_calendar_part(other, table)]
    spare += ["index"] * (table.index == "index" and table.cells["index"].dtype.kind == "f")  # A frame's row labels.
    rest = table.without([*candidates, *parts, *spare], reading)
    dated = ~days.isna()
    _check_undated_rows(rest, cells, dated, reading)
    return Records(rest, days, units).only(dated)


def _mostly_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "f" and not column.max() > 1000:
        return False
    cells = sample(column)
    found = np.flatnonzero(stamps.are_dates(cells))
    # Footnotes may outnumber the rows of a short table, so only the rows down to the last date count.
    footer = cells[found[-1] + 1 :] if len(found) else cells
    return len(found) > 0 and len(found) > 0.6 * (found[-1] + 1 + numbers.are_numbers(footer).sum())


def _serial_days(name: str, table: Table) -> np.ndarray | None:
    """A column's dates, if it holds the day counts that spreadsheets keep them as."""
    column = table.cells[name]
    if not (words.mentions_time(name) or name == table.cells.columns[0]):
        return None
    days = np.floor(numbers.values(column))
    known = np.unique(days[np.isfinite(days)])
    if not len(known) or np.isfinite(days).mean() < 0.6 or known[0] < _SERIAL_DAYS[0] or known[-1] > _SERIAL_DAYS[1]:
        return None
    calendar_steps = np.isin(np.diff(known), [7, 28, 29, 30, 31, 90, 91, 92, 365, 366])
    return days if words.mentions_date(name) or calendar_steps.sum() > 0.8 * max(len(known) - 1, 1) else None


def _holds_dates(name: str, table: Table) -> bool:
    """Bare numbers such as 1999 are dates only under a fitting name, or when they run on without a break."""
    column = table.cells[name]
    if not _mostly_dates(column):
        return _serial_days(name, table) is not None
    cells = sample(column)
    if words.mentions_time(name) or numbers.are_numbers(cells).mean() < 0.5:
        return not words.mentions_code(name) or words.mentions_time(name)
    years = np.unique([stamp.year for stamp in map(stamps.parse, cells) if stamp])
    return name == table.cells.columns[0] and bool((np.diff(years) == 1).all())


def _merit(name: str, table: Table) -> tuple[bool, bool, int]:
    count = table.cells[name].nunique()
    return not words.mentions_publication(name), count > 1 and words.mentions_time(name), count


def _is_calendar_part(name: str, table: Table) -> bool:
    if not words.is_time(name) or fold(name) == "data":
        return False
    return not numbers.has_fraction(numbers.values(table.cells[name])).any()


def _written_dates(name: str, table: Table, reading: Reading) -> tuple[np.ndarray, list[str]]:
    """The text of each row's date, joined from the columns of year, month and day if need be, and those columns."""
    cells = texts(table.cells[name])
    if not _mostly_dates(table.cells[name]) and (days := _serial_days(name, table)) is not None:
        known = np.isfinite(days)
        written = (_SPREADSHEET_EPOCH + days[known].astype("timedelta64[D]")).astype(str)
        reading.note(f"Read {name!r} as spreadsheet day numbers: {cells[known][0]} is {written[0]}.")
        cells[known] = written.tolist()
        return cells, [name]
    if any(stamp and stamp.kind != "year" and stamp.digits != "0" for stamp in map(stamps.parse, pd.unique(cells))):
        return cells, [name]
    parts = {other: unit for other in table.cells if other != name and (unit := _unit_within_year(other, table))}
    if not parts:
        return cells, [name]
    part = max(parts, key=lambda other: table.cells[other].nunique())
    within = each(lambda cell: re.sub(r"^(\d+)\.0$", r"\1", cell), texts(table.cells[part]))
    if parts[part] != "period":
        within = each(lambda cell: f"{parts[part]} {cell}" if cell.isdigit() else cell, within)
    years = each(lambda cell: cell.removesuffix(".0"), np.where(within != "", filled(cells), cells))
    joined = years + " " + within
    day = next((other for other in table.cells if words.is_day(other)), None)
    if day is None or parts[part] in ("week", "quarter", "half"):
        return joined, [name, part]
    return joined + " " + texts(table.cells[day]), [name, part, day]


def _unit_within_year(name: str, table: Table) -> str | None:
    """What a column counts, if it divides the year: a unit, or "period" if its cells must tell."""
    if table.cells[name].dtype.kind == "f" and not words.mentions_time(name):
        return None
    cells = sample(table.cells[name])
    if not len(cells):
        return None
    unit = words.unit_named(name)
    counts = np.mean([bool(re.fullmatch(r"\d\d?(\.0)?", cell)) for cell in cells]) > 0.6
    if counts and (unit or fold(name) in ("period", "periodo")):
        return unit or "period"
    return "period" if np.mean([stamps.is_part_of_year(cell) for cell in cells]) > 0.6 else None


def _check_side_by_side(table: Table, name: str, others: list[str]) -> None:
    """Tables that were pasted side by side keep their own dates."""
    first = name.partition(" (")[0]
    for other in others:
        if other.partition(" (")[0] == first and (texts(table.cells[other]) != texts(table.cells[name])).any():
            raise InputError(
                f"The columns {name!r} and {other!r} hold different dates. Name one with --time, and the series that "
                "belong to it with --columns."
            )


def _check_undated_rows(table: Table, cells: np.ndarray, dated: np.ndarray, reading: Reading) -> None:
    """Notes and totals may go; a row of data whose date cannot be read may not."""
    rows = np.flatnonzero(~dated)
    if not len(rows):
        return
    is_number = numbers.are_numbers(table.cells.to_numpy())
    measured = is_number[rows][:, is_number[dated].any(axis=0) if dated.any() else slice(None)].any(axis=1)
    last = np.flatnonzero(dated)[-1] if dated.any() else len(cells)
    for row in rows[~measured & (rows < last)]:
        if words.is_time(cells[row]) and set(texts(table.cells.iloc[row])) - {"", *table.cells}:
            raise InputError(f"A second table starts in {table.place(row)}. Put each table in a file of its own.")
    for row in rows[measured]:
        footer = row > last and not re.search(r"\d", cells[row])
        if not footer and not words.mentions_total(cells[row]):
            raise InputError(
                f"{table.place(row).capitalize()} has numbers, but {cells[row]!r} is not a date. "
                "Correct it, or name another column of times with --time."
            )
    if not dated.any():
        raise InputError(f"{cells[0]!r} is not a date. Name the column of times with --time.")
    count = table.cells.index[rows].nunique()
    example = f" ({quoted([cells[rows[0]]])})" if cells[rows[0]].strip() else ""
    reading.note(f"Skipped {counted(count, 'row')} without a date, first {table.place(rows[0])}{example}.")
