"""What passes between the steps of reading: a sheet of cells, a table with named columns, rows with their times."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import limits
from jaxbeta.data.parsing.text import as_text, clean, each, matching
from jaxbeta.errors import InputError


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty.

    Attributes:
        cells: Tidied text, or a workbook's numbers. Short rows are padded with empty text.
        lines: Each row's number in the file.
        widths: The cells that each row had before padding.
        row_word: "line" or "row", for messages.
        aligned: Whether spaces separate the cells, so that an empty one leaves no trace.
    """

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    row_word: str
    aligned: bool = False

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]], lines: np.ndarray, row_word: str, *, aligned: bool = False) -> Self:
        """The sheet of these rows."""
        widths = np.array([len(row) for row in rows], int)
        limits.check_cells(len(rows) * widths.max(initial=0))
        cells = np.full((len(rows), widths.max(initial=0)), "", object)
        for target, row in zip(cells, rows, strict=True):
            target[: len(row)] = row
        cells = each(_tidy, cells)
        used = (cells != "").any(axis=1)
        return cls(cells[used], lines[used], widths[used], row_word, aligned)


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells in named columns.

    Attributes:
        cells: Its index holds each row's number in the file.
        row_word: "line" or "row", for messages.
        from_file: Whether the rows came from a text file or a workbook, which may hold more than the data.
        title: The text above the table, a row a line.
        headings: A column's other header cells, such as its unit or code.
        index: The column that was a DataFrame's index.
        melted: Whether time ran across the columns, so that the table now has a "time" and a "value" for each cell.
        sectioned: Whether even its first rows stood under a label, so that such labels are no mere remarks.
    """

    cells: pd.DataFrame
    row_word: str = "row"
    from_file: bool = False
    title: str = ""
    headings: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    index: str | None = None
    melted: bool = False
    sectioned: bool = False

    def having(self, cells: pd.DataFrame) -> Self:
        """This table with other cells."""
        return dataclasses.replace(self, cells=cells)

    def without(self, names: Sequence[str], reading: Reading) -> Self:
        """This table less these columns, but for those that the options ask for."""
        wanted = matching(names, (*reading.reserved, *reading.where))
        return self.having(self.cells.drop(columns=[name for name in names if name not in wanted]))

    def before(self, name: str) -> tuple[str, ...]:
        """The columns to the left of this one."""
        return tuple(self.cells.columns[: list(self.cells).index(name)])

    def place(self, position: int) -> str:
        """Where a row is in the file, such as "line 7"."""
        return f"{self.row_word} {self.cells.index[position]}"


@dataclasses.dataclass(frozen=True)
class Records:
    """The rows of data, each with its time.

    Attributes:
        table: The rows, without the columns that only tell the time.
        times: First days of periods, other labels, or positions.
        units: The unit that each date was written in; None without dates.
        counted: Whether the times count steps, as a column t of 1, 2, 3 does, so that an absent one is a gap.
        clocks: Each row's time of day, in any form; None if no row has one.
        leading: The columns that stood before the times.
    """

    table: Table
    times: pd.Index
    units: np.ndarray | None = None
    counted: bool = False
    clocks: np.ndarray | None = None
    leading: tuple[str, ...] = ()

    def only(self, rows: np.ndarray) -> Self:
        """The rows that `rows` marks or lists."""
        units, clocks = (None if column is None else column[rows] for column in (self.units, self.clocks))
        table = self.table.having(self.table.cells.iloc[rows])
        return dataclasses.replace(self, table=table, times=self.times[rows], units=units, clocks=clocks)


def from_frame(frame: pd.DataFrame) -> Table:
    """The table of a DataFrame. An index other than 0, 1, 2, … becomes its first columns."""
    limits.check_cells(frame.size)
    unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    names = [f"series_{label + 1}" if unnamed else clean(as_text(label)) for label in frame.columns]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    levels = 0 if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) else frame.index.nlevels
    names = [as_text(name) or "index" for name in frame.index.names[:levels]] + names
    columns = [frame.index.get_level_values(level) for level in range(levels)] + columns
    names = distinct(names)
    cells = pd.DataFrame({name: _column(column) for name, column in zip(names, columns, strict=True)})
    return Table(cells.set_axis(range(1, len(cells) + 1)), index=names[0] if levels == 1 else None)


def shifted(place: str, what: str) -> InputError:
    """The error for a row whose cells have moved sideways."""
    return InputError(
        f"{place.capitalize()} has {what} in another column than the other rows, so its cells seem shifted. "
        "Put quotes around any name that holds the separator, and keep a separator for each empty cell."
    )


def distinct(names: Iterable[str]) -> list[str]:
    """`names`, with a count after each repeat."""
    seen: collections.Counter[str] = collections.Counter()
    result = []
    for name in names:
        unique = name
        while unique in seen:
            seen[name] += 1
            unique = f"{name} ({seen[name]})"
        seen[unique] += 1
        result.append(unique)
    return result


def _tidy(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Some exports write ="2012.10" to stop a spreadsheet from changing it.
    return clean(cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)


def _column(column: pd.Series | pd.Index) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    cells = [cell if isinstance(cell, float) else _tidy(as_text(cell)) for cell in column]
    return pd.Series(cells, dtype=object)
