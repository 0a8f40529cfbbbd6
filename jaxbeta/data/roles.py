"""Which of a table's numbers are rates. That is judged on the whole table, whatever part of it is asked for."""

import itertools
import re
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.data.options import RateReading
from jaxbeta.errors import counted, quoted
from jaxbeta.tables import selection, words
from jaxbeta.tables.numbers import Numbers, has_fraction
from jaxbeta.tables.panel import Panel
from jaxbeta.tables.table import Table
from jaxbeta.tables.text import plain

Marks = Bool[np.ndarray, " column"]
_CHANCE = 0.01  # Whole numbers are of another kind than the decimals beside them if they are whole so seldom by chance.

mentions_rate = words.naming(r"rates?|share|proportion|fraction|ratio|taxa|tasa|taux|tasso|\w*quote|\w*anteil")
mentions_proportion = words.naming(r"proportions?|prop|fraction|frac|probability|prob")
_mentions_rank = words.naming(r"rank|ranking|position|rang|rango|posicion|posicao|posizione|platz")
_mentions_serial = words.naming(r"id|code|codigo|cod|key|fips|flag|version")
_mentions_level = words.naming(r"index|indice|cpi|price|preis|precio|prix|temperatur[ea]?")
_COUNTS = "n|no of|num|number|numero|counts?|cases|deaths|visits|clicks|events|orders|respondents|sample size"
_mentions_count = words.naming(rf"{_COUNTS}|anzahl|nombre|casos|falle")


def mentions_percent(text: str, *, coded: bool = True) -> bool:
    """Whether `text` gives percent as its unit, which "95% interval" does not; if `coded`, also by Eurostat's PC."""
    spelled = r"(?<!\d)(?<!\b\d )(?<!\b\d\d )%|\b(?:per ?cent(?:ages?|ual)?|pct|porcent\w+|pourcent\w+|prozent)\b"
    return bool(re.search(spelled, plain(text).replace("_", " ")) or (coded and re.search(r"\bPC(_[A-Z]+)*\b", text)))


class Columns:
    """Columns of numbers, or the series of a `long` table, each with its name and all else that is said `about` it."""

    def __init__(self, names: list[str], about: list[str], cells: np.ndarray, numbers: Numbers, long: bool) -> None:
        self.names, self.about, self.cells, self.long = names, about, cells, long
        self.values = numbers.values(cells)
        half = np.isfinite(self.values).sum(axis=0) / 2
        self.signed = (numbers.kinds(cells) == "percent").sum(axis=0) > half
        self.large = (self.values > 100).sum(axis=0) > half
        self.whole = ~has_fraction(self.values).any(axis=0)
        # A column called PC may be of computers.
        self.in_percent = self.signed | self.saying(lambda text: mentions_percent(text, coded=long))
        self.called_rates = self.in_percent | self.saying(mentions_rate)

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The series of a panel."""
        return cls(panel.names, panel.about, panel.cells, panel.numbers, panel.long)

    def saying(self, mentions: Callable[[str], bool]) -> Marks:
        """Those of which the table says this."""
        return np.array([mentions(text) for text in self.about], bool)

    def named(self, mentions: Callable[[str], bool]) -> Marks:
        """Those whose name says this."""
        return np.array([mentions(name) for name in self.names], bool)

    def labels(self) -> Marks:
        """Ids, ranks and the numbers of months or weeks, by their names. A long table's series may be so named."""
        counting = (self.named(_mentions_serial) | self.named(words.counts_time)) & self.whole & (not self.long)
        return (counting | self.named(_mentions_rank)) & ~self.called_rates & (self.values >= 1).any(axis=0)

    def named_otherwise(self) -> Marks:
        """Labels, and what is named as a count or a level."""
        amounts = (self.named(_mentions_count) & self.whole) | self.named(_mentions_level)
        return self.labels() | (amounts & ~self.called_rates & (self.values > 1).any(axis=0))

    def not_rates(self, title: str) -> Marks:
        """The columns that the others show to be no rates. The strongest sign that sets some apart decides."""
        percent, rate, large, others = self.in_percent, self.saying(mentions_rate), self.large, self.named_otherwise()
        if are_shares(self.values, groups=1) and not self.labels().any():
            return np.zeros_like(percent)
        for marked in (percent, rate):
            if large.any() and marked.any() and not (marked & large).any() and not self.signed.any():
                return ~marked
        # A unit above the first column alone may be a merged cell, and one in the title holds for all.
        own_unit = self.named(lambda name: mentions_percent(name, coded=False)).any() or percent[1:].any()
        if self.signed.any() or (own_unit and not (self.long or mentions_percent(title) or are_shares(self.values))):
            return ~(percent | (rate & ~large))
        if self.long:
            return others | (self._are_counts() & percent.any())
        if are_shares(self.values[:, ~others], groups=1):
            return others
        numbered = self.named(words.is_unnamed).all()  # An array's columns are all meant.
        return others | (large & self.whole & ~self.whole.all()) | (self._are_counts() & ~numbered)

    def _are_counts(self) -> Marks:
        """Whole numbers beside decimals or beside columns called rates, and constants beside what varies."""
        values, whole, called = self.values, self.whole, self.called_rates
        inside = np.isfinite(values) & (values != 0) & (values != 100)
        candidates = whole & ~called & (values != 0).any(axis=0, where=np.isfinite(values))
        for at in np.flatnonzero(candidates):
            candidates[at] = not any(isinstance(cell, str) and cell[-2:] in (".0", ",0") for cell in self.cells[:, at])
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


