"""A column of dates, read as a whole: what one cell leaves open, the others or a fiscal year's start settle."""

import datetime
import itertools
import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import layout, stamps, timeline, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.stamps import Stamp
from jaxbeta.tables.text import each

Column = dict[str, Stamp]  # The distinct dates of a column by their text, in the order of the file.
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_SHORT_YEAR = 2049
_NAMED_PARTS = ("month", "rolling", "week", "day")  # These have their place in the calendar, whenever the year begins.


def parse(cells: np.ndarray, reading: Reading, heading: str = "", context: str = "") -> tuple[pd.Index, np.ndarray]:
    """For each cell, the first day of its period, or NaT, and its unit. The `heading` and `context` give hints."""
    codes, distinct = pd.factorize(cells)
    column = {text: stamp for text in distinct if (stamp := stamps.parse(text))}
    column = _settle_spans(_settle_fractions(column, reading), reading)
    column = _settle_numbered(column, reading, heading)
    mixed = list(_of_kind(column, "day")) and list(_of_kind(column, "triple"))
    column = _settle_century(_settle_order(column, reading), reading)
    weeks = _week_calendar(column, reading, f"{heading} {context}")
    days = [_first_day(column[text], weeks) if text in column else None for text in distinct]
    valid = [day for day in days if day]
    if mixed and valid not in (sorted(valid), sorted(valid, reverse=True)):
        cause = f"The dates are out of order, and only some are like {mixed[0]!r}"
        raise InputError(f"{cause}: a spreadsheet may have swapped day and month in the rest. Use the original file.")
    units = [column[text].kind if day else "" for text, day in zip(distinct, days, strict=True)]
    local = stamps.local_days(pd.DatetimeIndex(np.array(days, "datetime64[us]")), distinct, reading)
    return local[codes], np.array(units, object)[codes]


def parse_one(text: str, reading: Reading) -> tuple[pd.Timestamp, str]:
    """The first day and the unit of a date that a user typed. The unit is empty if it is no date, or ambiguous."""
    try:
        days, units = parse(np.array([text], object), reading)
    except InputError:
        return pd.NaT, ""
    return days[0], units[0]


def _of_kind(column: Column, kind: str) -> Column:
    return {text: stamp for text, stamp in column.items() if stamp.kind == kind}


def _settle_fractions(column: Column, reading: Reading) -> Column:
    """2012.10 is October, unless the column runs in twelfths, as 2012.0, 2012.25, 2012.5 does."""
    found, years = _of_kind(column, "fraction"), _of_kind(column, "year")
    digits, known = {stamp.digits for stamp in found.values()}, reading.first.get("twelfths")
    if not found or not (known or any(text.strip("0") for text in digits)):
        return column | {text: Stamp("year", stamp.year) for text, stamp in found.items()}
    twelfths = {text: 12 * float(f"0.{text}") for text in digits}
    fits = all(abs(value - round(2 * value) / 2) < 0.07 for value in twelfths.values())
    if fits and (known or years or any(len(text) > 2 or not 1 <= int(text) <= 12 for text in digits)):
        reading.note(f"Read times such as {next(iter(found))} as years with fractions.")
        reading.habits["twelfths"] = True
        months = {text: int(value + 0.1) + 1 for text, value in twelfths.items()} | {"": 1}
        return {text: Stamp("month", old.year, months[old.digits]) for text, old in (years | found).items()}
    # A spreadsheet drops the last zero of 2012.10, but keeps the first of 2012.09.
    padded = any(len(text) == 2 for text in digits) and not digits & set("23456789")
    padded = reading.habits["padded"] = padded or (digits == {"1"} and reading.first.get("padded", False))
    for text, stamp in found.items():
        written = stamp.digits.ljust(2, "0") if padded else stamp.digits
        column[text] = Stamp("numbered", stamp.year, int(written), digits=written)
    if padded:
        reading.note(f"Read times such as {next(iter(found))} as a year and a period within it, not as a fraction.")
    return column


def _settle_spans(column: Column, reading: Reading) -> Column:
    """Periods named by their two ends: 2011/12, 2011-2012, Jan-Mar 2012."""
    spans, numbered, rolling = (_of_kind(column, kind) for kind in ("span", "numbered", "rolling"))
    is_yearly = len(numbered) > 1 or timeline.unit_of(reading.frequency) == "year"
    if is_yearly and all(map(stamps.is_year, numbered.values())):
        spans |= numbered
    if spans:
        reading.note(f"Dated years such as {next(iter(spans))} by the first of the two.")
    if rolling:
        reading.note(f"Dated periods such as {next(iter(rolling))!r} by their last month.")
    years = {text: Stamp("year", stamp.year) for text, stamp in spans.items()}
    return column | years | {text: stamp._replace(kind="month") for text, stamp in rolling.items()}


