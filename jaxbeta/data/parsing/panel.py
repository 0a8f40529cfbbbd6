"""From dated rows, wide or long, to cells by time and series."""

import dataclasses
import re
from typing import Self

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import keys, limits, roles, sections, spacing, words
from jaxbeta.data.parsing.numbers import Numbers, has_fraction, has_words
from jaxbeta.data.parsing.table import Records, Table, distinct
from jaxbeta.data.parsing.text import filled, find, matching, quoted, texts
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
    records = _stack_sections(_fill_merged(records, reading), reading)
    kindred = records.table.cells
    for column, labels in reading.where.items():
        if words.is_measure(column) or words.is_unit_of_measure(column):
            kindred = kindred[_rows_labelled(records.table.having(kindred), column, labels)]
        records = records.only(_rows_labelled(records.table, column, labels))
    if records.units is not None:
        records = records.only(spacing.one_unit(records.units, reading))
        keys.check_daily(records, reading)
    table = records.table
    if table.cells.columns.empty:
        raise InputError("The table has times, but no column of values. Check the export, or give its --separator.")
    value = _value_column(table, reading)
    numeric = [value, *matching(table.cells, reading.reserved)] if value else list(table.cells)
    numbers = Numbers(table.cells[numeric], reading)
    naming, value = _long_columns(records, value, numbers, reading)
    if not reading.columns:
        keys.check_names(records, naming)
    panel = _wide(records, numbers, reading) if value is None else _long(records, naming, value, numbers, reading)
    if len(kindred) > len(table.cells) and reading.where:
        return dataclasses.replace(panel, unselected=kindred if value is None else kindred[[value]])
    return panel


def _fill_merged(records: Records, reading: Reading) -> Records:
    """Labels before repeated times that are written only in the first of their rows, as merged cells are."""
    cells = records.table.cells
    if not (records.table.from_file and records.times.has_duplicates):
        return records
    written = {name: texts(cells[name]) for name in records.leading if name in cells and name not in reading.reserved}
    merged = {name: labels for name, labels in written.items() if labels[0] and (labels == "").mean() >= 0.5}
    merged = {name: labels for name, labels in merged.items() if not words.mentions_flag(name)}
    labels = [name for name in cells if merged and has_words(cells[name])]
    if not merged or keys.naming_columns(records, labels, Reading()) is not None:
        return records
    whole = {name: pd.Series(filled(labels), cells.index, object) for name, labels in merged.items()}
    return dataclasses.replace(records, table=records.table.having(cells.assign(**whole)))


def _stack_sections(records: Records, reading: Reading) -> Records:
    """Sections of a wide table as a long one, with a series for each section and column."""
    table = records.table
    if sections.COLUMN not in table.cells or not table.from_file or table.melted or reading.value:
        return records
    if not records.times.has_duplicates:
        return dataclasses.replace(records, table=table.without([sections.COLUMN], reading))
    numbers = Numbers(table.cells, reading)
    free = [name for name in table.cells if name != sections.COLUMN and not matching([name], reading.reserved)]
    numeric = [name for name in free if _is_numeric(table.cells[name], numbers)]
    if len(numeric) < 2 or any(map(words.is_value, numeric)):
        return records
    records = records.only(np.repeat(np.arange(len(table.cells)), len(numeric)))
    cells = records.table.cells.drop(columns=numeric)
    cells["column"], cells["value"] = np.tile(numeric, len(table.cells)), table.cells[numeric].to_numpy().ravel()
    return dataclasses.replace(records, table=dataclasses.replace(table, cells=cells, melted=True))


def _rows_labelled(table: Table, column: str, labels: tuple[str, ...]) -> np.ndarray:
    cells = texts(table.cells[find("column", column, table.cells)])
    return np.isin(cells, [find(f"label of {column}", label, pd.unique(cells)) for label in labels])


