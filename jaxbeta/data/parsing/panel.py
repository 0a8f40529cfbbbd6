"""From dated rows, wide or long, to cells by time and series."""

import dataclasses
import re
from typing import Self

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import keys, layout, limits, plausible, roles, spacing, words
from jaxbeta.data.parsing.numbers import Numbers
from jaxbeta.data.parsing.table import Records, Table, distinct
from jaxbeta.data.parsing.text import find, matching, quoted, texts
from jaxbeta.errors import InputError


@dataclasses.dataclass(frozen=True)
class Panel:
    """Every series that the table offers.

    Attributes:
        cells: As they were written, by time and series.
        lines: The number in the file of each cell's row, or 0 where it has none.
        labels: For each series, all that the table says of it: codes, units and other names.
        long: Whether the series shared one column of values.
        covariates: The cells of the covariates and trials that were columns beside such a one.
        unselected: The columns of values with the rows that `where` left out, if those may be of the same kind.
    """

    table: Table
    numbers: Numbers
    index: pd.Index
    names: list[str]
    cells: np.ndarray
    lines: np.ndarray
    labels: list[dict[str, str]]
    long: bool = False
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    unselected: pd.DataFrame | None = None

    def series(self, chosen: list[int]) -> Self:
        """The series at these positions."""
        names, labels = [self.names[at] for at in chosen], [self.labels[at] for at in chosen]
        return dataclasses.replace(
            self, names=names, labels=labels, cells=self.cells[:, chosen], lines=self.lines[:, chosen]
        )

    def during(self, rows: slice) -> Self:
        """The times at these positions."""
        return dataclasses.replace(self, index=self.index[rows], cells=self.cells[rows], lines=self.lines[rows])

    def about(self, series: int) -> str:
        """The name and the labels of a series, as one text."""
        return "\n".join([self.names[series], *self.labels[series].values()])

    def columns(self, chosen: list[int]) -> roles.Columns:
        """The series at these positions, to be judged."""
        names, about = [self.names[at] for at in chosen], [self.about(at) for at in chosen]
        return roles.Columns.of(names, about, self.cells[:, chosen], self.numbers, long=self.long)

    def place(self, row: int, series: int) -> str:
        """Where a cell is, for a message."""
        line = f" ({self.table.row_word} {self.lines[row, series]})" if self.table.from_file else ""
        return f"{quoted([self.names[series]])} at {timeline.label(self.index, row)}{line}"

    def first(self, cells: np.ndarray) -> str:
        """Where the first of the marked cells is."""
        return self.place(*np.argwhere(cells)[0])


def gather(records: Records, reading: Reading) -> Panel:
    """The rows that `where` and `frequency` select, on their grid."""
    records = layout.stack_sections(layout.fill_merged(records, reading), reading)
    kindred = records.table.cells
    for column, labels in reading.where.items():
        if words.is_measure(column) or words.is_unit_of_measure(column):
            kindred = kindred[_rows_labelled(records.table.having(kindred), column, labels)]
        records = records.only(_rows_labelled(records.table, column, labels))
    if records.units is not None:
        records = records.only(spacing.one_unit(records.units, reading))
        plausible.check_daily(records, reading)
    table = records.table
    if table.cells.columns.empty:
        raise InputError("The table has times, but no column of values. Check the export, or give its --separator.")
    value = layout.value_column(table, reading)
    numeric = [value, *matching(table.cells, reading.reserved)] if value else list(table.cells)
    numbers = Numbers(table.cells[numeric], reading)
    naming, value = layout.long_columns(records, value, numbers, reading)
    if not reading.columns:
        plausible.check_names(records, naming)
    panel = _wide(records, numbers, reading) if value is None else _long(records, naming, value, numbers, reading)
    if len(kindred) > len(table.cells) and reading.where:
        return dataclasses.replace(panel, unselected=kindred if value is None else kindred[[value]])
    return panel


def _rows_labelled(table: Table, column: str, labels: tuple[str, ...]) -> np.ndarray:
    cells = texts(table.cells[find("column", column, table.cells)])
    return np.isin(cells, [find(f"label of {column}", label, pd.unique(cells)) for label in labels])


