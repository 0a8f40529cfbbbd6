"""From a table, wide or long, to cells by time and series, unless those series are really parts of the time."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, quoted
from jaxbeta.tables import across, layout, stamps, timeline, times, words
from jaxbeta.tables.numbers import Numbers
from jaxbeta.tables.options import IN_ORDER, Reading
from jaxbeta.tables.table import Records, Table, check_cells, distinct
from jaxbeta.tables.text import find, fold, matching, texts


@dataclasses.dataclass(frozen=True)
class Panel:
    """Every series that the table offers."""

    table: Table
    numbers: Numbers
    index: pd.Index
    names: list[str]
    cells: np.ndarray  # As they were written, by time and series.
    lines: np.ndarray  # The number in the file of each cell's row, or 0 where it has none.
    labels: list[dict[str, str]]  # For each series, all that the table says of it: codes, units and other names.
    long: bool = False  # Whether the series shared one column of values.
    beside: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # The reserved columns beside that.
    unselected: pd.DataFrame | None = None  # The values with those that `where` left out, if of the same kind.

    def part(self, chosen: list[int], rows: slice = slice(None)) -> Self:
        """The series and the times at these positions."""
        names, labels = [self.names[at] for at in chosen], [self.labels[at] for at in chosen]
        cells, lines = self.cells[rows, chosen], self.lines[rows, chosen]
        return dataclasses.replace(self, index=self.index[rows], names=names, labels=labels, cells=cells, lines=lines)

    @property
    def about(self) -> list[str]:
        """The name and the labels of each series, as one text."""
        return ["\n".join([name, *labels.values()]) for name, labels in zip(self.names, self.labels, strict=True)]

    def first(self, marked: np.ndarray, count: int = 1) -> str:
        """Where the first of the `marked` cells are, for a message."""
        places = []
        for row, series in np.argwhere(marked)[:count]:
            line = f" ({self.table.row_word} {self.lines[row, series]})" if self.table.from_file else ""
            places.append(f"{quoted([self.names[series]])} at {timeline.label(self.index, row)}{line}")
        return "; ".join(places)


def gather(table: Table, reading: Reading, judge: layout.Judge = lambda table, numbers: []) -> Panel:
    """The rows that `where` and `frequency` select, on their grid."""
    records = times.attach(across.lengthen(table, reading), reading)
    records = layout.stack_sections(layout.fill_merged(records, reading), reading)
    kindred = records.table.cells
    for column, labels in reading.where.items():
        if not reading.first or matching(kindred, [column]):  # A later table may hold only the rows wanted.
            if words.is_measure(column) or words.is_unit_of_measure(column):
                kindred = kindred[_rows_labelled(kindred, column, labels, reading)]
            records = records.only(_rows_labelled(records.table.cells, column, labels, reading))
    if records.units is not None:
        records = records.only(timeline.one_unit(records.units, reading))
        _check_daily(records, reading)
    elif reading.habits.get("time", "none") == "none":
        positions = pd.RangeIndex(len(records.times), name="time")  # Anew, since `where` may have left rows out.
        records = layout.in_order(dataclasses.replace(records, times=positions), reading)
    table = records.table
    if table.cells.columns.empty:
        raise InputError("The table has times, but no column of values. Check the export, or give its --separator.")
    value = layout.value_column(table, reading)
    numbers = Numbers(table.cells[[value, *matching(table.cells, reading.reserved)]] if value else table.cells, reading)
    naming, value = layout.long_columns(records, value, numbers, reading, judge)
    if not reading.columns:
        _check_names(records, naming)
    panel = _wide(records, numbers, reading) if value is None else _long(records, naming, value, numbers, reading)
    if len(kindred) > len(table.cells) and reading.where:
        return dataclasses.replace(panel, unselected=kindred if value is None else kindred[[value]])
    return panel


def _rows_labelled(cells: pd.DataFrame, column: str, labels: tuple[str, ...], reading: Reading) -> np.ndarray:
    written = texts(cells[find("column", column, cells)])
    wanted = (reading.first and matching(labels, pd.unique(written))) or labels
    return np.isin(written, [find(f"label of {column}", label, pd.unique(written)) for label in wanted])


def _spread(cells: np.ndarray, at: tuple[np.ndarray, ...], shape: tuple[int, int], blank: float = np.nan) -> np.ndarray:
    check_cells(shape[0] * shape[1])
    result = np.full(shape, blank, cells.dtype)
    result[at] = cells
    return result


def _wide(records: Records, numbers: Numbers, reading: Reading) -> Panel:
    table, (index, rows) = records.table, timeline.grid(records, reading, shared=False)
    shape = (len(index), table.cells.shape[1])
    cells = _spread(table.cells.to_numpy(), (rows,), shape)
    lines = _spread(table.cells.index.to_numpy()[:, None], (rows,), shape, 0)
    labels = [{f"heading {at}": text for at, text in enumerate(table.headings.get(name, ()))} for name in table.cells]
    return Panel(table, numbers, index, list(table.cells), cells, lines, labels)


def _long(records: Records, naming: list[str], value: str, numbers: Numbers, reading: Reading) -> Panel:
    table, (index, rows) = records.table, timeline.grid(records, reading, shared=bool(naming))
    reserved = matching(table.cells, reading.reserved)
    labels = layout.labels_of(table.cells.drop(columns=[value, *reserved]))
    series = layout.numbered(labels[naming])
    first = np.unique(series, return_index=True)[1]
    steady = [name for name in labels if (labels[name].to_numpy() == labels[name].to_numpy()[first][series]).all()]
    described = [{name: labels[name].iat[row] for name in steady} | {"": value} for row in first]
    names = distinct("/".join(filter(None, map(about.get, naming))) or "unnamed" for about in described)
    reading.habits |= {"keys": naming, "values": value}
    if not naming:
        names = [_lone_name(table, value, described[0], reading)]
        if varying := [name for name in labels if name not in steady and not words.mentions_flag(name)]:
            reading.note(f"Took one series from {value!r}, and ignored {quoted(varying)}.")
    elif not table.melted:
        reading.note(f"Read a long table: the series are named by {quoted(naming)}, with values in {value!r}.")
    if np.median(sizes := np.bincount(series)) >= 10 and (lone := np.array(names)[sizes == 1]).size:
        reading.note(f"Only one row has the name {quoted(lone, 3)}; check its spelling.")
    if reading.first and naming and matching(names, reading.columns):  # A later table may lack some of the series.
        spelled = {fold(name): name for name in reading.columns if name not in names}
        names = list(dict.fromkeys([*distinct(spelled.get(fold(name), name) for name in names), *reading.columns]))
        described += [{}] * (len(names) - len(described))
    at, shape = (rows, series), (len(index), len(names))
    cells = _spread(table.cells[value].to_numpy(), at, shape)
    lines = _spread(table.cells.index.to_numpy(), at, shape, 0)
    beside = {name: _spread(table.cells[name].to_numpy(), at, shape) for name in reserved}
    return Panel(table, numbers, index, names, cells, lines, described, long=True, beside=beside)


def _lone_name(table: Table, value: str, labels: dict[str, str], reading: Reading) -> str:
    """The name of a table's only series, which is rarely the "value" that heads its column."""
    chosen = "/".join(labels[name] for name in matching(labels, reading.where) if name)
    subjects = [label for name, label in labels.items() if label and words.mentions_subject(name)]
    titled = re.findall(r"(?im)^(?:series )?title:? (.+)$", table.title)
    leading = [label for name, label in labels.items() if name and label and table.melted]
    earlier = reading.columns if reading.first and len(reading.columns) == 1 else ()
    return chosen or [*([*subjects, *titled, *leading] * words.is_value(value)), *earlier, value][0]


