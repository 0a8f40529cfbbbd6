"""What a cell says about a date and a time of day. What it leaves open, `dates` settles from the whole column."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option
from jaxbeta.tables.numbers import are_numbers
from jaxbeta.tables.options import Reading
from jaxbeta.tables.text import each, plain, sample

# English, Portuguese, Spanish, French, German, Italian and Dutch.
_MONTHS = (
    "january janeiro enero janvier januar gennaio januari",
    "february fevereiro febrero fevrier februar febbraio februari",
    "march marco marzo mars marz mrz maart mrt",
    "april abril avril aprile",
    "may maio mayo mai maggio mei",
    "june junho junio juin juni giugno",
    "july julho julio juillet juli luglio",
    "august agosto aout augustus",
    "september setembro septiembre septembre settembre",
    "october outubro octubre octobre oktober ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre decembre dezember dicembre",
)
_NAMES = {name: number for number, names in enumerate(_MONTHS, start=1) for name in names.split()}
_MONTH_OF = {name[:end]: _NAMES[name] for name in _NAMES for end in range(3, len(name) + 1) if name[:end] != "jui"}
_WORDS = {
    "q": "q fq qtr quarter t tri trim trimestre quartal k kw kwartaal kvartal",
    "h": "h half s sem semester semestre",
    "w": "w wk week semana semaine",
    "m": "m mm month mes 月",
    "a": "a annual jj",
    "": "d de del of to year ending ended 年 日 mon tue wed thu fri sat sun "
    "monday tuesday wednesday thursday friday saturday sunday",
}
_SYMBOL_OF = {word: symbol for symbol, words in _WORDS.items() for word in words.split()}
ROMAN = {"I": "1", "II": "2", "III": "3", "IV": "4"}
_UNITS = {"q": ("quarter", 4), "h": ("half", 2), "w": ("week", 53), "m": ("month", 12)}
# Remarks, times of day, footnote marks, ordinals, flags, and what R and others put before a year.
_ASIDES = re.compile(
    r"\(.*?\)|\[.*?\]|(?<=\d)[ t]\d{1,2}:\d\d.*| \d\)$|\*|(?<=\d)(?:st|nd|rd|th|er|[oe])\b(?= )| ?(?<=[\d ])[pre]$"
    r"|^(?:x|y|yr) ?(?=\d{4})"
)
_SMALL_NUMBER = re.compile(r"\d{0,3}(?:[.,](?!\d{4}$)\d*)?")
_FISCAL = re.compile(
    r"(?P<mark>(?<![a-z])(?:fye?|wy|sy) ?'?)?(?P<first>(?(mark)\d\d(?:\d\d)?|(?<!\d)\d{4}))"
    r"(?: ?[/–-] ?(?P<second>\d\d(?:\d\d)?))?(?!\d)"
)
_YEARS = range(1600, 2200)
RUN_ON = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)t?([0-2]\d)([0-5]\d)?(?:[0-5]\d)?(?:\.0)?(z?)")  # As 2024010113.
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[ t])(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?"
)
_EARLIEST_MIDNIGHT = 10  # The hour in UTC at which a day begins in the easternmost zone.


class Stamp(NamedTuple):
    """A date in parts. A `year` under 100 lacks its century.

    `kind` is a unit ("year", "half", "quarter", "month", "week", "day"), or one of the open forms: "numbered" as in
    2012-03, "fraction" as in 2012.10, "triple" as in 01/02/2012 (`number`, `day` and `year` in written order),
    "span" as in 2011/2012, and "rolling" as in Jan-Mar 2012. `digits` is `number` as it was written.
    `fiscal` is "span" for a part of a year such as 2011/12, and "named" for a part of FY2012.
    """

    kind: str
    year: int
    number: int = 1
    day: int = 1
    digits: str = ""
    fiscal: str = ""


@functools.lru_cache(maxsize=2**16)
def parse(cell: str) -> Stamp | None:
    """The parts of the date in `cell`, or None if it is not one."""
    if _SMALL_NUMBER.fullmatch(cell):  # Most cells are, so this saves most of the time.
        return None
    text = _ASIDES.sub(" ", plain(cell)).strip() if len(cell) < 80 else ""
    if not re.fullmatch(r"\w[\w ./,'’°–-]*", text):
        return None
    if stamp := _in_fiscal_year(text):
        return stamp
    if match := re.fullmatch(r"(\d{4})[.,](\d+)", text):
        return Stamp("fraction", int(match[1]), digits=match[2]) if int(match[1]) in _YEARS else None
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(?:\.0)?", text[:8] if RUN_ON.fullmatch(text) else text):
        text = " ".join(filter(None, match.groups()))
    tokens = [token for token in re.findall(r"[0-9]+|[^\W0-9_]+", text) if _SYMBOL_OF.get(token) != ""]
    shape = "".join(map(_symbol, tokens))
    return None if "?" in shape else _assemble(shape, tokens)


def _in_fiscal_year(text: str) -> Stamp | None:
    """Dates such as FY20, Q1 FY2020 and 2019/20 Oct."""
    match = _FISCAL.search(text)
    if match is None or not (match["mark"] or match["second"]):
        return None
    year = int(match["first"]) + (len(match["first"]) == 2) * (1900 if match["first"] >= "50" else 2000)
    before, after = text[: match.start()].strip(" -/,"), text[match.end() :]
    if year not in _YEARS or int(match["second"] or year + 1) not in (year + 1, (year + 1) % 100):
        return None
    if not before and not after:
        return Stamp("span" if match["second"] else "year", year) if match["mark"] else None
    if not (match["mark"] or re.search("[^\\W\\d]", before + after) or re.fullmatch(r" \d\d?", after)):
        return None
    part = parse(f"{year} {before} {after.strip(' -/,')}")
    known = part is not None and part.kind not in ("year", "triple", "span", "fraction")
    return part._replace(fiscal="span" if match["second"] else "named") if part and known else None


def is_year(stamp: Stamp) -> bool:
    """Whether this may be a whole year, as 2012, 2012.0, 2011/2012 and 2011-12 may."""
    if stamp.kind == "numbered":
        return not stamp.fiscal and len(stamp.digits) == 2 and stamp.number == (stamp.year + 1) % 100
    return stamp.kind in ("year", "span") or (stamp.kind == "fraction" and not stamp.digits.strip("0"))


def are_dates(cells: Any) -> np.ndarray:
    """Which cells of text hold a date."""
    return each(lambda cell: parse(cell) is not None, cells, bool)


def mostly(column: pd.Series, fits: Callable[[Stamp], bool] = bool) -> bool:
    """Whether a column mostly holds dates that `fits` takes. Words under the last of them are footnotes."""
    cells = sample(column) if column.dtype.kind != "f" or column.max() > 1000 else np.array([], object)
    found = np.flatnonzero([stamp is not None and fits(stamp) for stamp in map(parse, cells)])
    return len(found) > 0 and len(found) > 0.6 * (found[-1] + 1 + are_numbers(cells[found[-1] + 1 :]).sum())


def is_part_of_year(cell: str) -> bool:
    """Whether `cell` names a month, quarter, half or week without its year, as Jan, M01 and Qtr1 do."""
    stamp = None if cell.isdigit() or parse(cell) else parse(f"2000 {cell}")
    return stamp is not None and stamp.kind in ("month", "quarter", "half", "week", "rolling")


def _symbol(token: str) -> str:
    """Y for a year, n for a small number, M for a month's name, a unit's letter, or ? for anything else."""
    if token.isascii() and token.isdigit():
        return "n" if len(token) <= 2 else "Y" if len(token) == 4 and int(token) in _YEARS else "?"
    return "M" if token in _MONTH_OF else _SYMBOL_OF.get(token, "?")


def _assemble(shape: str, tokens: list[str]) -> Stamp | None:
    digits = [token for token, symbol in zip(tokens, shape, strict=True) if symbol == "n"]
    small = [int(token) for token in digits]
    years = [int(token) for token, symbol in zip(tokens, shape, strict=True) if symbol == "Y"]
    months = [_MONTH_OF[token] for token in tokens if token in _MONTH_OF]
    short_year = bool(digits) and len(digits[-1]) == 2
    match shape:
        case "Y" | "Ya" | "aY" | "Yan":
            return Stamp("year", years[0])
        case "YY" if years[1] == years[0] + 1:
            return Stamp("span", years[0])
        case "Yn" | "nY" if small[0] or shape == "Yn":
            return Stamp("numbered", years[0], small[0], digits=digits[0])
        case "YM" | "MY":
            return Stamp("month", years[0], months[0])
        case "Mn" | "nM" if short_year or shape == "nM":
            return Stamp("month", small[0], months[0], digits=digits[0])
        case "MMY" | "MMMY" | "YMM" | "MYMY":
            return Stamp("rolling", years[-1], months[-1])
        case "Ynn" | "Ynmn" | "Ymnn":
            return Stamp("day", years[0], small[0], small[1])
        case "nMY" | "MnY" | "YMn":
            return Stamp("day", years[0], months[0], small[0])
        case "nMn" | "Mnn" if short_year:
            return Stamp("day", small[1], months[0], small[0])
        case "nnY" | "nnn" if years or short_year:
            return Stamp("triple", (years or small)[-1], small[0], small[1])
        case "Ymn" if small == [13]:  # The annual average, in the files of the BLS.
            return Stamp("year", years[0])
    letter = shape.replace("Y", "").replace("n", "")
    if letter not in _UNITS or len(shape) != 3 or not small:
        return None
    unit, most = _UNITS[letter]
    if not years:  # 1Q20 or 20Q1
        if sorted(map(len, digits)) != [1, 2] or unit not in ("quarter", "half"):
            return None
        small, years = ([small[0]], [small[1]]) if short_year else ([small[1]], [small[0]])
    return Stamp(unit, years[0], small[0], digits=str(small[0])) if 1 <= small[0] <= most else None


def clock(cell: str) -> tuple[float, float]:
    """The time of day in `cell` and its offset from UTC, in hours. Each is NaN if it is not written."""
    run_on = RUN_ON.fullmatch(cell.lower())
    match = _CLOCK.search(f"{run_on[2]}:{run_on[3] or '00'}{run_on[4]}" if run_on else cell.lower())
    if match is None:
        return math.nan, math.nan
    hour, minute, second, half, utc, sign, hours, minutes = match.groups()
    hour = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    offset = float(f"{sign}1") * (int(hours) + int(minutes or 0) / 60) if sign else 0 if utc else math.nan
    return hour + int(minute) / 60 + float(second or 0) / 3600, offset


def are_clocks(column: pd.Series) -> bool:
    """Whether a column holds times of day without dates."""
    cells = list(sample(column.iloc[:5])) if column.dtype.kind != "f" else []
    return len(cells) > 0 and all(re.match(r"\d\d?[:h]\d\d", cell) for cell in cells)


def local_days(days: pd.DatetimeIndex, texts: np.ndarray, reading: Reading) -> pd.DatetimeIndex:
    """The day that each of `days` stands for, where its text has a time of day."""
    hours, offsets = np.array([clock(text) for text in texts]).reshape(-1, 2).T
    dated = ~days.isna()
    timed = dated & (hours > 0) & (hours < 24)
    if not timed.any():
        return days
    hours, shifts = np.where(timed, hours, 0), np.zeros(len(days), int)
    if reading.timezone is not None:
        seconds = np.round(3600 * (hours - np.nan_to_num(offsets)))
        moments = (days + pd.to_timedelta(seconds, unit="s").as_unit("s")).tz_localize("UTC")
        shifts[timed] = (moments.tz_convert(reading.timezone).tz_localize(None) - days).days[timed]
    elif reading.first.get("midnights") or _are_midnights(days[dated], hours[dated], (offsets[timed] == 0).all()):
        shifts[hours >= _EARLIEST_MIDNIGHT], reading.habits["midnights"] = 1, True
    local, at = days + shifts.astype("timedelta64[D]"), np.argmax(shifts != 0 if shifts.any() else timed)
    reading.note(f"Read times such as {texts[at]} as the day {local[at]:%Y-%m-%d}; --timezone changes that.")
    return local


def _are_midnights(days: pd.DatetimeIndex, hours: np.ndarray, utc: bool) -> bool:
    """Whether these `hours` on these `days` are all midnight somewhere east."""
    late, clocks = hours >= _EARLIEST_MIDNIGHT, np.unique(hours)
    if not late.any() or (hours % 0.25).any():
        return False
    summer_time = len(clocks) == 2 and clocks[1] - clocks[0] in (1, 23)
    marked = utc and list(clocks) != [12]  # Noon is also a common stamp for a whole day.
    if ((days + late.astype("timedelta64[D]")).day == 1).all():
        if len(clocks) == 1 and not marked and days.nunique() > 1:
            remedy = f"Give {option('timezone', 'UTC')} to keep the dates, or the data's zone, such as Europe/Berlin"
            raise InputError(f"The times may end their months, or begin the next in another zone. {remedy}.")
        return marked or summer_time
    # A market's close, from Monday to Friday, is no midnight.
    working_days = days.nunique() >= 5 and days.day_of_week.max() == 4 and days.day_of_week.min() == 0
    midnights = (marked and len(clocks) == 1) or (summer_time and (utc or clocks[1] >= 22))
    return midnights and hours[late].min() > _EARLIEST_MIDNIGHT and not working_days
