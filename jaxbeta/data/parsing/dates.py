"""A column of dates, read as a whole: what one cell leaves open, the others often settle."""

import datetime
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbeta.data import clock, timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import spacing, stamps, words
from jaxbeta.data.parsing.stamps import Stamp
from jaxbeta.errors import InputError

Column = dict[str, Stamp]
"""The distinct dates of a column by their text, in the order of the file."""

_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LAST_SHORT_YEAR = 2049


class Dates(NamedTuple):
    """For each cell, the first day of its period (NaT if it is no date) and that period's unit."""

    days: pd.DatetimeIndex
    units: np.ndarray


def parse(cells: np.ndarray, reading: Reading, *, heading: str = "", context: str = "") -> Dates:
    """The dates in `cells`. The column's `heading` and any other text of the table serve as hints."""
    codes, distinct = pd.factorize(cells)
    column = {text: stamp for text in distinct if (stamp := stamps.parse(text))}
    column = _settle_spans(_settle_fractions(column, reading), reading)
    column = _settle_numbered(column, reading, heading)
    mixed = list(_of_kind(column, "day")) and list(_of_kind(column, "triple"))
    column = _settle_order(column, reading)
    column = _settle_century(column, reading)
    weeks = _week_calendar(column, reading, f"{heading} {context}")
    days = [_first_day(column[text], weeks) if text in column else None for text in distinct]
    if mixed:
        _check_sorted(days, mixed[0])
    units = [column[text].kind if day else "" for text, day in zip(distinct, days, strict=True)]
    local = _settle_clocks(pd.DatetimeIndex(np.array(days, "datetime64[us]")), distinct, reading)
    return Dates(local[codes], np.array(units, object)[codes])


def _of_kind(column: Column, kind: str) -> Column:
    return {text: stamp for text, stamp in column.items() if stamp.kind == kind}


def _settle_clocks(days: pd.DatetimeIndex, texts: np.ndarray, reading: Reading) -> pd.DatetimeIndex:
    """The day that each date stands for, where it comes with a time of day."""
    hours, offsets = np.array([stamps.clock(text) for text in texts]).reshape(-1, 2).T
    dated = ~days.isna()
    timed = dated & (hours > 0) & (hours < 24)
    if not timed.any():
        return days
    moments = days + pd.to_timedelta(np.round(np.where(timed, hours, 0) * 3600), unit="s").as_unit("s")
    local = days.to_numpy().copy()
    if reading.timezone is None:
        local[dated] = clock.local_days(moments[dated], utc=bool((offsets[timed] == 0).all()))
    else:
        in_utc = (moments - pd.to_timedelta(np.nan_to_num(offsets) * 60, unit="min").as_unit("s")).tz_localize("UTC")
        local[timed] = in_utc.tz_convert(reading.timezone).tz_localize(None).normalize()[timed]
    at = int(np.argmax(timed & (local != days)) if (timed & (local != days)).any() else np.argmax(timed))
    reading.note(f"Read times such as {texts[at]} as the day {str(local[at])[:10]}; --timezone changes that.")
    return pd.DatetimeIndex(local)


def _settle_fractions(column: Column, reading: Reading) -> Column:
    """2012.10 is October, unless the column runs in twelfths, as 2012.0, 2012.25, 2012.5 does."""
    found = _of_kind(column, "fraction")
    digits = {stamp.digits for stamp in found.values()}
    if not found:
        return column
    if not any(text.strip("0") for text in digits):
        return column | {text: Stamp("year", stamp.year) for text, stamp in found.items()}
    twelfths = {text: 12 * float(f"0.{text}") for text in digits}
    whole = any(stamp.kind == "year" for stamp in column.values())
    fits = all(abs(value - round(2 * value) / 2) < 0.07 for value in twelfths.values())
    if fits and (whole or any(len(text) > 2 or not 1 <= int(text) <= 12 for text in digits)):
        reading.note(f"Read times such as {next(iter(found))} as years with fractions.")
        return {
            text: Stamp("month", stamp.year, int(twelfths.get(stamp.digits, 0) + 0.1) + 1)
            for text, stamp in (_of_kind(column, "year") | found).items()
        }
    # A spreadsheet drops the last zero of 2012.10, but keeps the first of 2012.09.
    padded = any(len(text) == 2 for text in digits) and not any(text in "23456789" for text in digits if len(text) == 1)
    for text, stamp in found.items():
        written = stamp.digits.ljust(2, "0") if padded else stamp.digits
        column[text] = Stamp("numbered", stamp.year, int(written), digits=written)
    if padded:
        reading.note(f"Read times such as {next(iter(found))} as a year and a period within it, not as a fraction.")
    return column


