"""Tables without dates: rows in order, or labelled by steps, depths or names."""

import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted
from jaxbeta.tables import keys, numbers, stamps, words
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import Records, Table
from jaxbeta.tables.text import fold, matching, sample, texts

_LAST_ROW_NUMBER = 999
"""A later frame's larger labels may be mistyped years."""


def label_column(table: Table, free: list[str], dates: list[str], reading: Reading) -> str | None:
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


def attach(table: Table, name: str | None, dates: list[str], reading: Reading) -> Records:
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
    rest, values = (
        table.without([*{name, *dates, *table.row_numbers}], reading),
        numbers.Numbers(table.cells, reading).values(labels),
    )
    whole = np.isfinite(values).all() and not numbers.has_fraction(values).any()
    times = pd.Index(values.astype(int) if whole else values if np.isfinite(values).all() else labels, name="time")
    if whole and (words.unit_named(name) or fold(name) in ("day", "period")):
        for _, steps in pd.Series(values).groupby(keys.groups(rest.cells)):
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
