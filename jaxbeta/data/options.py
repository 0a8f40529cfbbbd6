"""The options of `read`, checked before any file is opened."""

import codecs
import dataclasses
import json
import math
import numbers
import shlex
import zoneinfo
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxbeta.errors import InputError, require_known, unknown

CHOICES = {
    "boundary": ("error", "missing", "nudge", "keep"),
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
    trials: Any = None
    fiscal_start: str | None = None
    timezone: str | None = None
    rounding: float | None = None

    notes: list[str] = dataclasses.field(default_factory=list, init=False)
    percent_format: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        self.columns, self.covariates, self.missing = map(_texts, (self.columns, self.covariates, self.missing))
        self.bounds = None if self.bounds is None else _bounds(self.bounds)
        self.rounding = None if self.rounding is None else _step(self.rounding)
        if not isinstance(self.where or {}, Mapping):
            raise InputError(f'where must map a column to the labels to keep, as {{"sex": "F"}}, not {self.where!r}.')
        self.where = {str(column): _texts(labels) for column, labels in (self.where or {}).items()}
        for name in ("time", "value", "sheet", "frequency", "separator", "encoding", "fiscal_start", "timezone"):
            if getattr(self, name) is not None:
                setattr(self, name, str(getattr(self, name)))
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                require_known(name, [getattr(self, name)], choices)
        if self.trials is not None:
            self.trials, self.boundary = trials_source(self.trials), "keep"
            if self.support == "real":
                raise InputError('Trials go with rates, but support="real" reads any numbers. Leave one of them out.')
        try:
            if self.timezone and self.timezone != "UTC":
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError) as error:
            raise unknown("timezone", self.timezone, sorted(zoneinfo.available_timezones())) from error
        if self.separator is not None:
            self.separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise InputError(f"The separator must be one character, tab or space, not {self.separator!r}.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError as error:
            raise unknown("encoding", self.encoding, ("utf-8", "utf-16", "cp1252", "cp1251", "shift_jis")) from error

    @property
    def trials_column(self) -> str | None:
        """The column of the data that holds their trials, if one does."""
        return self.trials if isinstance(self.trials, str) else None

    @property
    def reserved(self) -> tuple[str, ...]:
        """The columns that hold numbers but are no series."""
        return self.covariates + _texts(self.trials_column)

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


def trials_source(given: Any) -> Any:
    """Trials as a number, a path, a column's name or a table. On the command line the first three are all text."""
    if isinstance(given, str):
        if is_file(Path(given)):
            return Path(given)
        try:
            given = float(given)
        except ValueError:
            return given
    if getattr(given, "ndim", None) == 0:
        given = given.item()
    if isinstance(given, numbers.Real) and (isinstance(given, bool) or not 0 < float(given) < math.inf):
        raise InputError(f"trials must be a number above 0, a column's name, or a file or table, not {given!r}.")
    return given


def is_file(path: Path) -> bool:
    """Whether there is such a file. A column's name may be no valid path at all."""
    try:
        return path.expanduser().is_file()
    except (OSError, RuntimeError):
        return False


def _texts(given: Any) -> tuple[str, ...]:
    if given is None:
        return ()
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(dict.fromkeys(map(str, given if many else [given])))


def _step(given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not 0 <= float(given) < math.inf:
        raise InputError(f"rounding must be a step such as 0.1, or 0 for exact values, not {given!r}.")
    return float(given)


def _bounds(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"bounds must be two finite numbers, the lower first, such as (0, 100), not {given!r}.")
    return low, high
