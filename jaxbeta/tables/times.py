"""Finding the time of each row of a table."""

import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted
from jaxbeta.tables import clock, dates, fiscal, numbers, stamps, undated, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import SECTION, Records, Table, shifted
from jaxbeta.tables.text import each, filled, find, fold, matching, sample, texts

_SERIAL_DAYS = (3000, 80000)


def attach(table: Table, reading: Reading) -> Records:
    """The rows of `table` with their dates, their labels in the column `time`, or their positions."""
    if table.cells.empty:
        raise InputError("The table has no rows of data.")
    # A later table may have no times, and its covariates must not pass for them.
    known = matching(table.cells, [reading.first.get("time", "")] * (table.cells.shape[1] > 1))
    barred = set(matching(table.cells, reading.reserved if reading.first else reading.beside)) - set(known)
    free = [name for name in table.cells if name not in barred]
    candidates = ["time"] if table.melted else _date_columns(table, free, known, reading)
    name = max(candidates, key=lambda name: (name in known, *_merit(name, table)), default=None)
    if reading.time not in (None, "none") and not table.melted:
        name = find("time column", str(reading.time), table.cells)
        if name not in candidates and not _mostly_dates(table.cells[name]):
            return undated.attach(table, name, [], reading)
    elif name is None or reading.time == "none" or reading.first.get("frequency", "") is None:
        labels = None if reading.time else known[0] if known else undated.label_column(table, free, candidates, reading)
        return undated.attach(table, labels, [other for other in candidates if other != labels], reading)

    cells, parts = _written_dates(name, table, reading)
    if reading.time is None and not reading.first and (step := _step_within_years(table, name, parts)):
        reading.note(f"Took the times from {step!r}, which counts on through the years in {name!r}.")
        return undated.attach(table, step, candidates, reading)
    headings = [*table.headings.get("time", parts)[:2], ""] if table.melted and len(parts) == 1 else parts
    written = fiscal.on_calendar(cells, headings, table.cells.drop(columns=[*candidates, *parts]), reading)
    days, units = dates.parse(written, reading, " ".join(parts[1:]) or name, " ".join([table.title, *table.cells]))
    others, reading.habits["time"] = [other for other in candidates if other not in parts], name
    for other in others if reading.time is None else ():
        # Tables that were pasted side by side keep their own dates.
        if other.partition(" (")[0] == name.partition(" (")[0] and (texts(table.cells[other]) != cells).any():
            raise InputError(f"{name!r} and {other!r} hold different dates. Choose with --time and --columns.")
        reading.note(f"Took the dates from {name!r}, not {other!r}; --time changes that.")
    spare = [other for other in table.cells if words.is_time(other) and fold(other) != "data"]
    spare = [other for other in spare if not numbers.has_fraction(numbers.values(table.cells[other])).any()]
    rest, dated = table.without([*candidates, *parts, *spare, *table.row_numbers], reading), ~days.isna()
    _check_shifted_rows(table, parts, dated)
    _check_undated_rows(rest, cells, dated, reading)
    return Records(rest, days, table.cells[others], units, False, _clocks(table, name), table.before(name)).only(dated)


def _date_columns(table: Table, free: list[str], known: list[str], reading: Reading) -> list[str]:
    """Those of the `free` columns that hold dates. Bare numbers need a fitting name, or must run on without a break."""
    found: list[str] = []
    coded: list[str] = []
    for name in free:
        column = table.cells[name]
        if not _mostly_dates(column):
            found += [name] * (_serial_days(name, table, reading) is not None)
            continue
        is_number = numbers.are_numbers(cells := sample(column))
        years = np.unique([stamp.year for stamp in map(stamps.parse, cells) if stamp])
        if fold(name) == "ds" and is_number.all() and not stamps.are_dates(texts(column)).all():
            continue  # Steps, of which some pass for years.
        if name in known or words.mentions_time(name):
            found.append(name)
        elif words.mentions_fiscal(name) or is_number.mean() < 0.5:
            (coded if words.mentions_code(name) else found).append(name)
        elif _leads(name, table, reading) and (np.diff(years) == 1).all():
            found.append(name)
    return found or coded  # A label such as "Series ID" may head its row, and not the dates under it.


