"""Numbers as tables print them: decimal commas, percent signs, flags, and marks for no value."""

import functools
import itertools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing.text import each, plain, quoted, sample
from jaxbeta.errors import InputError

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


class Cell(NamedTuple):
    """What a cell holds: "number", "percent", "flagged", "blank", "mark" or "text", and its value if it has one."""

    kind: str
    value: float = math.nan


@functools.lru_cache(maxsize=2**16)
def parse(cell: Any, decimal: str = ".") -> Cell:
    """One cell. `decimal` settles only what the cell leaves open, as in 1,234."""
    if not isinstance(cell, str):
        if pd.isna(cell):
            return Cell("blank")
        try:
            return Cell("number", float(cell))
        except (TypeError, ValueError):
            return Cell("text")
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


def values(cells: Any) -> np.ndarray:
    """Each cell's value or NaN, for finding one's way in a table. The data themselves go through `Numbers`."""
    return each(lambda cell: parse(cell).value, cells, float)


def kinds(cells: Any) -> np.ndarray:
    """The kind of each cell, as in `Cell`."""
    return each(lambda cell: parse(cell).kind, cells)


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
        written = [table[name].unique() for name in table if not pd.api.types.is_numeric_dtype(table[name])]
        self.decimal = reading.decimal or _guess_decimal((cell for cells in written for cell in cells), reading)
        self._marks = {plain(mark) for mark in reading.missing}
        self._parse = functools.cache(self._parse_once)
        self._sentinels = [parse(mark, self.decimal).value for mark in reading.missing]

    def values(self, cells: Any) -> np.ndarray:
        """The value of each cell, NaN where it has none."""
        cells = np.asarray(cells)
        numeric = cells.dtype.kind in "fiub"
        values = cells.astype(float) if numeric else each(lambda cell: self._parse(cell).value, cells, float)
        return np.where(np.isin(values, self._sentinels), np.nan, values)

    def kinds(self, cells: Any) -> np.ndarray:
        """The kind of each cell, as in `Cell`."""
        cells = np.asarray(cells)
        if cells.dtype.kind in "fiub":
            return np.where(np.isnan(cells), "blank", "number")
        return each(lambda cell: self._parse(cell).kind, cells)

    def is_text(self, cells: Any) -> bool:
        """Whether a column has more words than numbers."""
        return bool((self.kinds(cells) == "text").sum() > np.isfinite(self.values(cells)).sum())

    def _parse_once(self, cell: Any) -> Cell:
        return Cell("mark") if self._marks and plain(str(cell)) in self._marks else parse(cell, self.decimal)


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
        return ","
    open_cases = [cell for cell in proofs[None] if "," in cell]
    if open_cases and not proofs["."]:
        raise InputError(
            f"The comma in {quoted(open_cases, 2)} may mark decimals or thousands. "
            f"Give {option('decimal', ',')} or {option('decimal', '.')}."
        )
    return "."
