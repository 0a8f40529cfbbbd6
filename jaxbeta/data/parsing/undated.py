"""Tables without dates: rows in order, or labelled by steps, depths or names."""

import re

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import numbers, stamps, words
from jaxbeta.data.parsing.table import Records, Table
from jaxbeta.data.parsing.text import counted, matching, sample, texts
from jaxbeta.errors import InputError


def label_column(table: Table, reading: Reading) -> str | None:
    """The column that orders a table without dates, if one does."""
    for name in table.cells:
        column = table.cells[name]
        if column.dtype.kind == "f" and name != table.index and not words.is_step(name):
            continue
        cells = sample(column)
        values = numbers.values(cells)
        if np.isnan(values).sum() > len(cells) / 2:
            if words.is_time(name) or (name not in reading.reserved and _look_like_times(cells)):
                raise InputError(
                    f"The column {name!r} seems to hold times, but {cells[0]!r} is not a date with a year. Write dates "
                    f"as YYYY-MM-DD, or take the rows in order with {option('time', 'none')}."
                )
        elif (
            words.is_step(name)
            and len(cells)
            and (not numbers.has_fraction(values).any() or (np.diff(values) >= 0).all())
        ):
            return name
    return _restarting_count(table, reading) or table.index


def _look_like_times(cells: np.ndarray) -> bool:
    """Whether most cells hold a year, a month's name or a time of day."""
    months = [stamps.is_part_of_year(cell) and not re.fullmatch(r"[a-zA-Z]\W?\d+", cell) for cell in cells]
    found = [bool(re.search(r"(19|20)\d\d|^\d\d?:\d\d|^\d\d/\d\d$", cell)) for cell in cells]
    return bool(np.mean(np.logical_or(months, found)) > 0.8)


def _restarting_count(table: Table, reading: Reading) -> str | None:
    """A column that counts up anew for each label in another, whatever its name: the steps of a long table."""
    free = [name for name in table.cells if not matching([name], (*reading.reserved, *reading.columns))]
    ids = [name for name in free if words.is_identifier(name) or numbers.has_words(table.cells[name])]
    for name in ids[:3] if not matching(table.cells, reading.columns) else ():
        groups = pd.factorize(texts(table.cells[name]))[0]
        for other in free if 1 < groups.max() + 1 <= len(groups) / 2 else ():
            steps = pd.Series(numbers.values(table.cells[other]))
            if steps.duplicated().any() and (steps.groupby(groups).diff().dropna() == 1).all() and steps.notna().all():
                return other
    return None


def attach(table: Table, name: str | None, reading: Reading) -> Records:
    """The rows of `table` with their labels in the column `name`, or else with their positions."""
    if table.from_file:
        table = _without_footer(table, reading)
    if name is None:
        if table.from_file and reading.time is None:
            reading.note("Found no dates, so the rows are taken in order; --time names a column of times.")
        table = _with_empty_rows(table, reading) if table.from_file else table
        return Records(table, pd.RangeIndex(len(table.cells), name="time"))
    column = table.cells[name]
    if (blank := np.flatnonzero(texts(column) == "")).size:
        raise InputError(f"The column of times, {name!r}, is empty in {table.place(blank[0])}. Fill it in.")
    values = numbers.Numbers(table.cells, reading).values(column)
    if np.isfinite(values).all():
        times = pd.Index(values if numbers.has_fraction(values).any() else values.astype(int), name="time")
    else:
        times = pd.Index(texts(column), name="time")
    counts = pd.api.types.is_integer_dtype(times) and words.is_step(name) and name != "index"
    return Records(table.without([name], reading), times, counted=counts, leading=table.before(name))


def _with_empty_rows(table: Table, reading: Reading) -> Table:
    """In a single column, an empty row is a missing value. In several, it is only spacing."""
    lines = table.cells.index
    empty = lines[-1] - lines[0] + 1 - len(lines)
    if not empty:
        return table
    if table.cells.shape[1] > 1 or empty >= len(lines) - 1:
        reading.note(f"Skipped {counted(empty, 'empty row')}; write NA in a row to keep it as a gap.")
        return table
    reading.note(f"Read {counted(empty, 'empty row')} as missing.")
    return table.having(table.cells.reindex(range(lines[0], lines[-1] + 1), fill_value=""))


def _without_footer(table: Table, reading: Reading) -> Table:
    """A table without dates ends with its last row that has values and is not a total."""
    cells = table.cells.to_numpy()
    has_values = (~np.isin(numbers.kinds(cells), ["text", "blank"])).any(axis=1)
    is_total = np.array([isinstance(cell, str) and words.mentions_total(cell) for cell in cells[:, 0]])
    end = len(cells) - int((has_values & ~is_total)[::-1].argmax())
    if end < len(cells):
        reading.note(f"Skipped {counted(len(cells) - end, 'row')} under the data, from {table.place(end)}.")
    return table.having(table.cells.iloc[:end])
