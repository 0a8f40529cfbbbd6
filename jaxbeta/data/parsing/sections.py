"""Rows that hold only a label, such as a region's name, and so head the rows under them."""

import itertools

import numpy as np

from jaxbeta.data.parsing import numbers, stamps
from jaxbeta.data.parsing.text import texts

COLUMN = "section"
"""The column that the labels become."""


def find(cells: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's section, and which rows head one; or None if none starts among the data, which begin at `first`."""
    written = cells != ""
    lone = np.flatnonzero(written.sum(axis=1) == 1)
    columns = written[lone].argmax(axis=1)
    words = texts(cells[lone, columns])
    is_label = (numbers.kinds(words) == "text") | np.char.isalpha(words.astype(str))
    is_label &= ~stamps.are_dates(words) & ~np.array([stamps.is_part_of_year(word) for word in words], bool)
    if not (is_label & (lone > first)).any():
        return None
    last = np.flatnonzero((written.sum(axis=1) > 1) & numbers.are_numbers(cells[:, 1:]).any(axis=1)).max(initial=0)
    inner = is_label & (lone > first) & (lone < last)
    if not inner.any():
        return None
    is_label &= np.isin(columns, columns[inner]) & (lone < last)
    label_of = dict(zip(lone[is_label], words[is_label], strict=True))
    runs = np.split(lone[inner], np.flatnonzero(np.diff(lone[inner]) > 1) + 1)
    # As many labels above the data belong to the first section as any later one has. The others are titles.
    runs.insert(0, lone[is_label & (lone < first)][-max(map(len, runs)) :])
    sections, heads = np.full(len(cells), "", object), np.zeros(len(cells), bool)
    path: list[str] = []
    for run, following in itertools.zip_longest(runs, runs[1:], fillvalue=[len(cells)]):
        if len(run):
            path = path[: -len(run)] + [label_of[row] for row in run]
            sections[run[0] : following[0]], heads[run] = "/".join(path), True
    return sections, heads
