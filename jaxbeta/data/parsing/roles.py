"""Which of a table's numbers are rates. That is judged on the whole table, whatever part of it is asked for."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.data.parsing import words
from jaxbeta.data.parsing.numbers import Numbers, has_fraction

Marks = Bool[np.ndarray, " column"]

_CHANCE = 0.01
"""Whole numbers are of another kind than the decimals beside them if they would be whole by chance this rarely."""


@dataclasses.dataclass(frozen=True)
class Columns:
    """Columns of numbers, or the series of a `long` table, each with its name and all else that is said `about` it."""

    names: Sequence[str]
    about: Sequence[str]
    cells: np.ndarray
    values: Float[np.ndarray, "row column"]
    signed: Marks
    long: bool

    @classmethod
    def of(cls, names: Sequence[str], about: Sequence[str], cells: np.ndarray, numbers: Numbers, *, long: bool) -> Self:
        """The columns of these cells."""
        values = numbers.values(cells)
        signed = (numbers.kinds(cells) == "percent").sum(axis=0) > np.isfinite(values).sum(axis=0) / 2
        return cls(names, about, cells, values, signed, long)

    def saying(self, mentions: Callable[[str], bool]) -> Marks:
        """Those of which the table says this."""
        return np.array([mentions(text) for text in self.about], bool)

    def named(self, mentions: Callable[[str], bool]) -> Marks:
        """Those whose name says this."""
        return np.array([mentions(name) for name in self.names], bool)

    @functools.cached_property
    def whole(self) -> Marks:
        """Those with no fraction."""
        return np.count_nonzero(has_fraction(self.values), axis=0) == 0

    @functools.cached_property
    def large(self) -> Marks:
        """Those that are mostly above 100."""
        return (self.values > 100).sum(axis=0) > np.isfinite(self.values).sum(axis=0) / 2

    @functools.cached_property
    def in_percent(self) -> Marks:
        """Those that carry % signs, or whose unit is given as percent. A column called PC may be of computers."""
        return self.signed | self.saying(words.mentions_percent if self.long else words.spells_percent)

    @functools.cached_property
    def called_rates(self) -> Marks:
        """Those that carry % signs, or that the table calls percentages or rates."""
        return self.in_percent | self.saying(words.mentions_rate)


def labels(columns: Columns) -> Marks:
    """Ids, ranks and the numbers of months or weeks, by their names. In a long table, such names are series' own."""
    serial = columns.named(words.mentions_serial) | columns.named(words.counts_time)
    counting = serial & columns.whole & (not columns.long)
    return (counting | columns.named(words.mentions_rank)) & ~columns.called_rates & (columns.values >= 1).any(axis=0)


def named_otherwise(columns: Columns) -> Marks:
    """Labels, and what is named as a count or a level."""
    amounts = (columns.named(words.mentions_count) & columns.whole) | columns.named(words.mentions_level)
    return labels(columns) | (amounts & ~columns.called_rates & (columns.values > 1).any(axis=0))


def not_rates(columns: Columns, title: str) -> Marks:
    """The columns that the others show to be no rates. The strongest sign that sets some apart decides."""
    percent = columns.in_percent
    rate, large, others = columns.saying(words.mentions_rate), columns.large, named_otherwise(columns)
    if are_shares(columns.values, groups=1) and not labels(columns).any():
        return np.zeros_like(percent)
    if columns.signed.any():
        return ~(percent | (rate & ~large))
    for marked in (percent, rate):
        if large.any() and marked.any() and not (marked & large).any():
            return ~marked
    # A unit above the first column alone may be a merged cell, and one in the title holds for all.
    own_unit = columns.named(words.spells_percent).any() or percent[1:].any()
    if own_unit and not (columns.long or words.mentions_percent(title) or are_shares(columns.values)):
        return ~(percent | (rate & ~large))
    if columns.long:
        return others | (_are_counts(columns) & percent.any())
    if are_shares(columns.values[:, ~others], groups=1):
        return others
    numbered = columns.named(words.is_unnamed).all()  # An array's columns are all meant.
    return others | (large & columns.whole & ~columns.whole.all()) | (_are_counts(columns) & ~numbered)


def _are_counts(columns: Columns) -> Marks:
    """Whole numbers beside decimals or beside columns called rates, and constants beside what varies."""
    values, whole, called = columns.values, columns.whole, columns.called_rates
    inside = np.isfinite(values) & (values != 0) & (values != 100)
    candidates = whole & ~called & (values != 0).any(axis=0, where=np.isfinite(values))
    for at in np.flatnonzero(candidates):
        candidates[at] = not any(isinstance(cell, str) and cell[-2:] in (".0", ",0") for cell in columns.cells[:, at])
    decimals = has_fraction(values[:, ~whole][inside[:, ~whole]])
    whole_by_chance = max(1 - decimals.sum() / (decimals.size + 0.5), 0.1) if decimals.size else 1
    beside_proportions = decimals.size > 0 and np.nanmax(values[:, ~whole]) <= 1
    unlike = (whole_by_chance ** inside.sum(axis=0) < _CHANCE) | beside_proportions
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    constant = (lowest == highest) & (np.isfinite(values).sum(axis=0) > 2)
    dummy = (highest == 1) & ~whole.all()
    # Percentages that were rounded are not small, and lie among the others.
    floor, ceiling = lowest[~whole].min(initial=np.inf), highest[~whole].max(initial=0)
    rounded = (lowest >= max(0.75 * floor, 10)) & (highest <= 1.25 * ceiling)
    return candidates & ((unlike & ~rounded) | dummy | called.any() | (constant & ~constant.all()))


def are_shares(values: Float[np.ndarray, "row column"], groups: int | None = None) -> bool:
    """Whether the rows add up to 100, or to 100 for each of several `groups` of columns."""
    sums = np.nansum(values[np.isfinite(values).sum(axis=1) > 1], axis=1)
    if not len(sums) or (values > 100).any() or (values < 0).any():
        return False
    groups = groups or max(round(np.median(sums) / 100), 1)
    return bool(np.mean(np.abs(sums - 100 * groups) <= (2 if groups == 1 else 0.5)) >= 0.8)