def _check_daily(records: Records, reading: Reading) -> None:
    """Refuse several times of day in one day of one series, whether they run down the rows or across the columns."""
    table, cells, found = records.table, records.table.cells, []
    gaps = np.diff(np.unique(records.times.to_numpy("datetime64[D]"))).astype(int)
    daily = records.units is not None and records.units[0] == "day" and min(gaps, default=1) < 7
    hours = [name for name in cells if re.fullmatch(r"(?i)\d\d?:\d\d.*|(?:h|he|hr|hour|hora) ?_?\d\d?|\d\d?h", name)]
    named = len(hours) >= (3 if all(":" in name for name in hours) else 23)
    if not reading.columns and (named or (daily and _are_numbered(filter(str.isdigit, cells), [24], (0, 1)))):
        found.append("The columns seem to be hours")
    if daily and records.times.has_duplicates:
        free = [name for name in cells if not reading.columns and not words.names_series(name)]
        found += [f"{name!r} seems to number hours" for name in free if _are_numbered(texts(cells[name]), [24], (0, 1))]
    if daily and records.times.has_duplicates and records.clocks is not None:
        labels = pd.DataFrame({"series": layout.groups(cells), "clock": records.clocks})
        for row in np.flatnonzero(layout.repeats(records, labels[["series"]]) & ~layout.repeats(records, labels))[:1]:
            found.append(f"{table.place(row).capitalize()} has a second time on {timeline.label(records.times, row)}")
    if found:
        raise InputError(f"{found[0]}, but data finer than daily cannot be dated. Average them by day, or {IN_ORDER}.")


def _check_names(records: Records, naming: Sequence[str]) -> None:
    """Refuse series that are really the months, quarters or seasons of a year."""
    if records.table.melted or (records.units is not None and records.units[0] != "year"):
        return
    if len(months := [name for name in records.table.cells if name.isalpha() and stamps.is_part_of_year(name)]) > 4:
        remedy = "Give a column of years, as 2020 or 2019/20. If the months are series, choose them with --columns"
        raise InputError(f"The columns {quoted(months, 3)} are months, but their years cannot be read. {remedy}.")
    for name in (name for name in naming if records.units is not None and not words.names_series(name)):
        labels = set(cells := texts(records.table.cells[name]))
        parts = len(labels) > 2 and all(stamps.is_part_of_year(one) or words.is_season_name(one) for one in labels)
        years = pd.Series(records.times).groupby(cells).nunique()
        steps = all(map(str.isdigit, labels)) and years.max() == 1 < records.times.nunique()
        called = words.is_season(name) or words.is_step(name) or words.unit_named(name)
        if parts or steps or called or _are_numbered(labels, [12, 52, 53], [1]):
            remedy = "Head it month, quarter or week, name a column of steps with --time, or series with --columns"
            raise InputError(f"The column {name!r} seems to divide the years. {remedy}.")


def _are_numbered(labels: Iterable[str], counts: Sequence[int], starts: Sequence[int]) -> bool:
    found = {label.lstrip("0") or "0" for label in set(labels)}
    return found in [set(map(str, range(start, start + count))) for start in starts for count in counts]