def _leads(name: str, table: Table, reading: Reading) -> bool:
    """Whether a column stands where times do. A later table may well begin with its values."""
    return name == (table.index if reading.first else table.cells.columns[0])


def _merit(name: str, table: Table) -> tuple[bool, bool, bool, int]:
    count = table.cells[name].nunique()
    only_fiscal = words.mentions_fiscal(name) and _are_years(sample(table.cells[name]))
    return not words.mentions_publication(name), not only_fiscal, count > 1 and words.mentions_time(name), count


def _mostly_dates(column: pd.Series) -> bool:
    cells = sample(column) if column.dtype.kind != "f" or column.max() > 1000 else np.array([], object)
    found = np.flatnonzero(stamps.are_dates(cells))
    # Footnotes may outnumber the rows of a short table, so only the rows down to the last date count.
    return len(found) > 0 and len(found) > 0.6 * (found[-1] + 1 + numbers.are_numbers(cells[found[-1] + 1 :]).sum())


def _are_years(cells: np.ndarray) -> bool:
    found = [stamp for stamp in map(stamps.parse, pd.unique(cells)) if stamp]
    one_month = len(found) == 1 and found[0].kind == "numbered" and 1 <= found[0].number <= 12  # As 2011-12 is.
    return bool(found) and all(map(stamps.is_year, found)) and not one_month


def _serial_days(name: str, table: Table, reading: Reading) -> np.ndarray | None:
    """A column's dates, if it holds the day counts that spreadsheets keep them as."""
    is_known = name == reading.first.get("time") and reading.first.get("frequency")
    if not (is_known or words.mentions_time(name) or _leads(name, table, reading)):
        return None
    days = np.floor(numbers.values(table.cells[name]))
    known = np.unique(days[np.isfinite(days)])
    if np.isfinite(days).mean() < 0.6 or known[0] < _SERIAL_DAYS[0] or known[-1] > _SERIAL_DAYS[1]:
        return None
    calendar_steps = np.isin(np.diff(known), [7, 28, 29, 30, 31, 90, 91, 92, 365, 366])
    called_dates = is_known or (words.mentions_date(name) and not words.is_step(name))
    return days if called_dates or calendar_steps.sum() > 0.8 * max(len(known) - 1, 1) else None


def _written_dates(name: str, table: Table, reading: Reading) -> tuple[np.ndarray, list[str]]:
    """The text of each row's date, joined from the columns of year, month and day if need be, and those columns."""
    cells = texts(table.cells[name])
    if not _mostly_dates(table.cells[name]) and (days := _serial_days(name, table, reading)) is not None:
        written = (np.datetime64(reading.epoch) + days.astype("timedelta64[D]")).astype(str)
        reading.note(f"Read {name!r} as spreadsheet day numbers: {cells[0]} is {written[0]}.")
        return np.where(np.isfinite(days), written.astype(object), cells), [name]
    others = [other for other in table.cells if other != name] if _are_years(cells) else []
    if len(set(cells)) == len(cells) and not reading.first.get("parts"):
        others = [other for other in others if len(other) > 2]  # With one row a year, a column q or MO is a series.
    parts = {other: unit for other in others if (unit := _unit_within_year(other, table))}
    if not parts:
        return cells, [name]
    calendar, reading.habits["parts"] = not words.mentions_fiscal(name), True
    part = max(parts, key=lambda other: (calendar and not words.mentions_fiscal(other), table.cells[other].nunique()))
    within = each(lambda cell: re.sub(r"^(\d+)\.0$", r"\1", stamps.ROMAN.get(cell, cell)), texts(table.cells[part]))
    if parts[part] != "period":
        within = each(lambda cell: f"{parts[part]} {cell}" if cell.isdigit() else cell, within)
    joined = each(lambda cell: cell.removesuffix(".0"), np.where(within != "", filled(cells), cells)) + " " + within
    day = next((other for other in table.cells if words.is_day(other)), None)
    if day is None or parts[part] in ("week", "quarter", "half"):
        return joined, [name, part]
    return joined + " " + texts(table.cells[day]), [name, part, day]