def _settle_spans(column: Column, reading: Reading) -> Column:
    """Periods named by their two ends: 2011/12, 2011-2012, Jan-Mar 2012."""
    spans, numbered, rolling = (_of_kind(column, kind) for kind in ("span", "numbered", "rolling"))
    if len(numbered) > 1 and all(map(stamps.is_year, numbered.values())):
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
        raise InputError(
            f"Dates such as {example!r} may count months or quarters. "
            f"Give {option('frequency', 'monthly')} or {option('frequency', 'quarterly')}."
        )
    return column | {text: Stamp(unit, stamp.year, stamp.number) for text, stamp in found.items()}


def _in_order(found: Column, order: str) -> Column:
    def arranged(first: int, second: int, third: int) -> Stamp:
        parts = dict(zip(order, (first, second, third), strict=True))
        return Stamp("day", parts["y"], parts["m"], parts["d"])

    return {text: arranged(stamp.number, stamp.day, stamp.year) for text, stamp in found.items()}


def _settle_order(column: Column, reading: Reading) -> Column:
    """Day or month first: the order in which the dates exist or, failing that, the only one that spaces them evenly."""
    found = _of_kind(column, "triple")
    if not found or reading.date_order:
        return column | _in_order(found, reading.date_order or "dmy")
    days = {
        order: [_first_day(stamp) for stamp in _with_century(_in_order(found, order)).values()]
        for order in _ORDER_WORDS
    }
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
        raise InputError(
            f"{day_first!r} cannot be month first, nor {month_first!r} day first. Write the dates one way."
        )
    example = next((text for text, stamp in found.items() if stamp.number != stamp.day), next(iter(found)))
    if len(orders) > 1:
        raise InputError(
            f"Dates such as {example!r} may have the day or the month first. "
            f"Give {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
        )
    reason = "no other order gives valid dates" if len(possible) == 1 else "--date-order changes that"
    reading.note(f"Read dates such as {example!r} as {_ORDER_WORDS[orders[0]]}; {reason}.")
    return column | _in_order(found, orders[0])


def _check_sorted(days: list[datetime.date | None], example: str) -> None:
    """A spreadsheet set to the other order converts the dates that it can, swapped, and leaves the rest as text."""
    valid = [day for day in days if day]
    if valid not in (sorted(valid), sorted(valid, reverse=True)):
        raise InputError(
            f"Only some dates are written like {example!r}, and the column is out of order: a spreadsheet may have "
            "swapped day and month in the others. Use the file as it was downloaded, or write all as YYYY-MM-DD."
        )


def _with_century(column: Column) -> Column:
    """Two-digit years as the shortest run of years that holds them all."""
    years = sorted({stamp.year for stamp in column.values() if stamp.year < 100})
    if not years:
        return column
    last = max(zip(years, [*years[1:], years[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    return {
        text: stamp._replace(year=last - (last - stamp.year) % 100) if stamp.year < 100 else stamp
        for text, stamp in column.items()
    }


def _settle_century(column: Column, reading: Reading) -> Column:
    short = [text for text, stamp in column.items() if stamp.year < 100]
    if not short:
        return column
    months = [column[text] for text in short if column[text].kind == "month"]
    steps = [(a.number, a.year) for a, b in itertools.pairwise(months) if a.number == b.number]
    if len(steps) >= len(months) / 2 and len({stamp.number for stamp in months}) > 1:
        raise InputError(f"Dates such as {short[0]!r} look like days without a year. Write the year in full.")
    column = _with_century(column)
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
