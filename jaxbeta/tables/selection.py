"""The series, covariates and times that were asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.errors import InputError, counted, option, quoted, unknown
from jaxbeta.tables import dates, timeline
from jaxbeta.tables.options import Reading
from jaxbeta.tables.panel import Panel
from jaxbeta.tables.text import as_text, fold, matching, texts


def named(wanted: Sequence[str], names: Sequence[str], labels: Sequence[dict[str, str]] = ()) -> list[int]:
    """The positions of the `wanted` series. Each is a name, a label such as a code, or several with commas."""
    aliases = [{fold(label) for label in about.values()} for about in labels]
    exact = {name: [at] for at, name in enumerate(names)}

    def matches(name: str) -> list[int]:
        parts = {fold(part) for part in name.replace("/", ",").split(",")}
        same = exact.get(name) or [at for at, known in enumerate(names) if fold(known) == fold(name)]
        return same or [at for at, known in enumerate(aliases) if fold(name) in known or parts <= known]

    parts = [part for name in wanted for part in ([name] if matches(name) else map(str.strip, name.split(",")))]
    for part in (part for part in parts if not matches(part)):
        raise unknown("column or series", part, names)
    return list(dict.fromkeys(at for part in parts for at in matches(part)))


def columns_for(panel: Panel, name: str) -> list[int]:
    """The series that the name of a reserved column stands for: one, or `name:series` for each of several."""
    own = [at for at, known in enumerate(panel.names) if known.startswith(f"{name}:")]
    same = [name] if name in panel.names else matching(panel.names, [name])
    return own + [panel.names.index(known) for known in same[:1]]


def numbers_of(panel: Panel, reading: Reading) -> np.ndarray:
    """The values as they were written. Every cell must be a number or a mark for none."""
    values, kinds = panel.numbers.values(panel.cells), panel.numbers.kinds(panel.cells)
    if (bad := (kinds == "text") | np.isinf(values)).any():
        cell = str(panel.cells[bad][0])[:60]
        remedy = f"Correct it, or take {counted(bad.sum(), 'such cell')} as missing with {option('missing', cell)}"
        raise InputError(f"{cell!r} is not a finite number, in {panel.first(bad)}. {remedy}.")
    if (marks := panel.cells[kinds == "mark"]).size:
        reading.note(f"Read {counted(marks.size, 'cell')} marked {quoted(pd.unique(marks), 4)} as missing.")
    if (flagged := panel.cells[kinds == "flagged"]).size:
        reading.note(f"Dropped the flags from {counted(flagged.size, 'value')}, such as {flagged[0]!r}.")
    return values


def covariates(panel: Panel, chosen: list[int], reading: Reading) -> pd.DataFrame | None:
    """The covariates over all of the panel's times, as numbers or as text. Those among the series stay there."""
    columns: dict[str, Any] = {}
    for name in reading.covariates:
        positions = columns_for(panel, name)
        if beside := matching(panel.beside, [name]):
            cells = {f"{name}:{panel.names[at]}": panel.beside[beside[0]][:, at] for at in chosen}
            own = pd.DataFrame({label: _covariate(label, cells[label], panel, reading) for label in cells})
            common = (own.nunique(axis=1) <= 1).all() and not cells.keys() & reading.first.get("numeric", {})
            columns |= {name: own.bfill(axis=1).iloc[:, 0].to_numpy()} if common else own.to_dict("series")
        elif not positions:
            raise unknown("covariate", name, panel.names)
        for at in (at for at in positions if at not in chosen):
            label = panel.names[at] if panel.names[at].startswith(f"{name}:") else name
            columns[label] = _covariate(label, panel.cells[:, at], panel, reading)
    return pd.DataFrame(columns).set_axis(panel.index) if columns else None


def _covariate(label: str, cells: np.ndarray, panel: Panel, reading: Reading) -> np.ndarray:
    """A covariate's cells as numbers or as text; in a later table, as they were in the first."""
    values, known, stem = panel.numbers.values(cells), reading.first.get("numeric", {}), label.partition(":")[0]
    if not known.get(label, known.get(stem, not panel.numbers.is_text(cells))):
        return np.where(texts(cells) == "", np.array(None), texts(cells))
    for row in np.flatnonzero((panel.numbers.kinds(cells) == "text") | np.isinf(values))[:1]:
        cell, place = str(cells[row]), timeline.label(panel.index, row)
        raise InputError(f"The covariate {stem!r} is {cell!r} at {place}. Correct it, or mark it with --missing.")
    return values


def window(index: pd.Index, reading: Reading) -> slice:
    """The positions from `start` to `end`, both included. An `end` of 2011 includes that December."""
    limits = [name for name in ("start", "end") if getattr(reading, name) is not None]
    sides = [_side(index, name, as_text(getattr(reading, name)), reading) for name in limits]
    rows = np.flatnonzero(np.all([np.ones(len(index), bool), *sides], axis=0))
    if not len(rows):
        first, last = index[[0, -1]].astype(str)
        raise InputError(f"No data lie between start and end; the data run from {first} to {last}.")
    if rows[-1] - rows[0] >= len(rows):
        raise InputError("The times are not in order, so start and end mark no span of them. Sort the rows first.")
    return slice(int(rows[0]), int(rows[-1]) + 1)


def _side(index: pd.Index, name: str, text: str, reading: Reading) -> np.ndarray:
    """Which times are on the inner side of the limit `name`."""
    if isinstance(index, pd.DatetimeIndex):
        day, unit = dates.parse_one(text, Reading.like(reading.habits))
        if not unit:
            raise InputError(f"{name} must be a date such as 2011-07 or 2011-07-31, not {text!r}.")
        if name == "start":
            return index >= timeline.period_starts(pd.DatetimeIndex([day]), index.freqstr, index[0])[0]
        months = timeline.MONTHS_IN.get(unit, 0)
        return index < day + pd.DateOffset(months=months, days=0 if months else 7 if unit == "week" else 1)
    limit = pd.to_numeric(text, errors="coerce") if pd.api.types.is_numeric_dtype(index) else np.nan
    if text in index:
        index, limit = pd.RangeIndex(len(index)), np.flatnonzero(index == text)[0]
    elif np.isnan(limit):
        raise InputError(f"The data have no dates, so {name} must be a time such as {index[0]}, not {text!r}.")
    return index >= limit if name == "start" else index <= limit
