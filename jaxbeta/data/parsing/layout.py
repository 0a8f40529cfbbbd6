"""Whether a table is wide or long, and which of a long one's columns holds the values."""

import dataclasses

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import keys, roles, sections, words
from jaxbeta.data.parsing.numbers import Numbers, has_fraction, has_words
from jaxbeta.data.parsing.table import Records, Table
from jaxbeta.data.parsing.text import filled, find, matching, quoted, texts
from jaxbeta.errors import InputError


def fill_merged(records: Records, reading: Reading) -> Records:
    """Labels before repeated times that are written only in the first of their rows, as merged cells are."""
    cells = records.table.cells
    if not (records.table.from_file and records.times.has_duplicates):
        return records
    written = {name: texts(cells[name]) for name in records.leading if name in cells and name not in reading.reserved}
    merged = {name: labels for name, labels in written.items() if labels[0] and (labels == "").mean() >= 0.5}
    merged = {name: labels for name, labels in merged.items() if not words.mentions_flag(name)}
    labels = [name for name in cells if merged and has_words(cells[name])]
    if not merged or keys.naming_columns(records, labels, Reading()) is not None:
        return records
    whole = {name: pd.Series(filled(labels), cells.index, object) for name, labels in merged.items()}
    return dataclasses.replace(records, table=records.table.having(cells.assign(**whole)))


def stack_sections(records: Records, reading: Reading) -> Records:
    """Sections of a wide table as a long one, with a series for each section and column."""
    table = records.table
    if sections.COLUMN not in table.cells or not table.from_file or table.melted or reading.value:
        return records
    if not (records.times.has_duplicates or table.sectioned):
        return dataclasses.replace(records, table=table.without([sections.COLUMN], reading))
    numbers = Numbers(table.cells, reading)
    free = [name for name in table.cells if name != sections.COLUMN and not matching([name], reading.reserved)]
    numeric = [name for name in free if _is_numeric(table.cells[name], numbers)]
    if len(numeric) < 2 or any(map(words.is_value, numeric)):
        return records
    records = records.only(np.repeat(np.arange(len(table.cells)), len(numeric)))
    cells = records.table.cells.drop(columns=numeric)
    cells["column"], cells["value"] = np.tile(numeric, len(table.cells)), table.cells[numeric].to_numpy().ravel()
    return dataclasses.replace(records, table=dataclasses.replace(table, cells=cells, melted=True))


def value_column(table: Table, reading: Reading) -> str | None:
    """The one column of values, where the options or its name single it out."""
    if table.melted:
        return "value"
    if reading.value is not None:
        return find("column of values", reading.value, table.cells)
    if matching(table.cells, reading.columns):
        return None
    named = [name for name in table.cells if words.is_value(name) and not matching([name], reading.reserved)]
    return max(named, key=lambda name: (texts(table.cells[name].iloc[:200]) != "").sum(), default=None)


def long_columns(
    records: Records, value: str | None, numbers: Numbers, reading: Reading
) -> tuple[list[str], str | None]:
    """The columns that name the series and the column of values; or no such column, if the table is wide."""
    table = records.table
    taken = {value, *matching(table.cells, reading.reserved)}
    others = [name for name in table.cells if name not in taken]
    several = len(matching(table.cells, reading.columns)) > 1
    ids = [] if table.melted or several else keys.identifiers(records, others)
    if isinstance(records.times, pd.RangeIndex):
        if ids and words.is_identifier(ids[0]) and not (reading.time or reading.columns or reading.covariates):
            raise InputError(
                f"The column {ids[0]!r} names several series, but none holds their times. Add one, or name it with "
                f"--time; or take all rows as one series with {option('time', 'none')}."
            )
        ids = []
    if not records.times.has_duplicates and not table.melted and not ids:
        # Among other measurements, a column called "value" is just one more series.
        measured = value and not reading.value and any(_varies_finely(table.cells[name], numbers) for name in others)
        return [], None if measured and len(others) < 4 else value
    if not records.times.has_duplicates and ids:
        others = ids + [name for name in others if name not in ids and _is_numeric(table.cells[name], numbers)] * (
            not value
        )
    if value is not None:
        others = [name for name in others if not _varies_finely(table.cells[name], numbers)] or others
        naming = keys.naming_columns(records, others, reading)
    else:
        numeric = [name for name in others if name not in ids and _is_numeric(table.cells[name], numbers)]
        whole = [name for name in numeric if not has_fraction(numbers.values(table.cells[name])).any()]
        others = [name for name in others if name not in numeric]
        naming = keys.naming_columns(records, others, reading)
        if naming is None and whole:
            naming = keys.naming_columns(records, others + (whole[:-1] if whole == numeric else whole), reading)
    if naming is None and records.units is None:
        return [], value
    # A date or two repeated under a remark such as "revised" are a slip, not a series.
    slips = not (table.melted or ids) and records.times.duplicated().sum() <= min(2, len(records.times) / 10)
    if naming is None or slips:
        raise keys.repeated(records, others if naming is None else [])
    if value is None:
        value = _choose_value(table, [name for name in numeric if name not in naming], naming, numbers, reading)
    return naming, value


def _is_numeric(column: pd.Series, numbers: Numbers) -> bool:
    return bool(np.isfinite(numbers.values(column)).any()) and not numbers.is_text(column)


def _varies_finely(column: pd.Series, numbers: Numbers) -> bool:
    values = numbers.values(column)
    return len(np.unique(values[has_fraction(values)])) > len(values) / 4


def _choose_value(table: Table, numeric: list[str], naming: list[str], numbers: Numbers, reading: Reading) -> str:
    asked = matching(reading.columns, numeric)
    if len(asked) == 1:
        reading.columns = tuple(name for name in reading.columns if name not in asked)
        return find("column of values", asked[0], numeric)
    if not numeric:
        raise InputError(f"None of the columns {quoted(table.cells)} holds numbers. Check the export.")
    about = ["\n".join([name, *table.headings.get(name, ())]) for name in numeric]
    columns = roles.Columns.of(numeric, about, table.cells[numeric].to_numpy(), numbers, long=False)
    if reading.support == "real":
        fit = np.ones(len(numeric), bool)
    elif reading.bounds or reading.trials is not None:
        fit = ~roles.labels(columns)
    else:
        fit = ~roles.not_rates(columns, table.title) & ~columns.large
        decimal = fit & (~columns.whole | columns.called_rates)
        fit = decimal if decimal.any() else fit
    likely = [name for name, fits in zip(numeric, fit, strict=True) if fits] or numeric
    if len(likely) > 1:
        raise InputError(
            f"The table has a row for each time and {quoted(naming)}, and several columns of numbers: "
            f"{quoted(likely, 12)}. Choose one, as in {option('value', likely[0])}."
        )
    if len(numeric) > 1:
        reading.note(f"Took the values from {likely[0]!r}; --value chooses another column.")
    return likely[0]
