"""Years that do not begin in January: fiscal, water and school years, and their months and quarters."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import stamps, words
from jaxbeta.data.parsing.stamps import Stamp
from jaxbeta.data.parsing.text import each, quoted
from jaxbeta.errors import InputError

_NAMED_PARTS = ("month", "rolling", "week", "day")
"""The parts that have their place in the calendar, whenever the year begins."""


def on_calendar(
    cells: np.ndarray, headings: list[str], series: Callable[[], np.ndarray], reading: Reading
) -> np.ndarray:
    """`cells` with any dates in such years written as the calendar has them.

    `headings` are those of the year and of its parts, if these stood apart. `series` numbers each row's series.
    """
    found = {text: stamp for text in pd.unique(cells) if (stamp := stamps.parse(text))}
    apart = len(headings) > 1
    found = {text: stamp for text, stamp in found.items() if apart or stamp.fiscal or stamp.kind not in _NAMED_PARTS}
    if not apart and not all(map(stamps.is_year, found.values())):
        found = {text: stamp for text, stamp in found.items() if stamp.kind != "numbered" or stamp.fiscal}
    parts = {text: stamp for text, stamp in found.items() if not stamps.is_year(stamp) and stamp.kind != "triple"}
    declared = words.mentions_fiscal(" ".join(headings)) or any(stamp.fiscal for stamp in parts.values())
    if not parts and reading.fiscal_start is None:
        return cells
    if not found:
        raise InputError("The dates are the calendar's already, so leave --fiscal-start out.")
    kinds = {stamp.kind for stamp in parts.values()}
    turning = kinds <= {"month", "rolling", "day", "numbered"} or (declared and kinds == {"week"})
    opening = (
        _opening_part(cells, parts, series(), declared=declared) if parts and turning and (apart or declared) else None
    )
    if not (declared or opening or reading.fiscal_start):
        return cells

    counted = _counted_unit(list(parts.values()), headings, turns=opening is not None)
    example, first = next(iter((parts or found).items()))
    if reading.fiscal_start is not None:
        shift = _given_shift(reading.fiscal_start, min(stamp.year for stamp in found.values()))
        opening = opening if kinds == {"week"} else shift % 12 + 1
    elif opening and (first.fiscal == "span" or (declared and opening >= 7 and kinds != {"week"})):
        # A year that begins in July or later is named after the one in which it ends. Customs differ on earlier ones.
        shift = 0 if first.fiscal == "span" else -12
    else:
        raise InputError(
            f"Dates such as {example!r}, from {quoted(dict.fromkeys(filter(None, headings)))}, lie in a fiscal or "
            "other year whose start the table does not tell. Give the month in which its first year begins, as in "
            + option("fiscal_start", f"{min(stamp.year for stamp in found.values())}-{min(opening or 4, 12):02}")
            + "."
        )
    if counted is not None:
        months = timeline.MONTHS_IN[counted]
        if reading.frequency is None or timeline.unit_of(reading.frequency) == counted:
            reading.frequency = timeline.every(months, shift % 12 + 1)
        written = {
            text: _month(stamp.year, shift + (stamp.number - 1) * months * bool(parts))
            for text, stamp in (parts or found).items()
        }
    else:
        written = {
            text: _named(stamp, stamp.year + shift // 12 + (stamp.number < (opening or 1)))
            for text, stamp in parts.items()
        }
    reading.note(f"Read {example!r} as {written[example]}; --fiscal-start sets when the years begin.")
    return each(lambda text: written.get(text, text), cells)


def _opening_part(cells: np.ndarray, parts: dict[str, Stamp], series: np.ndarray, *, declared: bool) -> int | None:
    """The month or week that opens the year, if the rows of every year run from it through the turn of the calendar."""
    rows = pd.DataFrame({"cell": cells, "series": series})[pd.Series(cells).isin(list(parts))].drop_duplicates()
    rows = rows.assign(
        year=[parts[cell].year for cell in rows["cell"]], part=[parts[cell].number for cell in rows["cell"]]
    )
    runs = {tuple(dict.fromkeys(run)) for _, run in rows.groupby(["series", "year"])["part"]}
    if all(list(run) in (sorted(run), sorted(run, reverse=True)) for run in runs):
        return None
    for ordered in (runs, {run[::-1] for run in runs}):
        opening = min(run[0] for run in ordered if run[0] > run[-1] or len(run) == max(map(len, runs)))
        # A few shuffled rows may run so by chance, but hardly with no long step between them.
        unbroken = declared or all((np.diff(run) % 12 <= 3).all() for run in ordered)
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


def _month(year: int, months_on: int) -> str:
    return f"{year + months_on // 12}-{months_on % 12 + 1:02}-01"


def _named(stamp: Stamp, year: int) -> str:
    if stamp.kind == "week":
        return f"{year} week {stamp.number}"
    return f"{year}-{stamp.number:02}-{stamp.day:02}" if stamp.kind == "day" else f"{year} M{stamp.number:02}"
