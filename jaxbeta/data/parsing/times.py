"""Finding the time of each row of a table."""

import re

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import dates, fiscal, numbers, sections, stamps, undated, words
from jaxbeta.data.parsing.table import Records, Table, shifted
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
            table.without(candidates, reading), None if ignored else undated.label_column(table, reading), reading
        )
    if name not in candidates and not _mostly_dates(table.cells[name]):
        return undated.attach(table, name, reading)

    cells, parts = _written_dates(name, table, reading)
    if reading.time is None and (step := _step_within_years(table, name, parts)):
        reading.note(f"Took the times from {step!r}, which counts on through the years in {name!r}.")
        return undated.attach(table.without(candidates, reading), step, reading)
    headings = [*table.headings.get("time", parts)[:2], ""] if table.melted and len(parts) == 1 else parts
    written = fiscal.on_calendar(cells, headings, lambda: _groups(table, [*candidates, *parts]), reading)
    heading = " ".join(parts[1:]) or name
    days, units = dates.parse(written, reading, heading=heading, context=" ".join([table.title, *table.cells]))
    if reading.time is None and (others := [other for other in candidates if other not in parts]):
        _check_side_by_side(table, name, others)
        reading.note(f"Took the dates from {name!r}, not {quoted(others)}; --time changes that.")
    spare = [other for other in table.cells if _is_calendar_part(other, table)]
    spare += ["index"] * (table.index == "index" and table.cells["index"].dtype.kind == "f")  # A frame's row labels.
    rest = table.without([*candidates, *parts, *spare], reading)
    dated = ~days.isna()
    _check_shifted_rows(table, parts, dated)
    _check_undated_rows(rest, cells, dated, reading)
    return Records(rest, days, units, clocks=_clocks(table, name), leading=table.before(name)).only(dated)


def _groups(table: Table, times: list[str]) -> np.ndarray:
    """A number for each row, by the text in its other columns."""
    free = [name for name in table.cells if name not in times and not words.mentions_flag(name)]
    worded = [name for name in free if numbers.has_words(table.cells[name])]
    labels = pd.DataFrame(texts(table.cells[worded]))
    labels = labels.loc[:, (numbers.kinds(labels) == "text").mean(axis=0) > 0.5]  # Not a rare remark, nor a bad cell.
    return labels.groupby(list(labels)).ngroup().to_numpy() if labels.shape[1] else np.zeros(len(labels), int)


def _clocks(table: Table, name: str) -> np.ndarray | None:
    """Each row's time of day: from a column of hours, or else as its date is written."""
    for other, column in table.cells.items():
        if (words.is_hour(str(other)) and numbers.are_numbers(sample(column)).all()) or stamps.are_clocks(column):
            return texts(column)
    hours = each(lambda cell: stamps.clock(cell)[0], texts(table.cells[name]), float)
    return np.nan_to_num(hours) if (hours > 0).any() else None


def _step_within_years(table: Table, name: str, parts: list[str]) -> str | None:
    """The column that counts the steps, where the dates are only years and each year has several."""
    if table.melted or not _are_years(texts(table.cells[name])):
        return None
    for other in table.cells:
        if other in (name, "index") or not words.is_step(other):
            continue
        pairs = pd.DataFrame({"step": numbers.values(table.cells[other]), "year": filled(texts(table.cells[name]))})
        pairs = pairs.dropna().drop_duplicates()
        runs_on = pairs["step"].is_unique and len(pairs) > pairs["year"].nunique()
        most = 53 if words.unit_named(other) == "week" else 13
        is_free = len(parts) == 1 or (other == parts[1] and pairs["step"].max() > most)
        if runs_on and is_free and not numbers.has_fraction(pairs["step"].to_numpy()).any():
            return other
    return None


def _are_years(cells: np.ndarray) -> bool:
    found = [stamp for stamp in map(stamps.parse, pd.unique(cells)) if stamp]
    one_month = len(found) == 1 and found[0].kind == "numbered" and 1 <= found[0].number <= 12  # As 2011-12 is.
    return bool(found) and all(map(stamps.is_year, found)) and not one_month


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
    called_dates = words.mentions_date(name) and not words.is_step(name)
    return days if called_dates or calendar_steps.sum() > 0.8 * max(len(known) - 1, 1) else None


