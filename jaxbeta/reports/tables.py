"""The tables of a report, as text."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbeta.components.observations import at_bounds
from jaxbeta.data.rates import Rates

_MOST_ROWS = 1000
_CORNER_ROWS, _CORNER_COLUMNS = 6, 8
_FORMATS = {"r_hat": ".3f", "ess_bulk": ",.0f", "ess_tail": ",.0f", "ess": ",.0f"}


class Shown(NamedTuple):
    """A table's headings and cells, whether each column holds numbers, and how many rows were left out."""

    headings: list[str]
    rows: list[tuple[str, ...]]
    numeric: list[bool]
    more: int


def shown(table: pd.DataFrame) -> Shown:
    """The first rows of `table`, with its index unless that only counts them."""
    top = table.head(_MOST_ROWS)
    counts = isinstance(top.index, pd.RangeIndex) and top.index.name is None
    top = top.reset_index(drop=counts, allow_duplicates=True)
    columns = [_column(str(name), column) for name, column in top.items()]
    numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in top.dtypes]
    return Shown(list(map(str, top)), list(zip(*columns, strict=True)), numeric, len(table) - len(top))


def by_series(table: pd.DataFrame) -> pd.DataFrame:
    """A tidy table with each series' rows together."""
    order = np.argsort(pd.factorize(table["series"])[0], kind="stable")
    return table.iloc[order].set_index("series")


def overview(data: Rates) -> pd.DataFrame:
    """A row a series: its span, its gaps and its range."""
    frame = data.to_frame()
    seen = frame.notna().to_numpy()
    times, some = data.index.astype(str), seen.any(axis=0)
    first, last = times[seen.argmax(axis=0)], times[len(times) - 1 - seen[::-1].argmax(axis=0)]
    columns = {"first": np.where(some, first, ""), "last": np.where(some, last, "")}
    columns |= {"observed": seen.sum(axis=0), "missing": (~seen).sum(axis=0)}
    for bound, cells in zip(data.bounds, at_bounds(data), strict=True):
        columns |= {f"at {bound:g}": cells.sum(axis=0)} if cells.any() else {}
    if data.trials is not None:
        columns["median trials"] = pd.DataFrame(data.trials).median().to_numpy()
    columns |= {"lowest": frame.min(), "median": frame.quantile(0.5), "highest": frame.max()}
    return pd.DataFrame(columns, frame.columns).rename_axis("series")


def corners(data: Rates) -> pd.DataFrame:
    """The first and last rows of the first series, to check against the file."""
    frame = data.to_frame().iloc[:, :_CORNER_COLUMNS]
    rows = np.arange(len(frame))
    return frame[(rows < _CORNER_ROWS) | (rows >= len(frame) - _CORNER_ROWS)].rename_axis("time")


def _column(name: str, column: pd.Series) -> list[str]:
    if column.dtype.kind != "f":
        return column.astype(str).fillna("").tolist()
    sizes = np.abs(column[np.isfinite(column) & (column != 0)])
    alike = len(sizes) and sizes.min() > 1e-4 and sizes.max() < 100 * sizes.min()
    form = _FORMATS.get(name) or (_fixed(sizes.max()) if alike else None)
    return ["" if np.isnan(value) else format(value, form or _any_size(value)) for value in column]


def _fixed(size: float) -> str:
    """The format that gives a number of this size four digits, and lines up others under it."""
    return f",.{max(3 - int(np.floor(np.log10(size))), 0)}f"


def _any_size(value: float) -> str:
    return _fixed(abs(value)) if 1e-4 <= abs(value) < 1e9 else ".3g"
