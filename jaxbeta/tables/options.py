"""How a table is to be read, and what reading it shows. The options are checked before any file is opened."""

import dataclasses
import zoneinfo
from collections.abc import Iterable, Mapping
from typing import Any, Self

from jaxbeta.errors import InputError, option, require_known, unknown

CHOICES = {"date_order": ("dmy", "mdy", "ymd"), "weeks": ("iso", "mmwr"), "decimal": (".", ",")}
IN_ORDER = f"take the rows in order with {option('time', 'none')}"
_BINDING = ("where", "value", "sheet", "date_order", "weeks", "separator", "encoding", "missing", "timezone")
"""The options that hold for later tables. Other habits only settle what a later table leaves open."""


@dataclasses.dataclass
class Reading:
    """One reading under way: keywords of `jaxbeta.read`, and then what the steps learn as they go."""

    columns: tuple[str, ...] = ()
    start: Any = None
    end: Any = None
    covariates: tuple[str, ...] = ()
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
    fiscal_start: str | None = None
    timezone: str | None = None

    beside: tuple[str, ...] = ()  # Columns of numbers that go with the values, and are neither series nor covariates.
    first: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # An earlier table's `habits` and grid.
    habits: dict[str, Any] = dataclasses.field(init=False)  # What a later table should follow, in JSON's types.
    notes: list[str] = dataclasses.field(default_factory=list, init=False)
    epoch: str = "1899-12-30"  # The day from which a spreadsheet counts its dates.

    def __post_init__(self) -> None:
        self.columns, self.covariates, self.missing = map(_texts, (self.columns, self.covariates, self.missing))
        if not isinstance(self.where or {}, Mapping):
            raise InputError(f'where must map a column to the labels to keep, as {{"sex": "F"}}, not {self.where!r}.')
        self.where = {str(column): _texts(labels) for column, labels in (self.where or {}).items()}
        for name in ("time", "value", "sheet", "frequency", "separator", "encoding", "fiscal_start", "timezone"):
            setattr(self, name, None if getattr(self, name) is None else str(getattr(self, name)))
        for name, choices in CHOICES.items():
            require_known(name, [getattr(self, name) or choices[0]], choices)
        if self.timezone not in (None, "UTC"):
            require_known("timezone", [self.timezone], sorted(zoneinfo.available_timezones()))
        self.time = "none" if self.time and self.time.lower() == "none" else self.time
        self.separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(self.separator), self.separator)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f"The separator must be one character, tab or space, not {self.separator!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise unknown("encoding", self.encoding, ("utf-8", "utf-16", "cp1252", "cp1251", "shift_jis")) from error
        self.habits = {name: given for name in (*_BINDING, "time", "decimal") if (given := getattr(self, name))}

    @classmethod
    def like(cls, first: Mapping[str, Any], **options: Any) -> Self:
        """The reading of a later table, with these `options` over those of the `first`."""
        kept = {name: first[name] for name in _BINDING if name in first}
        return cls(**kept | options, time="none" if first.get("time") == "none" else None, first=first)

    @property
    def reserved(self) -> tuple[str, ...]:
        """The columns that may hold numbers but are no series."""
        return self.covariates + self.beside

    def note(self, text: str) -> None:
        """Record a guess, once."""
        if text not in self.notes:
            self.notes.append(text)


def _texts(given: Any) -> tuple[str, ...]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    return () if given is None else tuple(dict.fromkeys(map(str, given if many else [given])))
