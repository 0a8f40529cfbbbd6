"""The options of `read`, checked before any file is opened."""

import codecs
import dataclasses
import json
import math
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from jaxbeta.data import timeline
from jaxbeta.errors import InputError, require_known, unknown

_CHOICES = {
    "boundary": ("error", "missing", "nudge"),
    "support": ("unit", "real"),
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": (".", ","),
}


@dataclasses.dataclass
class Reading:
    """One reading under way: the keyword arguments of `jaxbeta.read`, and then what the steps learn as they go."""

    columns: tuple[str, ...] = ()
    start: Any = None
    end: Any = None
    bounds: tuple[float, float] | None = None
    boundary: str = "error"
    covariates: tuple[str, ...] = ()
    support: str | None = None
    time: str | None = None
    where: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    value: str | None = None
    sheet: str | None = None
    frequency: str | None = None
    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()

    notes: list[str] = dataclasses.field(default_factory=list, init=False)
    percent_format: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        self.columns, self.covariates, self.missing = map(_texts, (self.columns, self.covariates, self.missing))
        self.bounds = None if self.bounds is None else _bounds(self.bounds)
        if not isinstance(self.where or {}, Mapping):
            raise InputError(f'where must map a column to the labels to keep, as {{"sex": "F"}}, not {self.where!r}.')
        self.where = {str(column): _texts(labels) for column, labels in (self.where or {}).items()}
        for name in ("time", "value", "sheet", "frequency", "separator", "encoding"):
            if getattr(self, name) is not None:
                setattr(self, name, str(getattr(self, name)))
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                require_known(name, [getattr(self, name)], choices)
        timeline.unit_of(self.frequency)
        if self.separator is not None:
            self.separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise InputError(f"The separator must be one character, tab or space, not {self.separator!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError as error:
            raise unknown("encoding", self.encoding, ("utf-8", "utf-16", "cp1252", "cp1251", "shift_jis")) from error

    def note(self, text: str) -> None:
        """Record a guess, once."""
        if text not in self.notes:
            self.notes.append(text)


def option(name: str, value: str | tuple[float, float]) -> str:
    """A setting as it is typed on the command line, then in Python or a config."""
    flag = "--" + name.replace("_", "-")
    if isinstance(value, tuple):
        return f"{flag} {value[0]:g} {value[1]:g} ({name}=[{value[0]:g}, {value[1]:g}])"
    return f"{flag} {shlex.quote(value)} ({name}={json.dumps(value, ensure_ascii=False)})"


def _texts(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(dict.fromkeys(map(str, given if many else [given])))


def _bounds(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"bounds must be two finite numbers, the lower first, such as (0, 100), not {given!r}.")
    return low, high
