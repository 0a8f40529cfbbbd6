"""Whether a table is wide or long, and which of a long one's columns name the series and hold the values."""

import dataclasses
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import numbers, stamps, timeline, words
from jaxbeta.tables.numbers import Numbers, has_fraction, has_words
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import SECTION, Records, Table
from jaxbeta.tables.text import each, filled, find, matching, texts

Judge = Callable[[Table, Numbers], list[str]]  # Of a long table's columns of numbers, those that may be its values.


def fill_merged(records: Records, reading: Reading) -> Records:
    """Labels before repeated times that are written only in the first of their rows, as merged cells are."""
    cells = records.table.cells
    if not (records.table.from_file and records.times.has_duplicates):
        return records
    free = [name for name in records.leading if name in cells and name not in reading.reserved]
    written = {name: texts(cells[name]) for name in free if not words.mentions_flag(name)}
    merged = {name: filled(labels) for name, labels in written.items() if labels[0] and (labels == "").mean() >= 0.5}
    if merged and naming_columns(records, [name for name in cells if has_words(cells[name])], Reading()) is None:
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
    ids = known or ([] if table.melted or wide else identifiers(records, others))
    numeric = [] if value else [name for name in others if name not in ids and numbers.is_numeric(table.cells[name])]
    fractions = {name: has_fraction(np.unique(numbers.values(table.cells[name]))).sum() for name in others}
    measured = [name for name in others if value and fractions[name] > len(table.cells) / 4]
    if not (repeating or table.melted or ids):
        # Among other measurements, a column called "value" is just one more series.
        return [], None if measured and not reading.value and len(others) < 4 else value
    labels = [name for name in others if name not in numeric + measured] if repeating or not ids else ids
    whole = [name for name in numeric if not fractions[name]]
    if known and not repeats(records, labels_of(table.cells[known])).any():
        naming: list[str] | None = known
    elif (naming := naming_columns(records, labels or measured, reading)) is None and whole:
        naming = naming_columns(records, labels + (whole[:-1] if whole == numeric else whole), reading)
    if naming is None and records.units is None and not ids:
        return [], value
    # A date or two repeated under a remark such as "revised" are a slip, not a series.
    slips = not (table.melted or ids) and records.times.duplicated().sum() <= min(2, len(records.times) / 10)
    if naming is None or slips:
        raise repeated(records, labels if naming is None else [])
    numeric = [name for name in numeric if name not in naming]
    return naming, value or _choose_value(table.having(table.cells[numeric]), naming, numbers, reading, judge)


def _choose_value(numeric: Table, naming: list[str], numbers: Numbers, reading: Reading, judge: Judge) -> str:
    if len(asked := matching(reading.columns, numeric.cells)) == 1:
        reading.columns = tuple(name for name in reading.columns if name not in asked)
        return find("column of values", asked[0], numeric.cells)
    if numeric.cells.columns.empty:
        raise InputError(f"No column beside {quoted(naming)} holds numbers. Check the export.")
    if len(likely := judge(numeric, numbers) or list(numeric.cells)) > 1:
        remedy = f"Choose one, as in {option('value', likely[0])}"
        raise InputError(f"The values of each {quoted(naming)} may be in any of {quoted(likely, 12)}. {remedy}.")
    if numeric.cells.shape[1] > 1:
        reading.note(f"Took the values from {likely[0]!r}; --value chooses another column.")
    return likely[0]


def labels_of(cells: pd.DataFrame) -> pd.DataFrame:
    """Cells as labels. Those of a column that differ only in letter case or width take its first spelling."""

    def spelled(labels: np.ndarray) -> np.ndarray:
        first: dict[str, str] = {}
        return each(lambda label: first.setdefault(unicodedata.normalize("NFKC", label).casefold(), label), labels)

    return pd.DataFrame({name: spelled(texts(cells[name])) for name in cells}, index=range(len(cells)), dtype=object)


def numbered(labels: pd.DataFrame) -> np.ndarray:
    """A number for each distinct row, in their order."""
    rows = labels if labels.shape[1] else labels.assign(all=0)
    return rows.groupby(list(rows), sort=False).ngroup().to_numpy()


def label_columns(cells: pd.DataFrame) -> list[str]:
    """The columns of ids or mostly of text, but for flags and times of day. Not a rare remark, nor a bad cell."""
    free = [name for name in cells if not words.mentions_flag(name) and not stamps.are_clocks(cells[name])]
    worded = [name for name in free if numbers.has_words(cells[name])]
    worded = [name for name in worded if (numbers.kinds(cells[name]) == "text").mean() > 0.5]
    return [name for name in free if name in worded or words.mentions_id(name)]


def groups(cells: pd.DataFrame) -> np.ndarray:
    """A number for each row's series, as far as can be told before the times are known."""
    return numbered(labels_of(cells[label_columns(cells)]))