def likely_values(table: Table, numbers: Numbers, reading: RateReading) -> list[str]:
    """Those of a long table's columns of numbers that may be its rates, or its counts if there are trials."""
    about = ["\n".join([name, *table.headings.get(name, ())]) for name in table.cells]
    columns = Columns(list(table.cells), about, table.cells.to_numpy(), numbers, long=False)
    fit = ~columns.labels() | (reading.support == "real")
    if not (reading.support == "real" or reading.bounds or reading.trials is not None):
        fit = ~columns.not_rates(table.title) & ~columns.large
        fit = decimal if (decimal := fit & (~columns.whole | columns.called_rates)).any() else fit
    return list(table.cells.columns[fit])


def candidates(panel: Panel, reading: RateReading) -> list[int]:
    """The series that can be rates, or counts if there are trials. Without `columns`, a note tells of the others."""
    reserved = {at for name in (*reading.reserved, *reading.where) for at in selection.columns_for(panel, name)}
    chosen = [at for at in range(len(panel.names)) if at not in reserved] or sorted(reserved)
    values = panel.numbers.values(panel.cells)

    def leave_out(marks: Any, reason: str = "that cannot be rates (--columns overrides this)") -> None:
        positions = list(itertools.compress(chosen, marks))
        if 0 < len(positions) < len(chosen):
            chosen[:] = sorted(set(chosen) - set(positions))
            if not reading.columns:
                noun = counted(len(positions), "series" if panel.long else "column")
                reading.note(f"Left out {noun} {reason}: {quoted(panel.part(positions).names, 4)}.")

    if not panel.long:
        leave_out([panel.numbers.is_text(panel.cells[:, at]) for at in chosen], "of text")
        # A few counts may well run 0, 1, 2.
        least = [3 if reading.trials is None or words.is_unnamed(name) else 6 for name in panel.names]
        seen = {at: values[np.isfinite(values[:, at]), at] for at in chosen}
        runs = {at for at in chosen if len(seen[at]) >= least[at] and set(np.diff(seen[at])) in ({1}, {-1})}
        leave_out([at in runs and seen[at].min() in (0, 1) for at in chosen], "of row numbers")
    leave_out(np.isnan(values[:, chosen]).all(axis=0) & panel.table.from_file, "without values")
    if reading.support == "real" or reading.bounds is not None or reading.trials is not None:
        leave_out(Columns.of(panel.part(chosen)).labels() & (reading.support != "real"))
        return chosen
    units = {label for at in chosen for name, label in panel.labels[at].items() if words.is_unit_of_measure(name)}
    if len(units) > 1 and not all(map(mentions_percent, units)):
        columns = Columns.of(panel.part(chosen))
        leave_out(~columns.saying(mentions_percent if columns.saying(mentions_percent).any() else mentions_rate))
    leave_out(Columns.of(panel.part(chosen)).not_rates(panel.table.title))
    return chosen