def _unit_within_year(name: str, table: Table) -> str | None:
    """What a column counts, if it divides the year: a unit, or "period" if its cells must tell."""
    unit, column = words.unit_named(name), table.cells[name]
    if (column.dtype.kind == "f" and not (unit or words.mentions_time(name))) or not len(cells := sample(column)):
        return None
    counts = np.mean([cell in stamps.ROMAN or bool(re.fullmatch(r"\d\d?(\.0)?", cell)) for cell in cells]) > 0.6
    if counts and (unit or fold(name).rpartition(" ")[2] in ("period", "periodo", "periode")):
        return unit or "period"
    return "period" if np.mean([stamps.is_part_of_year(cell) for cell in cells]) > 0.6 else None


def _step_within_years(table: Table, name: str, parts: list[str]) -> str | None:
    """The column that counts the steps, where the dates are only years and each year has several."""
    years = filled(texts(table.cells[name]))
    steps = [other for other in table.cells if other not in (name, "index") and words.is_step(other)]
    for other in steps if not table.melted and _are_years(np.array(years, object)) else ():
        pairs = pd.DataFrame({"step": numbers.values(table.cells[other]), "year": years}).dropna().drop_duplicates()
        runs_on = pairs["step"].is_unique and len(pairs) > pairs["year"].nunique()
        is_part = len(parts) > 1 and (other != parts[1] or pairs["step"].max() <= (53 if "week" in fold(other) else 13))
        if runs_on and not is_part and not numbers.has_fraction(pairs["step"].to_numpy()).any():
            return other
    return None


def _clocks(table: Table, name: str) -> np.ndarray | None:
    """Each row's time of day: from a column of hours, or else as its date is written."""
    for other, column in table.cells.items():
        if (words.is_hour(str(other)) and numbers.are_numbers(sample(column)).all()) or clock.are_clocks(column):
            return texts(column)
    hours = each(lambda cell: clock.parse(cell)[0], texts(table.cells[name]), float)
    return np.nan_to_num(hours) if (hours > 0).any() else None


def _check_shifted_rows(table: Table, parts: list[str], dated: np.ndarray) -> None:
    """A row with its date in another column, and a number beside that, has lost or gained a separator."""
    rows = np.flatnonzero(~dated)
    if table.melted or not len(rows) or not dated.any():
        return
    cells = texts(table.cells.iloc[rows])
    is_date, values = stamps.are_dates(cells), numbers.values(cells)
    usual = table.cells.columns.isin(parts) | stamps.are_dates(texts(table.cells[dated][:50])).any(axis=0)
    elsewhere = is_date & ~usual
    # Under the table, a note may well hold its own number and then a year.
    inner = (rows[:, None] < np.flatnonzero(dated)[-1]) | (elsewhere.cumsum(axis=1) > 0)
    measured = ~is_date & np.where(inner, np.isfinite(values), numbers.has_fraction(values))
    for at in np.flatnonzero(elsewhere.any(axis=1) & measured.any(axis=1))[:1]:
        raise shifted(table.place(rows[at]), f"the date {cells[at][elsewhere[at]][0]!r}")


def _check_undated_rows(table: Table, cells: np.ndarray, dated: np.ndarray, reading: Reading) -> None:
    """Notes and totals may go; a row of data whose date cannot be read may not."""
    if not dated.any():
        raise InputError(f"{cells[0]!r}, in {table.place(0)}, is not a date. Name the column of times with --time.")
    if dated.all():
        return
    rows, last = np.flatnonzero(~dated), np.flatnonzero(dated)[-1]
    is_number, own = numbers.are_numbers(table.cells), table.cells.drop(columns=SECTION, errors="ignore")
    measured = is_number[rows][:, is_number[dated].any(axis=0)].any(axis=1)
    for row in rows[~measured & (rows < last)]:
        if words.is_time(cells[row]) and set(texts(own.iloc[row])) - {"", *own}:
            raise InputError(f"A second table starts in {table.place(row)}. Put each table in a file of its own.")
    for row in rows[measured]:
        if (row < last or re.search(r"\d", cells[row])) and not words.mentions_total(cells[row]):
            place = table.place(row).capitalize()
            raise InputError(f"{place} has numbers, but {cells[row]!r} is not a date. Correct it, or give --time.")
    count = counted(table.cells.index[rows].nunique(), "row")
    reading.note(f"Skipped {count} without a date, first {table.place(rows[0])} ({cells[rows[0]][:60]!r}).")
