"""The columns that tell the series of a long table apart."""

import dataclasses
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, quoted
from jaxbeta.tables import clock, numbers, timeline, words
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import SECTION, Records
from jaxbeta.tables.text import each, matching, texts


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
    free = [name for name in cells if not words.mentions_flag(name) and not clock.are_clocks(cells[name])]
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
        raise InputError(
            f"The column {labels.columns[0]!r} names several series. Name a column that numbers their steps with "
            f"--time. If all have rows for the same times, {IN_ORDER}."
        )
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
