"""The flags that commands share."""

import dataclasses
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxbeta.errors import InputError


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were typed, to lay over a config's table."""
    return {name: value for name, value in flags.items() if value is not None}


@Parameter(name="*", group="Reading")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadFlags:
    """The options of `jaxbeta.read` as flags.

    Attributes:
        columns: The series to keep, by name or code: a,b or the flag repeated.
        start: The first period to keep, such as 2002-03.
        end: The last period to keep.
        bounds: What 0 and 1 are on the data's scale: 0 100 for percent. Guessed by default.
        boundary: What to do with values exactly on the bounds; by default, stop.
        covariates: Columns to keep as they are, for regression: a,b or the flag repeated.
        support: With real, any numbers are taken as they are.
        time: The column of times, or none to take the rows in order.
        where: The rows of a long table to keep, as COLUMN=LABEL; may be repeated.
        value: A long table's column of values.
        sheet: The sheet of a workbook, or the file in a zip archive.
        frequency: daily, weekly, monthly, quarterly, half-yearly or yearly.
        date_order: The order of day, month and year in dates such as 01/02/2012.
        weeks: The calendar of week numbers: ISO's, or the CDC's.
        decimal: The decimal mark, a point or a comma.
        separator: The character between cells, or tab, or space.
        encoding: The encoding of a text file, such as cp1252.
        missing: A further mark for no value, such as -999; may be repeated.
    """

    columns: list[str] | None = None
    start: str | None = None
    end: str | None = None
    bounds: tuple[float, float] | None = None
    boundary: Literal["error", "missing", "nudge"] | None = None
    covariates: list[str] | None = None
    support: Literal["unit", "real"] | None = None
    time: str | None = None
    where: list[str] | None = None
    value: str | None = None
    sheet: str | None = None
    frequency: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    missing: Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)] = None


def keywords(reading: ReadFlags | None) -> dict[str, Any]:
    """The reading flags that were typed, as keyword arguments of `jaxbeta.read`."""
    options = given(**vars(reading)) if reading else {}
    if "covariates" in options:
        options["covariates"] = [name.strip() for names in options["covariates"] for name in names.split(",")]
    for condition in options.pop("where", ()):
        column, equals, label = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=LABEL, such as sex=F, not {condition!r}.")
        options.setdefault("where", {}).setdefault(column, []).append(label)
    return options
