"""Years that do not begin in January: fiscal, water and school years, and their months and quarters."""

import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import keys, stamps, timeline, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.stamps import Stamp
from jaxbeta.tables.text import each

_NAMED_PARTS = ("month", "rolling", "week", "day")
"""The parts that have their place in the calendar, whenever the year begins."""


def on_calendar(cells: np.ndarray, headings: list[str], table: pd.DataFrame, reading: Reading) -> np.ndarray:
    """`cells` with any dates in such years written as the calendar has them.

    `headings` are those of the year and of its parts, if these stood apart. `table` has the other columns.
    """
    found = {text: stamp for text in pd.unique(cells) if (stamp := stamps.parse(text))}
    apart = len(headings) > 1
    found = {text: stamp for text, stamp in found.items() if apart or stamp.fiscal or stamp.kind not in _NAMED_PARTS}
    if not apart and not all(map(stamps.is_year, found.values())):
        found = {text: stamp for text, stamp in found.items() if stamp.kind != "numbered" or stamp.fiscal}
    parts = {text: stamp for text, stamp in found.items() if not stamps.is_year(stamp) and stamp.kind != "triple"}
    declared = words.mentions_fiscal(" ".join(headings)) or any(stamp.fiscal for stamp in parts.values())
    known = reading.first.get("fiscal") if apart or declared or not parts else None
    if not (parts or reading.fiscal_start or (known and found)):
        return cells
    if not found:
        raise InputError("The dates are the calendar's already, so leave --fiscal-start out.")
    kinds = {stamp.kind for stamp in parts.values()}
    turning = parts and (apart or declared) and (kinds <= {"month", "rolling", "day", "numbered"} or kinds == {"week"})
    opening = _opening_part(cells, parts, keys.groups(table), declared=declared) if turning else None
    if not (declared or opening or known or reading.fiscal_start):
        return cells

    example, first = next(iter((parts or found).items()))
    year = min(stamp.year for stamp in found.values())
    counted = known[0] if known else _counted_unit(list(parts.values()), headings, turns=opening is not None)
    if known:
        shift, opening = known[1:]
    elif reading.fiscal_start is not None:
        shift = _given_shift(reading.fiscal_start, year)
        opening = opening if kinds == {"week"} else shift % 12 + 1
    elif opening and (first.fiscal == "span" or (declared and opening >= 7 and kinds != {"week"})):
        # A year that begins in July or later is named after the one in which it ends. Customs differ on earlier ones.
        shift = 0 if first.fiscal == "span" else -12
    else:
        raise InputError(
            f"Dates such as {example!r}, from {quoted(dict.fromkeys(filter(None, headings)))}, lie in a fiscal or "
            "other year whose start the table does not tell. Give the month in which its first year begins, as in "
            f"{option('fiscal_start', f'{year}-{min(opening or 4, 12):02}')}."
        )
    reading.habits["fiscal"] = counted, shift, opening
    if counted is not None:
        months = timeline.MONTHS_IN[counted]
        if reading.frequency is None or timeline.unit_of(reading.frequency) == counted:
            reading.frequency = timeline.every(months, shift % 12 + 1)
        starts = {text: shift + (stamp.number - 1) * months * bool(parts) for text, stamp in (parts or found).items()}
        written = {text: f"{found[text].year + on // 12}-{on % 12 + 1:02}-01" for text, on in starts.items()}
    else:
        years = {text: stamp.year + shift // 12 + (stamp.number < (opening or 1)) for text, stamp in parts.items()}
        written = {text: _named(stamp, years[text]) for text, stamp in parts.items()}
    reading.note(f"Read {example!r} as {written.get(example)}; --fiscal-start sets when the years begin.")
    return each(lambda text: written.get(text, text), cells)


def _opening_part(cells: np.ndarray, parts: dict[str, Stamp], series: np.ndarray, *, declared: bool) -> int | None:
    """The month or week that opens the year, if the rows of every year run from it through the turn of the calendar."""
    rows = [(number, *parts[cell][1:3]) for cell, number in zip(cells, series, strict=True) if cell in parts]
    runs = {tuple(run) for _, run in pd.DataFrame(rows).drop_duplicates().groupby([0, 1])[2]}
    cycle = 52 if max(map(max, runs)) > 12 else 12
    if all(list(run) in (sorted(run), sorted(run, reverse=True)) for run in runs):
        return None
    for ordered in (runs, {run[::-1] for run in runs}):
        opening = min(run[0] for run in ordered if run[0] > run[-1] or len(run) == max(map(len, runs)))
        # A few shuffled rows may run so by chance, but hardly with no long step between them.
        unbroken = declared or all((np.diff(run) % cycle <= 3).all() for run in ordered)
        if unbroken and all(list(run) == sorted(run, key=lambda part: (part < opening, part)) for run in ordered):
            return int(opening)
    return None


def _counted_unit(parts: list[Stamp], headings: list[str], *, turns: bool) -> str | None:
    """The unit, if the parts are counted from the year's start, as quarters are. Months mostly keep their numbers."""
    kinds = {stamp.kind for stamp in parts}
    if len(kinds) > 1:
        raise InputError("The parts of the fiscal years are of several frequencies. Keep the rows of one.")
    if kinds <= {"quarter", "half"}:
        return kinds.pop() if kinds else "year"
    if turns:
        return None
    if kinds == {"numbered"}:
        return "quarter" if max(stamp.number for stamp in parts) <= 4 else "month"
    if kinds == {"week"}:
        raise InputError("Cannot date the weeks of a fiscal year. Add a column with each week's first day.")
    by_number = all(stamp.digits for stamp in parts)
    return "month" if by_number and words.mentions_fiscal(headings[-1]) else None


def _given_shift(fiscal_start: str, first_year: int) -> int:
    """The months from January of the year that names a fiscal year to its start."""
    match = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])(-01)?", fiscal_start)
    if match is None or int(match[1]) not in (first_year - 1, first_year):
        raise InputError(
            f"fiscal_start must be the month in which the table's first year, {first_year}, begins, such as "
            f"{first_year}-04 or {first_year - 1}-10, not {fiscal_start!r}."
        )
    return 12 * (int(match[1]) - first_year) + int(match[2]) - 1


def _named(stamp: Stamp, year: int) -> str:
    if stamp.kind == "week":
        return f"{year} week {stamp.number}"
    return f"{year}-{stamp.number:02}-{stamp.day:02}" if stamp.kind == "day" else f"{year} M{stamp.number:02}"
