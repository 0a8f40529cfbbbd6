"""Finding the time of each row of a table: a date, a step or other label, or its position."""

import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted
from jaxbeta.tables import dates, layout, numbers, stamps, words
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import SECTION, Records, Table, shifted
from jaxbeta.tables.text import each, filled, find, fold, matching, sample, texts

_SERIAL_DAYS = (3000, 80000)
_LAST_ROW_NUMBER = 999  # A later frame's larger labels may be mistyped years.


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
        if name not in candidates and not stamps.mostly(table.cells[name]):
            return _undated(table, name, [], reading)
    elif name is None or reading.time == "none" or reading.first.get("frequency", "") is None:
        labels = None if reading.time else known[0] if known else _label_column(table, free, candidates, reading)
        return _undated(table, labels, [other for other in candidates if other != labels], reading)

    cells, parts = _written_dates(name, table, reading)
    if reading.time is None and not reading.first and (step := _step_within_years(table, name, parts)):
        reading.note(f"Took the times from {step!r}, which counts on through the years in {name!r}.")
        return _undated(table, step, candidates, reading)
    headings = [*table.headings.get("time", parts)[:2], ""] if table.melted and len(parts) == 1 else parts
    written = dates.on_calendar(cells, headings, table.cells.drop(columns=[*candidates, *parts]), reading)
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
    found, coded = list[str](), list[str]()
    for name in free:
        column = table.cells[name]
        if not stamps.mostly(column):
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
        elif name == table.leading(reading) and (np.diff(years) == 1).all():
            found.append(name)
    return found or coded  # A label such as "Series ID" may head its row, and not the dates under it.


def _merit(name: str, table: Table) -> tuple[bool, bool, bool, int]:
    count = table.cells[name].nunique()
    only_fiscal = words.mentions_fiscal(name) and _are_years(sample(table.cells[name]))
    return not words.mentions_publication(name), not only_fiscal, count > 1 and words.mentions_time(name), count


def _are_years(cells: np.ndarray) -> bool:
    found = [stamp for stamp in map(stamps.parse, pd.unique(cells)) if stamp]
    one_month = len(found) == 1 and found[0].kind == "numbered" and 1 <= found[0].number <= 12  # As 2011-12 is.
    return bool(found) and all(map(stamps.is_year, found)) and not one_month


def _serial_days(name: str, table: Table, reading: Reading) -> np.ndarray | None:
    """A column's dates, if it holds the day counts that spreadsheets keep them as."""
    is_known = name == reading.first.get("time") and reading.first.get("frequency")
    if not (is_known or words.mentions_time(name) or name == table.leading(reading)):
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
    if not stamps.mostly(table.cells[name]) and (days := _serial_days(name, table, reading)) is not None:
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
        if (words.is_hour(str(other)) and numbers.are_numbers(sample(column)).all()) or stamps.are_clocks(column):
            return texts(column)
    hours = each(lambda cell: stamps.clock(cell)[0], texts(table.cells[name]), float)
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


def _label_column(table: Table, free: list[str], dates: list[str], reading: Reading) -> str | None:
    """The one of the `free` columns that orders a table, if one does. Its columns of `dates` are not used."""
    for name in (name for name in free if name not in (*dates, *table.row_numbers)):
        if table.cells[name].dtype.kind == "f" and not words.is_step(name):
            continue
        values = numbers.values(cells := sample(table.cells[name]))
        if np.isnan(values).sum() <= len(cells) / 2:
            in_order = not numbers.has_fraction(values).any() or (np.diff(values) >= 0).all()
            if words.is_step(name) and len(cells) and in_order:
                return name
        elif words.is_time(name) or (name not in reading.reserved and np.mean([*map(_looks_like_time, cells)]) > 0.8):
            raise InputError(f"{cells[0]!r}, in {name!r}, is not a date with a year. Write YYYY-MM-DD, or {IN_ORDER}.")
    # The steps of a long table, whatever their name, count up anew for each label in another column.
    free = [name for name in free if not matching([name], reading.reserved) and not matching(free, reading.columns)]
    for name in [name for name in free if words.is_identifier(name) or numbers.has_words(table.cells[name])][:3]:
        groups = pd.factorize(texts(table.cells[name]))[0]
        for other in free if 1 < groups.max() + 1 <= len(groups) / 2 else ():
            steps = pd.Series(numbers.values(table.cells[other]))
            if steps.duplicated().any() and (steps.groupby(groups).diff().dropna() == 1).all() and steps.notna().all():
                return other
    return None if table.index in dates else table.index