def _settle_numbered(column: Column, reading: Reading, heading: str) -> Column:
    """Whether the 3 of 2012-3 counts months, quarters, halves or weeks."""
    if not (found := _of_kind(column, "numbered")):
        return column
    example, numbers = next(iter(found)), [stamp.number for stamp in found.values()]
    several_years = len({stamp.year for stamp in found.values()}) > 1
    padded = any(stamp.digits.startswith("0") for stamp in found.values())
    named, given = words.unit_mentioned(heading), timeline.unit_of(reading.frequency)
    like_quarters = several_years and len(set(numbers)) == 4 and not re.fullmatch(r"\d{4}-\d\d", example)
    if named == "week" or given == "week":
        unit = "week"
    elif np.mean(np.array(numbers) > 12) > 0.2:
        raise InputError(f"Dates such as {example!r} run past 12. For weeks, give {option('frequency', 'weekly')}.")
    elif max(numbers) > 4 or named == "month" or (padded and not like_quarters):
        unit = "month"
    elif named or given in ("month", "quarter", "half"):
        unit = named or str(given)
    elif several_years and not padded and max(numbers) in (2, 4):
        unit = "quarter" if max(numbers) == 4 else "half"
        reading.note(f"Read dates such as {example!r} as a year and its {unit}; --frequency changes that.")
    else:
        choices = f"{option('frequency', 'monthly')} or {option('frequency', 'quarterly')}"
        raise InputError(f"Dates such as {example!r} may count months or quarters. Give {choices}.")
    if unit == "month":  # Some offices give the year's figure as its month 13.
        column = column | {text: Stamp("year", stamp.year) for text, stamp in found.items() if stamp.number == 13}
    return column | {text: Stamp(unit, old.year, old.number) for text, old in _of_kind(column, "numbered").items()}


def _in_order(found: Column, order: str) -> Column:
    parts = {text: dict(zip(order, (old.number, old.day, old.year), strict=True)) for text, old in found.items()}
    return {text: Stamp("day", part["y"], part["m"], part["d"]) for text, part in parts.items()}


def _settle_order(column: Column, reading: Reading) -> Column:
    """Day or month first: the order in which the dates exist or, failing that, the only one that spaces them evenly."""
    found = _of_kind(column, "triple")
    if not found or reading.date_order:
        return column | _in_order(found, reading.date_order or "dmy")
    days = {order: list(map(_first_day, _with_century(_in_order(found, order)).values())) for order in _ORDER_WORDS}
    if days["dmy"] == days["mdy"] and all(days["dmy"]) and not all(days["ymd"]):
        return column | _in_order(found, "dmy")
    possible = [order for order in days if all(days[order])]
    even = [order for order in possible if timeline.coverage(pd.DatetimeIndex(days[order])) > 0.6]
    orders = [order for order in even or possible if order != "ymd"] or even or possible
    if len(orders) == 2 and (days["dmy"] == days["mdy"] or all("." in text for text in found)):
        orders = ["dmy"]
    if not orders:
        day_first, month_first = (list(found)[days[order].index(None)] for order in ("mdy", "dmy"))
        raise InputError(f"{day_first!r} is not month first, nor {month_first!r} day first. Write the dates one way.")
    example = next((text for text, stamp in found.items() if stamp.number != stamp.day), next(iter(found)))
    if len(orders) > 1:
        choices = f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
        raise InputError(f"Dates such as {example!r} may have the day or the month first. Give {choices}.")
    reading.habits["date_order"] = orders[0]
    reading.note(f"Read dates such as {example!r} as {_ORDER_WORDS[orders[0]]}; --date-order changes that.")
    return column | _in_order(found, orders[0])


def _with_century(column: Column) -> Column:
    """Two-digit years as the shortest run of years that holds them all."""
    years = sorted({stamp.year for stamp in column.values() if stamp.year < 100})
    last = years[np.diff([*years, years[0] + 100]).argmax()] if years else 0
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    full = {year: last - (last - year) % 100 for year in years}
    return {text: stamp._replace(year=full.get(stamp.year, stamp.year)) for text, stamp in column.items()}


def _settle_century(column: Column, reading: Reading) -> Column:
    if not (short := [text for text, stamp in column.items() if stamp.year < 100]):
        return column
    months = [column[text] for text in short if column[text].kind == "month"]
    repeats = sum(one.number == other.number for one, other in itertools.pairwise(months))
    daily = repeats >= len(months) / 2 and len({stamp.number for stamp in months}) > 1
    lone = len(months) == 1 and re.fullmatch(r"(?:[0-2]?\d|3[01])\D+|\D+ (?:[0-2]\d|3[01])", short[0])
    if (lone and not reading.first.get("short_years")) or daily:
        raise InputError(f"Dates such as {short[0]!r} look like days without a year. Write the year in full.")
    column, reading.habits["short_years"] = _with_century(column), True
    reading.note(f"Read {short[0]!r} as a date in {column[short[0]].year}.")
    return column


