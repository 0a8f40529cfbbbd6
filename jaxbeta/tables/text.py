"""Tidying and comparing the text of cells."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.errors import unknown

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\u202a-\u202e\ufeff]")
_FOOTNOTE_MARKS = re.compile("[⁰¹²³⁴-⁹⁽⁾†‡§]")


def clean(text: str) -> str:
    """`text` with single spaces, composed accents and nothing invisible."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def plain(text: str) -> str:
    """`text` in lower case, with ordinary digits and no accents. Raised digits go first: 5.1² is not 5.12."""
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", _FOOTNOTE_MARKS.sub("*", text))
    return "".join(letter for letter in decomposed if not unicodedata.combining(letter)).casefold()


def fold(text: str) -> str:
    """The words of `text`, for comparing names whatever their case, accents and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", plain(text))) or text


def as_text(cell: Any) -> str:
    """Any cell as it would be written in a file."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, tuple):
        return "/".join(filter(None, map(as_text, cell)))
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, pd.Period):
        forms = {"Y-DEC": "%Y", "Q-DEC": "%Y Q%q", "M": "%Y M%m"}
        return cell.strftime(forms[cell.freqstr]) if cell.freqstr in forms else as_text(cell.start_time)
    if isinstance(cell, datetime.date):
        timed = isinstance(cell, datetime.datetime) and cell.time() != datetime.time()
        return cell.isoformat() if timed else cell.isoformat()[:10]
    return f"{cell:.15g}" if isinstance(cell, float | np.floating) else str(cell)


def each(function: Callable[[Any], Any], cells: Any, dtype: Any = object) -> np.ndarray:
    """`function` of every cell, called once for each distinct one."""
    cells = np.asarray(cells, dtype=object)
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    return np.fromiter(map(function, distinct), dtype, len(distinct))[codes].reshape(cells.shape)


def texts(cells: Any) -> np.ndarray:
    """Every cell as text."""
    return each(as_text, cells)


def sample(column: pd.Series) -> np.ndarray:
    """The text of a column's first cells that are not empty."""
    cells = texts(column.iloc[:200])
    return cells[cells != ""]


def filled(labels: Iterable[Any]) -> list[str]:
    """`labels` with each blank taking the label before it, as merged cells are meant."""
    return [*itertools.accumulate(labels, lambda before, label: label or before, initial="")][1:]


def find(what: str, name: str, known: Iterable[str]) -> str:
    """The one of `known` that `name` stands for, or an error that lists them."""
    known = list(known)
    matches = [name] if name in known else matching(known, [name])
    if len(matches) != 1:
        raise unknown(what, name, known)
    return matches[0]


def matching(names: Iterable[str], wanted: Iterable[str]) -> list[str]:
    """Those of `names` that one of `wanted` stands for."""
    folded = set(map(fold, wanted))
    return [name for name in names if fold(name) in folded]
