"""`read`. Its keywords and their documentation are also the command line's flags and a config's keys."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from jaxbeta.data.options import RateReading
from jaxbeta.keywords import own_options

if TYPE_CHECKING:
    from jaxbeta.data.rates import Rates


@own_options
def read(
    data: Any,
    *,
    columns: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    bounds: tuple[float, float] | None = None,
    boundary: str = "error",
    covariates: str | Sequence[str] = (),
    support: Literal["unit", "real"] | None = None,
    time: str | None = None,
    where: Mapping[str, str | Sequence[str]] | None = None,
    value: str | None = None,
    sheet: str | None = None,
    frequency: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    missing: str | Sequence[str] = (),
    trials: Any = None,
    fiscal_start: str | None = None,
    timezone: str | None = None,
    rounding: float | None = None,
) -> "Rates":
    """Read rates from a CSV, TSV, workbook or Parquet file, a DataFrame, a Series, an array or other `Rates`.

    The table may be wide, long, have time across its columns, or be years by months. Each guess is recorded in the
    result's `notes`. What cannot be told from the data raises an `InputError` that names the option to give.

    Args:
        data: A path, an open file, or data in memory.
        columns: The series to keep, by name or by a label such as a country's code. Commas may separate several.
        start: The first period to keep, such as 2002-03.
        end: The last period to keep.
        bounds: What 0 and 1 are on the data's scale: 0 and 100 for percent. By default, as the table suggests.
        boundary: What to do with values on the bounds: stop (the default), take them as missing, nudge them inside,
            or keep them.
        covariates: Columns to keep as they are, for regression. Rows past the last observation are future values.
        support: "real" takes any numbers, without a scale or a check of their range. The default is "unit".
        time: The column of times, which need not be dates; "none" takes the rows in order.
        where: The rows of a long table to keep, as {"sex": "F"}, or sex=F on the command line.
        value: A long table's column of values.
        sheet: The sheet of a workbook, or the file in a zip archive.
        frequency: daily, weekly, monthly, quarterly, half-yearly or yearly.
        date_order: The order of day, month and year in dates such as 01/02/2012.
        weeks: The calendar of week numbers: ISO's, or the CDC's MMWR.
        decimal: The decimal mark, a point or a comma.
        separator: The character between cells, or tab, or space.
        encoding: The encoding of a text file, such as cp1252.
        missing: Further marks for no value, such as -999.
        trials: What the values are counts out of: a number, a column's name, or a file or table of the same shape.
            Values with % signs, with bounds, or that are mostly fractions are rates with these sample sizes.
        fiscal_start: The month in which the table's first fiscal, water or school year begins, such as 2016-04.
        timezone: The zone whose days are meant by times in UTC, such as Europe/Berlin. UTC keeps their dates.
        rounding: The step to which the values were rounded, on the data's scale, such as 0.1. By default it is found
            from each series' digits. 0 means exact.
    """
    options = {name: given for name, given in locals().items() if name != "data"}
    from jaxbeta.data import steps  # Not above, so that --help need not import pandas.

    return steps.run(data, RateReading(**options))
