"""A column of dates, read as a whole: what one cell leaves open, the others often settle."""

import datetime
import itertools
import re

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option
from jaxbeta.tables import clock, spacing, stamps, timeline, words
from jaxbeta.tables.options import Reading
from jaxbeta.tables.stamps import Stamp

Column = dict[str, Stamp]
"""The distinct dates of a column by their text, in the order of the file."""

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_SHORT_YEAR = 2049


def parse(cells: np.ndarray, reading: Reading, heading: str = "", context: str = "") -> tuple[pd.Index, np.ndarray]:
    """For each cell, the first day of its period (NaT if it is no date) and that period's unit.

    The column's `heading` and any other text of the table serve as hints.
    """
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
        raise InputError(
            f"Only some dates are written like {mixed[0]!r}, and the column is out of order: a spreadsheet may have "
            "swapped day and month in the others. Use the file as it was downloaded, or write all as YYYY-MM-DD."
        )
    units = [column[text].kind if day else "" for text, day in zip(distinct, days, strict=True)]
    local = clock.local_days(pd.DatetimeIndex(np.array(days, "datetime64[us]")), distinct, reading)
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
    found = _of_kind(column, "fraction")
    digits = {stamp.digits for stamp in found.values()}
    if not found or not (reading.first.get("twelfths") or any(text.strip("0") for text in digits)):
        return column | {text: Stamp("year", stamp.year) for text, stamp in found.items()}
    twelfths = {text: 12 * float(f"0.{text}") for text in digits}
    whole = reading.first.get("twelfths") or bool(_of_kind(column, "year"))
    fits = all(abs(value - round(2 * value) / 2) < 0.07 for value in twelfths.values())
    if fits and (whole or any(len(text) > 2 or not 1 <= int(text) <= 12 for text in digits)):
        reading.note(f"Read times such as {next(iter(found))} as years with fractions.")
        reading.habits["twelfths"] = True
        months = {text: int(twelfths.get(stamp.digits, 0) + 0.1) + 1 for text, stamp in column.items()}
        return {
            text: Stamp("month", old.year, months[text]) for text, old in (_of_kind(column, "year") | found).items()
        }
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
    found = _of_kind(column, "numbered")
    if not found:
        return column
    example, numbers = next(iter(found)), [stamp.number for stamp in found.values()]
    several_years = len({stamp.year for stamp in found.values()}) > 1
    padded = any(stamp.digits.startswith("0") for stamp in found.values())
    named = words.unit_mentioned(heading)
    given = timeline.unit_of(reading.frequency)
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
    even = [order for order in possible if spacing.coverage(pd.DatetimeIndex(days[order])) > 0.6]
    orders = [order for order in even or possible if order != "ymd"] or even or possible
    if len(orders) == 2 and (days["dmy"] == days["mdy"] or all("." in text for text in found)):
        orders = ["dmy"]
    if not orders:
        day_first, month_first = (list(found)[days[order].index(None)] for order in ("mdy", "dmy"))
        if day_first == month_first:
            raise InputError(f"{day_first!r} is not a date, whether the day or the month comes first. Correct it.")
        raise InputError(f"{day_first!r} is not month first, nor {month_first!r} day first. Write the dates one way.")
    example = next((text for text, stamp in found.items() if stamp.number != stamp.day), next(iter(found)))
    if len(orders) > 1:
        choices = f"{option('date_order', 'dmy')} or {option('date_order', 'mdy')}"
        raise InputError(f"Dates such as {example!r} may have the day or the month first. Give {choices}.")
    reading.habits["date_order"] = orders[0]
    reason = "no other order gives valid dates" if len(possible) == 1 else "--date-order changes that"
    reading.note(f"Read dates such as {example!r} as {_ORDER_WORDS[orders[0]]}; {reason}.")
    return column | _in_order(found, orders[0])


def _with_century(column: Column) -> Column:
    """Two-digit years as the shortest run of years that holds them all."""
    years = sorted({stamp.year for stamp in column.values() if stamp.year < 100})
    if not years:
        return column
    last = max(zip(years, [*years[1:], years[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    full = {year: last - (last - year) % 100 for year in years}
    return {text: stamp._replace(year=full.get(stamp.year, stamp.year)) for text, stamp in column.items()}


def _settle_century(column: Column, reading: Reading) -> Column:
    short = [text for text, stamp in column.items() if stamp.year < 100]
    if not short:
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

    calendar = min(("mmwr", "iso") if words.mentions_mmwr(context) else ("iso", "mmwr"), key=faults)
    reading.habits["weeks"] = calendar
    name = "MMWR weeks, which start on Sunday" if calendar == "mmwr" else "ISO weeks, which start on Monday"
    reading.note(f"Read the week numbers as {name}; --weeks changes that.")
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
