"""The columns that tell the series of a long table apart."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import numbers, sections, words
from jaxbeta.data.parsing.table import Records
from jaxbeta.data.parsing.text import each, quoted, texts
from jaxbeta.errors import InputError

_REMARKS = (
    words.mentions_flag,
    words.mentions_method,
    words.mentions_publication,
    words.mentions_time,
    words.is_season,
)
"""The names of columns that may change along one series."""


def labels_of(cells: pd.DataFrame) -> pd.DataFrame:
    """Cells as labels. Those of a column that differ only in letter case or width take its first spelling."""

    def spelled(column: pd.Series) -> np.ndarray:
        first: dict[str, str] = {}
        return each(
            lambda label: first.setdefault(unicodedata.normalize("NFKC", label).casefold(), label), texts(column)
        )

    return pd.DataFrame({name: spelled(cells[name]) for name in cells}, index=range(len(cells)), dtype=object)


def identifiers(records: Records, candidates: Sequence[str]) -> list[str]:
    """The columns that name series even where no two of these share a time.

    Such a column is called an id, or has its labels in blocks of rows and names places or stands where keys do:
    before the times, or before the only other column.
    """
    found, columns = [], list(records.table.cells)
    for name in candidates:
        column = records.table.cells[name]
        called = words.is_identifier(name) or (name == sections.COLUMN and records.table.sectioned)
        ahead = name in records.leading or (len(columns) == 2 and name == columns[0])
        likely = ahead or words.mentions_id(name) or words.mentions_subject(name)
        if not (called or likely) or any(remark(name) for remark in _REMARKS):
            continue
        is_text = numbers.has_words(column)
        if not (is_text or called or words.mentions_id(name)) or numbers.has_fraction(numbers.values(column)).any():
            continue
        labels = labels_of(column.to_frame())[name].to_numpy()
        count = len(set(labels))
        in_blocks = (labels[1:] != labels[:-1]).sum() == count - 1
        if 1 < count <= len(labels) / 2 and all(labels) and (in_blocks or (called and is_text)):
            found.append(name)
    return found


def naming_columns(records: Records, candidates: Sequence[str], reading: Reading) -> list[str] | None:
    """The fewest of `candidates` that leave one row for each series and time, or None if all of them do not."""
    labels = labels_of(records.table.cells[list(candidates)])
    codes = {name: pd.factorize(labels[name])[0] for name in labels}
    time = pd.factorize(records.times)[0]
    counts = {name: int(column.max()) + 1 for name, column in codes.items()}
    keys = [name for name in labels if counts[name] > 1]
    if not records.table.melted:
        # A column of remarks or row numbers would make a series of each row that it marks.
        limit = len(labels) / 2 if time.max() else len(labels)
        keys = [name for name in keys if counts[name] <= limit and (labels[name] != "").all()]
        keys = [name for name in keys if not words.mentions_flag(name)] if len(keys) > 1 else keys

    def groups(columns: list[np.ndarray]) -> int:
        joint = np.zeros(len(labels), int)
        for column in columns:
            joint = pd.factorize(joint * (column.max() + 1) + column)[0]
        return int(joint.max()) + 1

    def suffice(names: list[str]) -> bool:
        return groups([time, *(codes[name] for name in names)]) == len(labels)

    def dispensability(name: str) -> tuple[int, bool, int]:
        """Identifiers of whole series go first, then codes that have a label beside them."""
        is_code = words.mentions_code(name) or all(label == label.upper() for label in labels[name].iloc[:50])
        return counts[name], is_code, keys.index(name)

    if not suffice(keys):
        return None
    for name in sorted(keys, key=dispensability, reverse=True):
        fewer = [other for other in keys if other != name]
        if suffice(fewer):
            joins = groups([codes[other] for other in fewer]) < groups([codes[other] for other in keys])
            if joins and (records.table.melted or not fewer or words.is_identifier(name)):
                continue
            if joins:
                reading.note(f"The column {name!r} changes within a series, and was ignored; --where selects by it.")
            keys = fewer
    return keys


def repeated(records: Records, candidates: Sequence[str]) -> InputError:
    """The error for a time that comes twice in one series."""
    labels = labels_of(records.table.cells[list(candidates)])
    labels = labels.loc[:, (labels.nunique() <= len(labels) / 2) & (labels != "").all()]
    rows = labels.set_axis(range(labels.shape[1]), axis=1).assign(time=records.times.to_numpy())
    rows = rows if rows.duplicated().any() else rows[["time"]]
    second = int(rows.duplicated().to_numpy().argmax())
    first = int((rows == rows.iloc[second]).all(axis=1).to_numpy().argmax())
    of = f" for {quoted(labels.iloc[second])}" if rows.shape[1] > 1 else ""
    return InputError(
        f"The time {timeline.label(records.times, second)} comes twice{of}, in {records.table.place(first)} and "
        f"{records.table.place(second)}. Keep one row for each series and period, none finer than daily; or add "
        f"a column that names the series; or take the rows in order with {option('time', 'none')}."
    )
