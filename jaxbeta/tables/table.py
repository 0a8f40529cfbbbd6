"""What passes between the steps of reading: a sheet of cells, a table with named columns, rows with their times."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError
from jaxbeta.tables.options import Reading
from jaxbeta.tables.text import clean, each, matching

MAX_CELLS = 20_000_000
FORMATS = (
    "Give a CSV or TSV file, with its --separator and --encoding if they are unusual, a workbook or a Parquet file. "
    "Open a Stata, SPSS, SAS or R file with pandas or pyreadstat, and give the DataFrame."
)
SECTION = "section"  # The column that the headings of sections become.


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty."""

    cells: np.ndarray  # Tidied text, or a workbook's numbers. Short rows are padded with empty text.
    lines: np.ndarray  # Each row's number in the file.
    widths: np.ndarray  # The cells that each row had before padding.
    row_word: str  # "line" or "row", for messages.
    aligned: bool = False  # Whether spaces separate the cells, so that an empty one leaves no trace.

    @classmethod
    def of(cls, rows: Sequence[Sequence[Any]], lines: np.ndarray, row_word: str, *, aligned: bool = False) -> Self:
        """The sheet of these rows."""
        widths = np.array([len(row) for row in rows], int)
        check_cells(len(rows) * widths.max(initial=0))
        cells = each(tidy, list(itertools.zip_longest(*rows)) or [[None] * len(rows)]).T
        used = (cells != "").any(axis=1)
        return cls(cells[used], lines[used], widths[used], row_word, aligned)


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells in named columns."""

    cells: pd.DataFrame  # Its index holds each row's number in the file.
    row_word: str = "row"
    from_file: bool = False  # Whether it came from a text file or a workbook, which may hold more than the data.
    title: str = ""  # The text above the table, a row a line.
    headings: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # Units, codes and the like.
    index: str | None = None  # The column that was a DataFrame's index.
    melted: bool = False  # Whether time ran across the columns, so that each cell now has a "time" and a "value".
    sectioned: bool = False  # Whether even its first rows stood under a label, so that such labels are no remarks.

    @property
    def row_numbers(self) -> list[str]:
        """The column that was a frame's index, if that only numbered its rows."""
        return [name for name in self.cells if name == self.index == "index" and self.cells[name].dtype == float]

    def having(self, cells: pd.DataFrame) -> Self:
        """This table with other cells."""
        return dataclasses.replace(self, cells=cells)

    def without(self, names: Sequence[str], reading: Reading) -> Self:
        """This table less these columns, but for those that the options ask for."""
        wanted = matching(names, (*reading.reserved, *reading.where))
        return self.having(self.cells.drop(columns=[name for name in names if name not in wanted]))

    def melt(self, values: np.ndarray, **headings: Sequence[str] | np.ndarray) -> Self:
        """A row for each cell of `values`: its row of this table, the `headings` of its column, and its "value"."""
        check_cells(values.size)
        cells = self.cells.iloc[np.repeat(np.arange(len(values)), values.shape[1])]
        tiled = {name: np.tile(np.array(labels, object), len(values)) for name, labels in headings.items()}
        return dataclasses.replace(self, cells=cells.assign(**tiled, value=values.ravel()), index=None, melted=True)

    def leading(self, reading: Reading) -> str | None:
        """The column that stands where times do. A later table may well begin with its values."""
        return self.index if reading.first else self.cells.columns[0]

    def before(self, name: str) -> tuple[str, ...]:
        """The columns to the left of this one."""
        return tuple(self.cells.columns[: list(self.cells).index(name)])

    def place(self, position: int) -> str:
        """Where a row is in the file, such as "line 7"."""
        return f"{self.row_word} {self.cells.index[position]}"


@dataclasses.dataclass(frozen=True)
class Records:
    """The rows of data, each with its time."""

    table: Table  # Without the columns that only tell the time.
    times: pd.Index  # First days of periods, other labels, or positions.
    aside: pd.DataFrame  # The columns of dates that were not used.
    units: np.ndarray | None = None  # The unit that each date was written in; None without dates.
    counted: bool = False  # Whether the times count steps, as a column t does, so that an absent one is a gap.
    clocks: np.ndarray | None = None  # Each row's time of day, in any form; None if no row has one.
    leading: tuple[str, ...] = ()  # The columns that stood before the times.

    def only(self, rows: np.ndarray) -> Self:
        """The rows that `rows` marks or lists."""
        units, clocks = (None if column is None else column[rows] for column in (self.units, self.clocks))
        table, aside = self.table.having(self.table.cells.iloc[rows]), self.aside.iloc[rows]
        return dataclasses.replace(self, table=table, times=self.times[rows], aside=aside, units=units, clocks=clocks)


def check_cells(count: int) -> None:
    """Refuse a table of this many cells, before it is built, if that is too many."""
    if count > MAX_CELLS:
        raise InputError(f"The table has {count:,} cells, over the limit of {MAX_CELLS:,}. Keep only what you need.")


def shifted(place: str, what: str) -> InputError:
    """The error for a row whose cells have moved sideways."""
    return InputError(
        f"{place.capitalize()} has {what} in another column than the other rows, so its cells seem shifted. "
        "Put quotes around any name that holds the separator, and keep a separator for each empty cell."
    )


def distinct(names: Iterable[str]) -> list[str]:
    """`names`, with a count after each repeat."""
    seen: collections.Counter[str] = collections.Counter()
    for name in names:
        unique = name
        while unique in seen:
            seen[name] += 1
            unique = f"{name} ({seen[name]})"
        seen[unique] += 1
    return list(seen)


def tidy(cell: Any) -> Any:
    """A cell without stray spaces, and without the ="…" by which some exports keep a spreadsheet from changing it."""
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else cell
    return clean(cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)