def _week_calendar(column: Column, reading: Reading, context: str) -> str:
    """ISO weeks, or the CDC's MMWR weeks. They differ in which years have a 53rd."""
    found = _of_kind(column, "week")
    if reading.weeks or not found or all(re.fullmatch(r"\d{4}-?W\d\d", text) for text in found):
        return reading.weeks or "iso"

    def faults(calendar: str) -> tuple[int, int]:
        days = [_first_day(stamp, calendar) for stamp in found.values()]
        valid = [day for day in days if day] or [datetime.date.min]
        return days.count(None), (max(valid) - min(valid)).days

    calendars = ("mmwr", "iso") if words.mentions_mmwr(context) else ("iso", "mmwr")
    calendar = reading.habits["weeks"] = min(calendars, key=faults)
    reading.note(f"Read the week numbers as {calendar.upper()} weeks; --weeks changes that.")
    return calendar


def _first_day(stamp: Stamp, weeks: str = "iso") -> datetime.date | None:
    try:
        if stamp.kind == "week":
            day = _first_week(stamp.year, weeks) + datetime.timedelta(weeks=stamp.number - 1)
            return day if stamp.number >= 1 and day < _first_week(stamp.year + 1, weeks) else None
        return datetime.date(stamp.year, (stamp.number - 1) * timeline.MONTHS_IN.get(stamp.kind, 1) + 1, stamp.day)
    except (ValueError, OverflowError):
        return None


def _first_week(year: int, weeks: str) -> datetime.date:
    """In both calendars, week 1 is the one that holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    return fourth - datetime.timedelta(days=(fourth.weekday() + (weeks == "mmwr")) % 7)


def on_calendar(cells: np.ndarray, headings: list[str], table: pd.DataFrame, reading: Reading) -> np.ndarray:
    """`cells` with such dates as the calendar has them. The year and its parts had these `headings` in `table`."""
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
    opening = _opening_part(cells, parts, layout.groups(table), declared=declared) if turning else None
    if not (declared or opening or known or reading.fiscal_start):
        return cells

    example, first = next(iter((parts or found).items()))
    year = min(stamp.year for stamp in found.values())
    counted = known[0] if known else _counted_unit(list(parts.values()), headings, turns=opening is not None)
    if known:
        shift, opening = known[1:]
    elif reading.fiscal_start is not None:
        given = re.fullmatch(rf"({year}|{year - 1})-(0?[1-9]|1[0-2])(-01)?", reading.fiscal_start)
        if given is None:
            raise InputError(f"fiscal_start must be the month in which the first year, {year}, begins, as {year}-04.")
        shift = 12 * (int(given[1]) - year) + int(given[2]) - 1  # From January of the year that names it.
        opening = opening if kinds == {"week"} else shift % 12 + 1
    elif opening and (first.fiscal == "span" or (declared and opening >= 7 and kinds != {"week"})):
        # A year that begins in July or later is named after the one in which it ends. Customs differ on earlier ones.
        shift = 0 if first.fiscal == "span" else -12
    else:
        place, hint = quoted(dict.fromkeys(filter(None, headings))), f"{year}-{min(opening or 4, 12):02}"
        remedy = f"Give the month in which the first year begins, as in {option('fiscal_start', hint)}"
        raise InputError(f"Dates such as {example!r}, from {place}, lie in a year with an unknown start. {remedy}.")
    reading.habits["fiscal"] = counted, shift, opening
    if counted is not None:
        months = timeline.MONTHS_IN[counted]
        if reading.frequency is None or timeline.unit_of(reading.frequency) == counted:
            reading.frequency = timeline.every(months, shift % 12 + 1)
        starts = {text: shift + (stamp.number - 1) * months * bool(parts) for text, stamp in (parts or found).items()}
        written = {text: f"{found[text].year + on // 12}-{on % 12 + 1:02}-01" for text, on in starts.items()}
    else:
        years = {text: stamp.year + shift // 12 + (stamp.number < (opening or 1)) for text, stamp in parts.items()}
        forms = {"week": "{0} week {1.number}", "day": "{0}-{1.number:02}-{1.day:02}"}
        written = {text: forms.get(old.kind, "{0} M{1.number}").format(years[text], old) for text, old in parts.items()}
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
    return "month" if all(stamp.digits for stamp in parts) and words.mentions_fiscal(headings[-1]) else None
