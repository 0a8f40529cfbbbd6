"""`read`: from a file or a table to `Rates`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError, unknown


def read(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    bounds: tuple[float, float] | None = None,
    boundary: str = "error",
    covariates: Sequence[str] = (),
    support: Support = "unit",
    time: str | None = None,
) -> Rates:
    """Read a tidy wide CSV file, a DataFrame, a Series or an array."""
    if isinstance(source, Rates):
        if columns is None and start is None and end is None:
            return source
        bounds, support, source = source.bounds, source.support, source.to_frame()
    if isinstance(source, str | Path):
        table = pd.read_csv(source, comment="#")
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = pd.DataFrame(source).rename(columns=str)
    else:
        table = pd.DataFrame(np.asarray(source, float)).rename(columns=lambda number: f"series_{number + 1}")
    time = time or next((name for name in table if name.lower() in ("date", "time")), None)
    if time is not None:
        table = table.set_index(time, drop=time not in covariates)
    frequency = None
    if not pd.api.types.is_numeric_dtype(table.index):
        table.index = pd.to_datetime(table.index).as_unit("us")
        frequency = pd.DatetimeIndex(table.index, freq="infer").freqstr
    table = table.rename_axis("time").loc[start:]
    columns = [columns] if isinstance(columns, str) else columns
    extra = [name for name in table if name in covariates or name.split(":")[0] in covariates]
    names = list(columns or [name for name in table if name not in extra] or table)
    for name in names:
        if name not in table:
            raise unknown("column", name, table)
    extra = [name for name in extra if name not in names]
    chosen = table[names].loc[:end]
    if extra:
        chosen = chosen.loc[: chosen.last_valid_index()]
    values, notes = chosen.to_numpy(float), []
    if bounds is None and support == "unit" and np.nanmax(values, initial=0) > 1:
        bounds = (0.0, 100.0)
        notes.append("Read the values as percent.")
    low, high = bounds or (0.0, 1.0)
    values = (values - low) / (high - low)
    if support == "unit":
        if boundary == "missing":
            values[(values == 0) | (values == 1)] = np.nan
        if ((values <= 0) | (values >= 1)).any():
            raise InputError(f"Values must lie strictly between {low:g} and {high:g}.")
    others = table[extra] if extra else None
    scale = (float(low), float(high))
    return Rates(values, chosen.index, tuple(names), frequency, scale, others, support, boundary, tuple(notes))
