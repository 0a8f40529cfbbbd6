"""`jaxbeta read`, and the reading flags that every command shares."""

import dataclasses
import io
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from jaxbeta.errors import InputError, note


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

    def given(self) -> dict[str, Any]:
        """The flags that were typed, as keyword arguments of `jaxbeta.read`."""
        options = {name: value for name, value in vars(self).items() if value is not None}
        if self.covariates:
            options["covariates"] = [name.strip() for names in self.covariates for name in names.split(",")]
        if self.where:
            options["where"] = {}
            for condition in self.where:
                column, equals, label = condition.partition("=")
                if not equals:
                    raise InputError(f"--where takes COLUMN=LABEL, such as sex=F, not {condition!r}.")
                options["where"].setdefault(column, []).append(label)
        return options


def read(data: Annotated[Path, Parameter(allow_leading_hyphen=True)], /, *, reading: ReadFlags | None = None) -> None:
    """Show what is understood of a data file: time,series,value as CSV, with each guess on standard error.

    Times are the first days of their periods, values are proportions, and a missing value is empty. Rows are
    sorted by time and name, so that two saves of a table can be compared.

    Args:
        data: A CSV, TSV, Excel or Parquet file, or - for standard input.
    """
    import numpy as np
    import pandas as pd

    from jaxbeta.data import reader
    from jaxbeta.files import write_csv

    rates = reader.read(sys.stdin.buffer if str(data) == "-" else data, **(reading or ReadFlags()).given())
    for text in rates.notes:
        note(text)
    note(f"Read {rates}.")
    order = sorted(range(len(rates.names)), key=lambda series: rates.names[series].casefold())
    times, names = rates.index.repeat(len(order)), np.tile(np.array(rates.names, object)[order], len(rates.index))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # The locale's encoding may lack the letters of a name.
    write_csv(pd.DataFrame({"time": times, "series": names, "value": rates.values[:, order].ravel()}))
