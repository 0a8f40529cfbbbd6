"""Numbers as tables print them: decimal commas, percent signs, flags, and marks for no value."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables.options import Reading
from jaxbeta.tables.text import each, plain, sample

# The letters are those of Eurostat, the OECD and Statistics Canada. Not k or m, which may be multipliers, or months.
_FLAG = r"(?: ?(?!feb|apr|sep|dec|dez|abr|dic)(?:[a-finprsuz]{1,3}|[*#]+|\([a-z\d, *]{1,8}\)|\[[a-z\d, ]{1,12}\]))"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)(?P<digits>\d[\d.,]*(?:[ '’]\d{{3}}[\d.,]*)*|[.,]\d+)(?P<power>e[-+]?\d+)?"
    rf"(?P<percent> ?%)?(?P<flag>{_FLAG}{{0,2}})"
)
_MISSING = re.compile(
    rf"(?:[-–—.:*/_?]+|x+){_FLAG}?|[(\[]?(?:n[./]? ?[adp]\.?|[cdfmsuxz]|-|\.+)[)\]]?|nan|nat|<na>|null|none|missing"
    r"|suppressed|not available|no data|#[a-z/0]+[!?]?"
)
_SIMPLE = re.compile(r"-?(?:0\.[0-9]+|[0-9]+(?:\.(?![0-9]{3}$)[0-9]+)?)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
_CELLS_FOR_A_GUESS = 50_000


@dataclasses.dataclass(frozen=True)
class Cell:
    """What a cell holds: "number", "percent", "fraction" (shown as percent), "flagged", "blank", "mark" or "text"."""

    kind: str
    value: float = math.nan

    def __str__(self) -> str:
        return f"{self.value * (100 if self.kind == 'fraction' else 1):.15g}%"  # As a workbook shows it.


@functools.lru_cache(maxsize=2**16)
def parse(cell: Any, decimal: str = ".") -> Cell:
    """One cell of a `Sheet` or a `Table`. `decimal` settles only what the cell leaves open, as in 1,234."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, Cell) else Cell("blank") if pd.isna(cell) else Cell("number", float(cell))
    if _SIMPLE.fullmatch(cell):
        return Cell("number", float(cell))
    text = plain(cell).replace("−", "-")
    match = _NUMBER.fullmatch(text) if len(text) < 64 else None
    if match is None:
        return Cell("blank" if not text else "mark" if _MISSING.fullmatch(text) else "text")
    digits = re.sub("[ '’]", "", match["digits"])
    mark = _decimal_mark(digits) or ("." if match["power"] else decimal)
    whole, _, fraction = digits.partition(mark)
    if not (fraction.isdigit() or not fraction) or not (whole.isdigit() or not whole or _GROUPED.fullmatch(whole)):
        return Cell("text")
    value = float(f"{match['sign']}{re.sub('[.,]', '', whole)}.{fraction}{match['power'] or ''}")
    return Cell("percent" if match["percent"] else "flagged" if match["flag"] else "number", value)


def are_numbers(cells: Any) -> np.ndarray:
    """Which cells hold a number."""
    return ~np.isnan(values(cells))


def has_words(column: pd.Series) -> bool:
    """Whether some of a column's first cells are text."""
    return column.dtype.kind != "f" and "text" in kinds(sample(column))


def has_fraction(values: np.ndarray) -> np.ndarray:
    """Which values are finite and not whole."""
    return np.abs(np.modf(values)[0]) > 0


class Numbers:
    """The way that one table writes its numbers."""

    def __init__(self, table: pd.DataFrame, reading: Reading) -> None:
        written = [column.unique() for _, column in table.items() if column.dtype.kind != "f"]
        decimal = reading.decimal or _guess_decimal(itertools.chain(*written), reading)
        marks = {plain(mark): Cell("mark") for mark in reading.missing}
        self._parse = lambda cell: (marks and marks.get(plain(str(cell)))) or parse(cell, decimal)
        self._sentinels = [parse(mark, decimal).value for mark in reading.missing]

    def values(self, cells: Any) -> np.ndarray:
        """The value of each cell, NaN where it has none."""
        cells = np.asarray(cells)
        values = cells if cells.dtype.kind == "f" else each(lambda cell: self._parse(cell).value, cells, float)
        return np.where(np.isin(values, self._sentinels), np.nan, values)

    def kinds(self, cells: Any) -> np.ndarray:
        """The kind of each cell, as in `Cell`."""
        if np.asarray(cells).dtype.kind == "f":
            return np.where(np.isnan(cells), "blank", "number")
        return each(lambda cell: self._parse(cell).kind, cells)

    def is_text(self, cells: Any) -> bool:
        """Whether a column has more words than numbers."""
        return bool((self.kinds(cells) == "text").sum() > np.isfinite(self.values(cells)).sum())

    def is_numeric(self, cells: Any) -> bool:
        """Whether a column has numbers, and no more words than numbers."""
        return bool(np.isfinite(self.values(cells)).any()) and not self.is_text(cells)


_PLAIN = Numbers(pd.DataFrame(), Reading(decimal="."))
values, kinds = _PLAIN.values, _PLAIN.kinds  # For finding one's way in a table, before its own `Numbers` are known.


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove, if any."""
    marks = re.findall("[.,]", digits)
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return None if not marks or (len(marks) == 1 and _GROUPED.fullmatch(digits)) else marks[-1]


def _guess_decimal(cells: Iterable[Any], reading: Reading) -> str:
    proofs: dict[str | None, list[str]] = {".": [], ",": [], None: []}
    for cell in itertools.islice(cells, _CELLS_FOR_A_GUESS):
        match = _NUMBER.fullmatch(plain(cell)) if isinstance(cell, str) and len(cell) < 64 else None
        if match and not math.isnan(parse(cell).value):
            proofs[_decimal_mark(match["digits"])].append(cell)
    if len(proofs[","]) > len(proofs["."]):
        reading.note(f"Read the comma as the decimal mark, as in {proofs[','][0]!r}.")
    if proofs["."] or proofs[","]:
        reading.habits["decimal"] = max(".,", key=lambda mark: len(proofs[mark]))
        return reading.habits["decimal"]
    if (open_cases := [cell for cell in proofs[None] if "," in cell]) and "decimal" not in reading.first:
        choices = f"{option('decimal', ',')} or {option('decimal', '.')}"
        raise InputError(f"The comma in {quoted(open_cases, 2)} may mark decimals or thousands. Give {choices}.")
    return reading.first.get("decimal", ".")