def identifiers(records: Records, candidates: Sequence[str]) -> list[str]:
    """The columns that name series even where no two of these share a time.

    Such a column is called an id, or has its labels in blocks of rows and names places or stands where keys do:
    before the times, or before the only other column.
    """
    found, columns = [], list(records.table.cells)
    for name in (name for name in candidates if not words.is_remark(name)):
        column = records.table.cells[name]
        called = words.is_identifier(name) or (name == SECTION and records.table.sectioned)
        ahead = name in records.leading or (len(columns) == 2 and name == columns[0])
        is_text = (called or ahead or words.mentions_subject(name)) and numbers.has_words(column)
        if not (is_text or called or words.mentions_id(name)) or numbers.has_fraction(numbers.values(column)).any():
            continue
        labels = labels_of(column.to_frame())[name].to_numpy()
        in_blocks = (labels[1:] != labels[:-1]).sum() == len(set(labels)) - 1
        mixed = called or (isinstance(records.times, pd.RangeIndex) and words.mentions_subject(name))
        if 1 < len(set(labels)) <= len(labels) / 2 and all(labels) and (in_blocks or (mixed and is_text)):
            found.append(name)
    return found


def in_order(records: Records, reading: Reading) -> Records:
    """Rows without times, numbered anew within each series, so that a long table's are not joined end to end."""
    cells = records.table.cells.drop(columns=matching(records.table.cells, reading.reserved))
    ids = identifiers(records, list(cells))
    if reading.columns or reading.covariates:  # A regression's rows may be sorted by any label.
        ids = [name for name in ids if words.is_identifier(name)]
    if ids or (records.aside.shape[1] and records.aside.duplicated().any()):
        ids += [name for name in label_columns(cells) if not words.is_remark(name) and not cells[name].is_unique]
    labels = labels_of(cells[matching(cells, [*ids, *reading.first.get("keys", ())])])
    series = numbered(labels)
    if not series.any():
        return records
    steps = pd.Series(series).groupby(series).cumcount().to_numpy()
    dates = pd.Series(numbered(labels_of(records.aside))).groupby(steps).nunique()
    if not (reading.time or reading.first) or np.ptp(np.bincount(series)) or (dates > 1).any():
        remedy = f"Name a column of steps with --time or, if all have rows for the same times, {IN_ORDER}"
        raise InputError(f"The column {labels.columns[0]!r} names several series. {remedy}.")
    return dataclasses.replace(records, times=pd.Index(steps, name="time"), counted=True)


def naming_columns(records: Records, candidates: Sequence[str], reading: Reading) -> list[str] | None:
    """The fewest of `candidates` that leave one row for each series and time, or None if all of them do not."""
    labels = labels_of(records.table.cells[list(candidates)])
    codes = pd.DataFrame({name: pd.factorize(labels[name])[0] for name in labels}, labels.index)
    counts = codes.nunique()
    keys = [name for name in labels if counts[name] > 1]
    if not records.table.melted:
        # A column of remarks or row numbers would make a series of each row that it marks.
        limit = len(labels) / 2 if records.times.nunique() > 1 else len(labels)
        keys = [name for name in keys if counts[name] <= limit and (labels[name] != "").all()]
        keys = [name for name in keys if not words.mentions_flag(name)] if len(keys) > 1 else keys

    def dispensability(name: str) -> tuple[int, bool, int]:
        """Identifiers of whole series go first, then codes that have a label beside them."""
        is_code = words.mentions_code(name) or all(label == label.upper() for label in labels[name].iloc[:50])
        return counts[name], is_code, keys.index(name)

    if repeats(records, codes[keys]).any():
        return None
    for name in sorted(keys, key=dispensability, reverse=True):
        fewer = [other for other in keys if other != name]
        joins = numbered(codes[fewer]).max() < numbered(codes[keys]).max()
        needed = joins and (records.table.melted or not fewer or words.is_identifier(name))
        if not needed and not repeats(records, codes[fewer]).any():
            keys = fewer
            if joins:
                reading.note(f"The column {name!r} changes within a series, and was ignored; --where selects by it.")
    return keys


def repeats(records: Records, labels: pd.DataFrame) -> np.ndarray:
    """Which rows have the time and the `labels` of an earlier one."""
    return pd.MultiIndex.from_arrays([records.times, numbered(labels)]).duplicated()


def repeated(records: Records, candidates: Sequence[str]) -> InputError:
    """The error for a time that comes twice in one series."""
    labels = labels_of(records.table.cells[list(candidates)])
    labels = labels.loc[:, (labels.nunique() <= len(labels) / 2) & (labels != "").all()]
    labels = labels if repeats(records, labels).any() else labels[[]]
    second, series = int(repeats(records, labels).argmax()), numbered(labels)
    first = int(((series == series[second]) & (records.times == records.times[second])).argmax())
    of = f" for {quoted(labels.iloc[second])}" * bool(labels.shape[1])
    remedy = f"Keep one row for each series and period, none finer than daily; name each row's series; or {IN_ORDER}"
    for name, column in records.aside.items():
        if len(vintages := sorted(set(texts(column.iloc[[first, second]])))) > 1:
            remedy = f"They differ in {name!r}, as vintages do. Keep one, as with --where '{name}={vintages[1]}'"
    places = f"in {records.table.place(first)} and {records.table.place(second)}"
    return InputError(f"The time {timeline.label(records.times, second)} comes twice{of}, {places}. {remedy}.")
