"""`read`: from a file or a table to `Rates`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import across, scale, selection, sources, spacing, times
from jaxbeta.data.parsing.panel import Panel, gather
from jaxbeta.data.parsing.text import counted, quoted
from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError


def read(
    data: Any,
    *,
    columns: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    bounds: tuple[float, float] | None = None,
    boundary: str = "error",
    covariates: str | Sequence[str] = (),
    support: Support | None = None,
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
) -> Rates:
    """Read rates from a CSV, TSV, workbook or Parquet file, a DataFrame, a Series, an array or other `Rates`.

    The table may be wide, long, have time across its columns, or be years by months. Each guess is recorded in the
    result's `notes`. What cannot be told from the data raises an `InputError` that names the option to give.

    Args:
        data: A path, an open file, or data in memory.
        columns: The series to keep, by name or by a label such as a country's code.
        start: The first period to keep, such as "2002-03".
        end: The last period to keep.
        bounds: What 0 and 1 are on the data's scale. By default (0, 1) or (0, 100), as the values suggest.
        boundary: What to do with values on the bounds: stop, take them as missing, or nudge them inside.
        covariates: Columns to keep as they are, for regression. Rows past the last observation are future values.
        support: "real" takes any numbers, without a scale or a check of their range. The default is "unit".
        time: The column of times, which need not be dates; "none" takes the rows in order.
        where: The rows of a long table to keep, such as {"sex": "F"}.
        value: A long table's column of values.
        sheet: The sheet of a workbook, or the file in a zip archive.
        frequency: "daily", "weekly", "monthly", "quarterly", "half-yearly" or "yearly".
        date_order: The order of day, month and year in dates such as 01/02/2012.
        weeks: The calendar of week numbers: ISO's, or the CDC's MMWR.
        decimal: The decimal mark.
        separator: The character between cells.
        encoding: The encoding of a text file.
        missing: Further marks for no value, such as "-999".
    """
    options = {name: given for name, given in locals().items() if name != "data"}
    reading = Reading(**options)
    try:
        return _narrow(data, reading) if isinstance(data, Rates) else _read(data, reading)
    except InputError as error:
        if not isinstance(data, str | os.PathLike):
            raise
        raise InputError(f"{data}: {error}") from error.__cause__


def _read(data: Any, reading: Reading) -> Rates:
    if isinstance(data, pd.DataFrame | pd.Series) and reading.time is None:
        reading.frequency = reading.frequency or timeline.declared(data.index)
    table = across.lengthen(sources.load(data, reading), reading)
    offered = gather(times.attach(table, reading), reading)
    chosen = selection.series(offered, reading)
    covariates = selection.covariates(offered, chosen, reading)
    whole = offered.series(chosen)
    rows, frequency = _times_to_keep(whole, covariates is not None, reading)
    panel = whole.during(rows)

    values, bounds = scale.numbers_of(panel, reading), reading.bounds or scale.PROPORTION
    if reading.support == "real":
        values = (values - bounds[0]) / (bounds[1] - bounds[0])
    else:
        if reading.bounds is None:
            around = panel.numbers.values((offered if panel.long else whole).cells)
            bounds = scale.guess_bounds(panel, values, around, reading)
        values = scale.proportions(panel, values, bounds, reading)
    if covariates is not None:
        covariates = covariates.iloc[rows.start :: rows.step]
    index = panel.index if frequency is None else timeline.regular(panel.index[0], len(panel.index), frequency)
    support: Support = "real" if reading.support == "real" else "unit"
    names, notes = tuple(panel.names), tuple(reading.notes)
    return Rates(values, index, names, frequency, bounds, covariates, support, reading.boundary, notes)


def _times_to_keep(panel: Panel, has_covariates: bool, reading: Reading) -> tuple[slice, str | None]:
    """The rows between `start` and `end`, without those that only pad the table, and their frequency."""
    rows = range(len(panel.index))[selection.window(panel.index, reading)]
    written = np.isfinite(panel.numbers.values(panel.cells)) | (panel.numbers.kinds(panel.cells) == "text")
    observed = written.any(axis=1)
    filled = [row for row in rows if observed[row]]
    frequency = panel.index.freqstr if isinstance(panel.index, pd.DatetimeIndex) else None
    if panel.table.from_file:
        empty = np.array(panel.names)[~written.any(axis=0)] if filled else panel.names
        if not filled or (reading.columns and len(empty)):
            raise InputError(f"Found no values for {quoted(empty)}. Check the export, --columns, --start and --end.")
        if frequency is not None:
            stride, frequency = spacing.thinned(panel.index, observed, reading)
            rows = rows if stride == 1 else range(filled[0], rows.stop, stride)
    if filled and (panel.table.melted or has_covariates):
        kept = range(filled[0] if panel.table.melted else rows.start, filled[-1] + 1, rows.step)
        if has_covariates and kept[-1] < rows[-1]:
            reading.note(f"Took the {counted(len(rows) - len(kept), 'row')} after the last value as future covariates.")
        elif len(kept) < len(rows):
            reading.note(f"Left out {counted(len(rows) - len(kept), 'empty period')} at the ends.")
        rows = kept
    return slice(rows.start, rows.stop, rows.step), frequency


def _narrow(rates: Rates, reading: Reading) -> Rates:
    """Data that were read or simulated before, cut to `columns`, `start` and `end`."""
    for name in ("time", "where", "value", "sheet", "frequency", "decimal", "separator", "encoding", "missing"):
        if getattr(reading, name):
            raise InputError(f"These data were read before, so {name} cannot apply. Give it with the file or table.")
    rescaled = reading.bounds not in (None, rates.bounds) or (reading.support, rates.support) == ("unit", "real")
    if not (rescaled or reading.columns) and reading.start is None and reading.end is None:
        return rates
    chosen = selection.named(reading.columns or rates.names, rates.names)
    rows, frame = selection.window(rates.index, reading), rates.to_frame()
    covariates = pd.DataFrame(index=rates.index) if rates.covariates is None else rates.covariates.copy()
    for at, name in enumerate(rates.names):
        if name in reading.covariates and at not in chosen:
            covariates[name] = np.r_[frame[name], np.full(len(covariates) - len(frame), np.nan)]
    if rescaled:
        again = Reading(bounds=reading.bounds, boundary=reading.boundary, support=reading.support or rates.support)
        narrowed = _read(frame.iloc[rows, chosen], again)
    else:
        narrowed = dataclasses.replace(
            rates,
            values=rates.values[rows, chosen],
            index=rates.index[rows],
            names=tuple(rates.names[at] for at in chosen),
            exact_logits=None if rates.exact_logits is None else rates.exact_logits[rows, chosen],
        )
    return dataclasses.replace(narrowed, covariates=None if covariates.empty else covariates.iloc[rows.start :])