def _value_column(table: Table, reading: Reading) -> str | None:
    """The one column of values, where the options or its name single it out."""
    if table.melted:
        return "value"
    if reading.value is not None:
        return find("column of values", reading.value, table.cells)
    if matching(table.cells, reading.columns):
        return None
    named = [name for name in table.cells if words.is_value(name) and not matching([name], reading.reserved)]
    return max(named, key=lambda name: (texts(table.cells[name].iloc[:200]) != "").sum(), default=None)


def _long_columns(
    records: Records, value: str | None, numbers: Numbers, reading: Reading
) -> tuple[list[str], str | None]:
    """The columns that name the series and the column of values; or no such column, if the table is wide."""
    table = records.table
    taken = {value, *matching(table.cells, reading.reserved)}
    others = [name for name in table.cells if name not in taken]
    several = len(matching(table.cells, reading.columns)) > 1
    positional = isinstance(records.times, pd.RangeIndex)
    ids = [] if table.melted or several or positional else keys.identifiers(records, others)
    if not records.times.has_duplicates and not table.melted and not ids:
        # Among other measurements, a column called "value" is just one more series.
        measured = value and not reading.value and any(_varies_finely(table.cells[name], numbers) for name in others)
        return [], None if measured and len(others) < 4 else value
    if not records.times.has_duplicates and ids:
        others = ids + [name for name in others if name not in ids and _is_numeric(table.cells[name], numbers)] * (
            not value
        )
    if value is not None:
        others = [name for name in others if not _varies_finely(table.cells[name], numbers)] or others
        naming = keys.naming_columns(records, others, reading)
    else:
        numeric = [name for name in others if name not in ids and _is_numeric(table.cells[name], numbers)]
        whole = [name for name in numeric if not has_fraction(numbers.values(table.cells[name])).any()]
        others = [name for name in others if name not in numeric]
        naming = keys.naming_columns(records, others, reading)
        if naming is None and whole:
            naming = keys.naming_columns(records, others + (whole[:-1] if whole == numeric else whole), reading)
    if naming is None and records.units is None:
        return [], value
    # A date or two repeated under a remark such as "revised" are a slip, not a series.
    slips = not (table.melted or ids) and records.times.duplicated().sum() <= min(2, len(records.times) / 10)
    if naming is None or slips:
        raise keys.repeated(records, others if naming is None else [])
    if value is None:
        value = _choose_value(table, [name for name in numeric if name not in naming], naming, numbers, reading)
    return naming, value


def _is_numeric(column: pd.Series, numbers: Numbers) -> bool:
    return bool(np.isfinite(numbers.values(column)).any()) and not numbers.is_text(column)


def _varies_finely(column: pd.Series, numbers: Numbers) -> bool:
    values = numbers.values(column)
    return len(np.unique(values[has_fraction(values)])) > len(values) / 4


def _choose_value(table: Table, numeric: list[str], naming: list[str], numbers: Numbers, reading: Reading) -> str:
    asked = matching(reading.columns, numeric)
    if len(asked) == 1:
        reading.columns = tuple(name for name in reading.columns if name not in asked)
        return find("column of values", asked[0], numeric)
    if not numeric:
        raise InputError(f"None of the columns {quoted(table.cells)} holds numbers. Check the export.")
    about = ["\n".join([name, *table.headings.get(name, ())]) for name in numeric]
    columns = roles.Columns.of(numeric, about, table.cells[numeric].to_numpy(), numbers, long=False)
    if reading.support == "real":
        fit = np.ones(len(numeric), bool)
    elif reading.bounds or reading.trials is not None:
        fit = ~roles.labels(columns)
    else:
        fit = ~roles.not_rates(columns, table.title) & ~columns.large
        decimal = fit & (~columns.whole | columns.called_rates)
        fit = decimal if decimal.any() else fit
    likely = [name for name, fits in zip(numeric, fit, strict=True) if fits] or numeric
    if len(likely) > 1:
        raise InputError(
            f"The table has a row for each time and {quoted(naming)}, and several columns of numbers: "
            f"{quoted(likely, 12)}. Choose one, as in {option('value', likely[0])}."
        )
    if len(numeric) > 1:
        reading.note(f"Took the values from {likely[0]!r}; --value chooses another column.")
    return likely[0]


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
