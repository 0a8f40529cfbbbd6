"""Whether a table is wide or long, and which of a long one's columns holds the values."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import keys, words
from jaxbeta.tables.numbers import Numbers, has_fraction, has_words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import SECTION, Records, Table
from jaxbeta.tables.text import filled, find, matching, texts

Judge = Callable[[Table, Numbers], list[str]]
"""Given a long table's columns of numbers, those that may be its values."""


def fill_merged(records: Records, reading: Reading) -> Records:
    """Labels before repeated times that are written only in the first of their rows, as merged cells are."""
    cells = records.table.cells
    if not (records.table.from_file and records.times.has_duplicates):
        return records
    free = [name for name in records.leading if name in cells and name not in reading.reserved]
    written = {name: texts(cells[name]) for name in free if not words.mentions_flag(name)}
    merged = {name: filled(labels) for name, labels in written.items() if labels[0] and (labels == "").mean() >= 0.5}
    if merged and keys.naming_columns(records, [name for name in cells if has_words(cells[name])], Reading()) is None:
        return dataclasses.replace(records, table=records.table.having(cells.assign(**merged)))
    return records


def stack_sections(records: Records, reading: Reading) -> Records:
    """Sections of a wide table as a long one, with a series for each section and column."""
    table = records.table
    if SECTION not in table.cells or not table.from_file or table.melted or reading.value:
        return records
    if not (records.times.has_duplicates or table.sectioned):
        return dataclasses.replace(records, table=table.without([SECTION], reading))
    numbers, taken = Numbers(table.cells, reading), [SECTION, *matching(table.cells, reading.reserved)]
    numeric = [name for name in table.cells if name not in taken and numbers.is_numeric(table.cells[name])]
    if len(numeric) < 2 or any(map(words.is_value, numeric)):
        return records
    long = table.having(table.cells.drop(columns=numeric)).melt(table.cells[numeric].to_numpy(), column=numeric)
    return dataclasses.replace(records.only(np.repeat(np.arange(len(table.cells)), len(numeric))), table=long)


def value_column(table: Table, reading: Reading) -> str | None:
    """The one column of values, where the options or its name single it out."""
    if table.melted:
        return "value"
    if reading.value is not None and (not reading.first or matching(table.cells, [reading.value])):
        return find("column of values", reading.value, table.cells)
    named = [name for name in table.cells if words.is_value(name) and not matching([name], reading.reserved)]
    named = [] if matching(table.cells, reading.columns) else named
    return max(named, key=lambda name: (texts(table.cells[name].iloc[:200]) != "").sum(), default=None)


def long_columns(
    records: Records, value: str | None, numbers: Numbers, reading: Reading, judge: Judge
) -> tuple[list[str], str | None]:
    """The columns that name the series and the column of values; or no such column, if the table is wide."""
    table, repeating = records.table, records.times.has_duplicates
    others = [name for name in table.cells if name != value and not matching([name], reading.reserved)]
    known = [name for key in reading.first.get("keys", ()) for name in matching(others, [key])]
    wide = isinstance(records.times, pd.RangeIndex) or len(matching(table.cells, reading.columns)) > 1
    ids = known or ([] if table.melted or wide else keys.identifiers(records, others))
    numeric = [] if value else [name for name in others if name not in ids and numbers.is_numeric(table.cells[name])]
    measured = [name for name in others if value and _varies_finely(numbers.values(table.cells[name]))]
    if not (repeating or table.melted or ids):
        # Among other measurements, a column called "value" is just one more series.
        return [], None if measured and not reading.value and len(others) < 4 else value
    labels = [name for name in others if name not in numeric + measured] if repeating or not ids else ids
    whole = [name for name in numeric if not has_fraction(numbers.values(table.cells[name])).any()]
    if known and not keys.repeats(records, keys.labels_of(table.cells[known])).any():
        naming: list[str] | None = known
    elif (naming := keys.naming_columns(records, labels or measured, reading)) is None and whole:
        naming = keys.naming_columns(records, labels + (whole[:-1] if whole == numeric else whole), reading)
    if naming is None and records.units is None and not ids:
        return [], value
    # A date or two repeated under a remark such as "revised" are a slip, not a series.
    slips = not (table.melted or ids) and records.times.duplicated().sum() <= min(2, len(records.times) / 10)
    if naming is None or slips:
        raise keys.repeated(records, labels if naming is None else [])
    numeric = [name for name in numeric if name not in naming]
    return naming, value or _choose_value(table.having(table.cells[numeric]), naming, numbers, reading, judge)


def _varies_finely(values: np.ndarray) -> bool:
    return len(np.unique(values[has_fraction(values)])) > len(values) / 4


def _choose_value(numeric: Table, naming: list[str], numbers: Numbers, reading: Reading, judge: Judge) -> str:
    if len(asked := matching(reading.columns, numeric.cells)) == 1:
        reading.columns = tuple(name for name in reading.columns if name not in asked)
        return find("column of values", asked[0], numeric.cells)
    if numeric.cells.columns.empty:
        raise InputError(f"No column beside {quoted(naming)} holds numbers. Check the export.")
    if len(likely := judge(numeric, numbers) or list(numeric.cells)) > 1:
        raise InputError(
            f"The table has a row for each time and {quoted(naming)}, and several columns of numbers: "
            f"{quoted(likely, 12)}. Choose one, as in {option('value', likely[0])}."
        )
    if numeric.cells.shape[1] > 1:
        reading.note(f"Took the values from {likely[0]!r}; --value chooses another column.")
    return likely[0]
