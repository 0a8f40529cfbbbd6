"""From data in memory to a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError
from jaxbeta.tables import timeline
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import Table, check_cells, distinct, tidy
from jaxbeta.tables.text import as_text, clean


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame, a Series, a mapping of columns or an array, as a DataFrame."""
    data = data.to_pandas() if hasattr(data, "to_pandas") else data
    if isinstance(data, pd.Series):
        return data.to_frame("series_1" if data.name is None else data.name)
    try:
        if isinstance(data, Mapping | pd.DataFrame):
            return pd.DataFrame(data)
        array: np.ndarray = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give a path, a DataFrame, a Series or an array of numbers: {error}.") from error
    if array.ndim not in (1, 2):
        raise InputError(f"An array must have the shape (time,) or (time, series), not {array.shape}.")
    return pd.DataFrame(array)


def read(frame: pd.DataFrame, reading: Reading) -> Table:
    """The table of a DataFrame. An index other than 0, 1, 2, … becomes its first columns."""
    check_cells(frame.size)
    own = _frequency(frame, reading)
    if own and reading.frequency in (None, timeline.describe(own)):
        reading.frequency = own
    headings = _levels(frame.columns)
    if len(headings) > 1 and any(level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex) for level in headings):
        frame = frame.stack(list(range(len(headings))), future_stack=True).to_frame("value")  # Groups above dates.
    levels = [] if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) else _levels(frame.index)
    unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    names = [f"series_{label + 1}" if unnamed else clean(as_text(label)) for label in frame.columns]
    names = distinct([*(as_text(level.name) or "index" for level in levels), *names])
    columns = map(_column, [*levels, *(column for _, column in frame.items())])
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return Table(cells.set_axis(range(1, len(cells) + 1)), index=names[0] if len(levels) == 1 else None)


def _levels(axis: pd.Index) -> list[pd.Index]:
    return [axis.get_level_values(at) for at in range(axis.nlevels)]


def _frequency(frame: pd.DataFrame, reading: Reading) -> str | None:
    """The frequency that the index carries, or else the periods that are the frame's only times."""
    parts = [*_levels(frame.index), *_levels(frame.columns), *(column for _, column in frame.items())]
    times = [part for part in parts if part.dtype.kind == "M" or isinstance(part.dtype, pd.PeriodDtype)]
    own = timeline.declared(frame.index) if reading.time is None else None
    return own or (timeline.declared(times[0]) if len(times) == 1 and times[0].dtype.kind != "M" else None)


def _column(column: pd.Series | pd.Index) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    return pd.Series([cell if isinstance(cell, float) else tidy(as_text(cell)) for cell in column], dtype=object)