def _grid(records: Records, reading: Reading, *, shared: bool) -> tuple[pd.Index, np.ndarray]:
    """The times of the panel, and each row's position among them. Series `shared` a time in a long table."""
    if records.units is not None:
        return spacing.place(records.times, records.units[0], reading)
    if records.counted and (shared or records.times.is_unique):
        steps = records.times.unique()
        grid = pd.RangeIndex(steps.min(), steps.max() + 1, max(np.gcd.reduce(steps - steps.min()), 1), name="time")
        if len(grid) <= 2 * len(steps):
            if len(grid) > len(steps):
                reading.note(f"No row for {len(grid) - len(steps)} of the {len(grid)} steps; they are gaps.")
            return grid, grid.get_indexer(records.times)
    if not shared:
        return records.times, np.arange(len(records.times))
    positions, index = pd.factorize(records.times, sort=pd.api.types.is_numeric_dtype(records.times))
    return index.rename("time"), positions


def _spread(
    cells: np.ndarray, positions: tuple[np.ndarray, ...], shape: tuple[int, int], blank: float = np.nan
) -> np.ndarray:
    limits.check_cells(shape[0] * shape[1])
    result = np.full(shape, blank, cells.dtype)
    result[positions] = cells
    return result


def _wide(records: Records, numbers: Numbers, reading: Reading) -> Panel:
    table = records.table
    index, rows = _grid(records, reading, shared=False)
    shape = (len(index), table.cells.shape[1])
    cells = _spread(table.cells.to_numpy(), (rows,), shape)
    lines = _spread(table.cells.index.to_numpy()[:, None], (rows,), shape, 0)
    labels = [{f"heading {at}": text for at, text in enumerate(table.headings.get(name, ()))} for name in table.cells]
    return Panel(table, numbers, index, list(table.cells), cells, lines, labels)


def _long(records: Records, naming: list[str], value: str, numbers: Numbers, reading: Reading) -> Panel:
    table = records.table
    index, rows = _grid(records, reading, shared=bool(naming))
    covariates = matching(table.cells, reading.reserved)
    labels = keys.labels_of(table.cells.drop(columns=[value, *covariates]))
    series = labels.groupby(naming, sort=False).ngroup().to_numpy() if naming else np.zeros(len(labels), int)
    first = np.unique(series, return_index=True)[1]
    steady = [name for name in labels if (labels[name].to_numpy() == labels[name].to_numpy()[first][series]).all()]
    described = [{name: labels[name].iat[row] for name in steady} | {"": value} for row in first]
    if naming:
        names = distinct("/".join(filter(None, map(about.get, naming))) or "unnamed" for about in described)
        if not table.melted:
            reading.note(f"Read a long table: the series are named by {quoted(naming)}, with values in {value!r}.")
    else:
        names = [_lone_name(table, value, described[0], reading)]
        if varying := [name for name in labels if name not in steady and not words.mentions_flag(name)]:
            reading.note(f"Took one series from {value!r}, and ignored {quoted(varying)}.")
    sizes = np.bincount(series)
    if np.median(sizes) >= 10 and (lone := np.array(names)[sizes == 1]).size:
        reading.note(f"Only one row has the name {quoted(lone, 3)}; check its spelling.")
    positions, shape = (rows, series), (len(index), len(first))
    cells = _spread(table.cells[value].to_numpy(), positions, shape)
    lines = _spread(table.cells.index.to_numpy(), positions, shape, 0)
    beside = {name: _spread(table.cells[name].to_numpy(), positions, shape) for name in covariates}
    return Panel(table, numbers, index, names, cells, lines, described, long=True, covariates=beside)


def _lone_name(table: Table, value: str, labels: dict[str, str], reading: Reading) -> str:
    """The name of a table's only series, which is rarely the "value" that heads its column."""
    chosen = [labels[name] for name in matching(labels, reading.where) if name]
    subjects = [label for name, label in labels.items() if label and words.mentions_subject(name)]
    titled = re.findall(r"(?im)^(?:series )?title:? (.+)$", table.title)
    leading = [label for name, label in labels.items() if name and label and table.melted]
    if not words.is_value(value):
        return "/".join(chosen) or value
    return "/".join(chosen) or next(iter([*subjects, *titled, *leading]), value)