def _holds_dates(name: str, table: Table) -> bool:
    """Bare numbers such as 1999 are dates only under a fitting name, or when they run on without a break."""
    column = table.cells[name]
    if not _mostly_dates(column):
        return _serial_days(name, table) is not None
    cells = sample(column)
    if fold(name) == "ds" and numbers.are_numbers(cells).all() and not stamps.are_dates(texts(column)).all():
        return False  # Steps, of which some pass for years.
    if words.mentions_time(name) or words.mentions_fiscal(name) or numbers.are_numbers(cells).mean() < 0.5:
        return not words.mentions_code(name) or words.mentions_time(name)
    years = np.unique([stamp.year for stamp in map(stamps.parse, cells) if stamp])
    return name == table.cells.columns[0] and bool((np.diff(years) == 1).all())


def _merit(name: str, table: Table) -> tuple[bool, bool, bool, int]:
    count = table.cells[name].nunique()
    only_fiscal = words.mentions_fiscal(name) and _are_years(sample(table.cells[name]))
    return not words.mentions_publication(name), not only_fiscal, count > 1 and words.mentions_time(name), count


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
    if not _are_years(cells):
        return cells, [name]
    parts = {other: unit for other in table.cells if other != name and (unit := _unit_within_year(other, table))}
    if len(set(cells)) == len(cells):  # With one row a year, a column q or MO is a series.
        parts = {other: unit for other, unit in parts.items() if len(other) > 2}
    if not parts:
        return cells, [name]
    calendar = not words.mentions_fiscal(name)
    part = max(parts, key=lambda other: (calendar and not words.mentions_fiscal(other), table.cells[other].nunique()))
    within = each(lambda cell: re.sub(r"^(\d+)\.0$", r"\1", stamps.ROMAN.get(cell, cell)), texts(table.cells[part]))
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
    unit = words.unit_named(name)
    if table.cells[name].dtype.kind == "f" and not (unit or words.mentions_time(name)):
        return None
    cells = sample(table.cells[name])
    if not len(cells):
        return None
    counts = np.mean([cell in stamps.ROMAN or bool(re.fullmatch(r"\d\d?(\.0)?", cell)) for cell in cells]) > 0.6
    if counts and (unit or fold(name).rpartition(" ")[2] in ("period", "periodo", "periode")):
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


def _check_shifted_rows(table: Table, parts: list[str], dated: np.ndarray) -> None:
    """A row with its date in another column, and a number beside that, has lost or gained a separator."""
    rows = np.flatnonzero(~dated)
    if table.melted or not len(rows) or not dated.any():
        return
    cells = texts(table.cells.iloc[rows])
    is_date, values = stamps.are_dates(cells), numbers.values(cells)
    elsewhere = (
        is_date & ~table.cells.columns.isin(parts) & ~stamps.are_dates(texts(table.cells[dated][:50])).any(axis=0)
    )
    # Under the table, a note may well hold its own number and then a year.
    inner = (rows[:, None] < np.flatnonzero(dated)[-1]) | (elsewhere.cumsum(axis=1) > 0)
    measured = ~is_date & np.where(inner, np.isfinite(values), numbers.has_fraction(values))
    for at in np.flatnonzero(elsewhere.any(axis=1) & measured.any(axis=1))[:1]:
        raise shifted(table.place(rows[at]), f"the date {cells[at][elsewhere[at]][0]!r}")


def _check_undated_rows(table: Table, cells: np.ndarray, dated: np.ndarray, reading: Reading) -> None:
    """Notes and totals may go; a row of data whose date cannot be read may not."""
    rows = np.flatnonzero(~dated)
    if not len(rows):
        return
    is_number = numbers.are_numbers(table.cells.to_numpy())
    measured = is_number[rows][:, is_number[dated].any(axis=0) if dated.any() else slice(None)].any(axis=1)
    last = np.flatnonzero(dated)[-1] if dated.any() else len(cells)
    own = table.cells.drop(columns=sections.COLUMN, errors="ignore")
    for row in rows[~measured & (rows < last)]:
        if words.is_time(cells[row]) and set(texts(own.iloc[row])) - {"", *own}:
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