def _looks_like_time(cell: str) -> bool:
    """Whether a cell holds a year, a month's name or a time of day."""
    is_month = stamps.is_part_of_year(cell) and not re.fullmatch(r"[a-zA-Z]\W?\d+", cell)
    return is_month or bool(re.search(r"(19|20)\d\d|^\d\d?:\d\d|^\d\d/\d\d$", cell))


def _undated(table: Table, name: str | None, dates: list[str], reading: Reading) -> Records:
    """The rows of `table` with their labels in the column `name` or else their positions, and the `dates` aside."""
    if table.from_file and not (reading.first and reading.covariates):  # Future covariates may be text.
        table = _without_footer(table, reading)
    if name is not None and "frequency" in reading.first:
        cells, is_dated = texts(table.cells[name]), reading.first["frequency"]
        if name in ("index", "t", "step")[: 3 if is_dated else 1] and (numbers.values(cells) <= _LAST_ROW_NUMBER).all():
            table, name = table.having(table.cells.drop(columns=name)), None
        elif is_dated:
            raise InputError(f"The earlier data have dates, but {cells[0]!r}, in {name!r}, is none. Correct it.")
    if name is None:
        if table.from_file and reading.time is None:
            reading.note("Found no dates, so the rows are taken in order; --time names a column of times.")
        table = _with_empty_rows(table, reading) if table.from_file else table
        return Records(table.without(dates, reading), pd.RangeIndex(len(table.cells), name="time"), table.cells[dates])
    labels, reading.habits["time"] = texts(table.cells[name]), name
    for blank in np.flatnonzero(labels == "")[:1]:
        raise InputError(f"The column of times, {name!r}, is empty in {table.place(blank)}. Fill it in.")
    rest = table.without([*{name, *dates, *table.row_numbers}], reading)
    values = numbers.Numbers(table.cells, reading).values(labels)
    whole = np.isfinite(values).all() and not numbers.has_fraction(values).any()
    times = pd.Index(values.astype(int) if whole else values if np.isfinite(values).all() else labels, name="time")
    if whole and (words.unit_named(name) or fold(name) in ("day", "period")):
        for _, steps in pd.Series(values).groupby(layout.groups(rest.cells)):
            signs = np.sign(np.diff([*steps, steps.iloc[0]]))  # Going round, they turn back once, but not at the end.
            if steps.is_unique and abs(signs.sum()) == len(signs) - 2 > 1 and signs[-1] * signs.sum() > 0:
                raise InputError(f"The numbers in {name!r} cross a new year. Add a column of years, or {IN_ORDER}.")
    counts = whole and words.is_step(name) and name != "index"
    return Records(rest, times, table.cells[dates], counted=counts, leading=table.before(name))


def _with_empty_rows(table: Table, reading: Reading) -> Table:
    """In a single column, an empty row is a missing value. In several, it is only spacing."""
    lines = range(table.cells.index[0], table.cells.index[-1] + 1)
    empty = len(lines) - len(table.cells)
    if empty > 0 and table.cells.shape[1] == 1 and empty < len(table.cells) - 1:
        reading.note(f"Read {counted(empty, 'empty row')} as missing.")
        return table.having(table.cells.reindex(lines, fill_value=""))
    if empty > 0:
        reading.note(f"Skipped {counted(empty, 'empty row')}; write NA in a row to keep it as a gap.")
    return table


def _without_footer(table: Table, reading: Reading) -> Table:
    """A table without dates ends with its last row that has values and is not a total."""
    has_values = (~np.isin(numbers.kinds(table.cells), ["text", "blank"])).any(axis=1)
    is_total = np.array([words.mentions_total(cell) for cell in texts(table.cells.iloc[:, 0])])
    if skipped := int((has_values & ~is_total)[::-1].argmax()):
        reading.note(f"Skipped {counted(skipped, 'row')} under the data, from {table.place(-skipped)}.")
    return table.having(table.cells.iloc[: len(table.cells) - skipped])
