"""What one cell says about a date. What it leaves open, `dates` settles from the whole column."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxbeta.tables.clock import RUN_ON
from jaxbeta.tables.text import each, plain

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
_MONTH_OF = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, start=1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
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
    if match := RUN_ON.fullmatch(text):
        text = match[1]
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(?:\.0)?", text):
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
