"""Which series, covariates and times to keep."""

import datetime
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import dates, roles, scale, words
from jaxbeta.data.parsing.numbers import Numbers
from jaxbeta.data.parsing.panel import Panel
from jaxbeta.data.parsing.text import as_text, counted, fold, quoted, texts
from jaxbeta.errors import InputError, unknown


def named(wanted: Sequence[str], names: Sequence[str], labels: Sequence[dict[str, str]] = ()) -> list[int]:
    """The positions of the `wanted` series. Each is a name, a label such as a code, or several with commas."""
    aliases = [{fold(label) for label in about.values()} for about in labels]
    exact = {name: at for at, name in enumerate(names)}

    def matches(name: str) -> list[int]:
        if name in exact:
            return [exact[name]]
        parts = {fold(part) for part in name.replace("/", ",").split(",")}
        return [at for at, known in enumerate(names) if fold(known) == fold(name)] or [
            at for at, known in enumerate(aliases) if fold(name) in known or parts <= known
        ]

    positions = []
    for name in wanted:
        for part in [name] if matches(name) else name.split(","):
            if not (found := matches(part.strip())):
                raise unknown("column or series", part.strip(), names)
            positions += found
    return list(dict.fromkeys(positions))


def series(panel: Panel, reading: Reading) -> list[int]:
    """The positions of the series that were asked for or, without `columns`, of those that can be rates."""
    if reading.columns:
        return named(reading.columns, panel.names, panel.labels)
    chosen = _candidates(panel, reading, reading.note)
    if reading.support != "real" and reading.bounds is None and reading.trials is None:
        large = panel.columns(chosen).large
        if large.any() and not large.all():
            names = np.array(panel.names, object)[chosen]
            raise InputError(
                f"{quoted(names[large], 3)} run above 100, unlike {quoted(names[~large][:1])}. Choose the rates, as in "
                f"{option('columns', names[~large][0])}; give the scale of all, as in {option('bounds', (0, 1000))}; "
                f"or read levels with {option('support', 'real')}."
            )
    return chosen


def _candidates(panel: Panel, reading: Reading, note: Callable[[str], None]) -> list[int]:
    """The series that can be rates, or counts if there are trials."""
    reserved = {at for name in (*reading.reserved, *reading.where) for at in columns_for(panel, name)}
    chosen = [at for at in range(len(panel.names)) if at not in reserved] or sorted(reserved)
    values = panel.numbers.values(panel.cells)

    def leave_out(marks: Any, reason: str) -> None:
        positions = list(itertools.compress(chosen, marks))
        if 0 < len(positions) < len(chosen):
            noun = counted(len(positions), "series" if panel.long else "column")
            note(f"Left out {noun} {reason}: {quoted((panel.names[at] for at in positions), 4)}.")
            chosen[:] = sorted(set(chosen) - set(positions))

    if not panel.long:
        leave_out([panel.numbers.is_text(panel.cells[:, at]) for at in chosen], "of text")
        # A few counts may well run 0, 1, 2.
        least = [3 if reading.trials is None or words.is_unnamed(name) else 6 for name in panel.names]
        leave_out([_counts_rows(values[:, at], least[at]) for at in chosen], "of row numbers")
    if panel.table.from_file:
        leave_out(np.isnan(values[:, chosen]).all(axis=0), "without values")
    if reading.support == "real":
        return chosen
    reason = "that cannot be rates (--columns overrides this)"
    if reading.bounds is not None or reading.trials is not None:
        leave_out(roles.labels(panel.columns(chosen)), reason)
        return chosen
    units = {label for at in chosen for name, label in panel.labels[at].items() if words.is_unit_of_measure(name)}
    if len(units) > 1 and not all(map(words.mentions_percent, units)):
        columns = panel.columns(chosen)
        percent = columns.saying(words.mentions_percent)
        leave_out(~(percent if percent.any() else columns.saying(words.mentions_rate)), reason)
    leave_out(roles.not_rates(panel.columns(chosen), panel.table.title), reason)
    return chosen


def _counts_rows(values: np.ndarray, least: int) -> bool:
    values = values[np.isfinite(values)]
    return len(values) >= least and values.min() in (0, 1) and set(np.diff(values)) in ({1}, {-1})


def of_a_kind(panel: Panel, chosen: list[int], reading: Reading) -> scale.Kindred:
    """The values in the table that should be on one scale with the `chosen` series."""
    values = panel.numbers.values(panel.cells)
    others = [at for at in _candidates(panel, reading, lambda _: None) if at not in chosen] if reading.columns else []
    shares = any(map(roles.are_shares, (values[:, chosen], values[:, chosen + others], values)))
    if others and not (panel.long or shares):
        columns = panel.columns(others)
        said = columns.in_percent.any()
        # Beside covariates, beside levels, or in a table without times, each column has its own unit.
        mixed = reading.covariates or ((columns.values < 0) | (columns.values > 100)).any()
        untimed = panel.index.equals(pd.RangeIndex(len(panel.index)))
        if panel.columns(chosen).saying(words.mentions_proportion).all() or ((mixed or untimed) and not said):
            others = []
    around = values[:, chosen + others].ravel()
    if panel.unselected is not None:
        same = panel.unselected if panel.long else panel.unselected[[panel.names[at] for at in chosen]]
        around = np.r_[around, panel.numbers.values(same.to_numpy()).ravel()]
    return scale.Kindred(around[around <= 100], shares)


def columns_for(panel: Panel, name: str) -> list[int]:
    """The series that a covariate's or the trials' name stands for: one, or `name:series` for each of several."""
    own = [at for at, known in enumerate(panel.names) if known.startswith(f"{name}:")]
    same = [at for at, known in enumerate(panel.names) if known == name]
    return own + (same or [at for at, known in enumerate(panel.names) if fold(known) == fold(name)][:1])


def covariates(panel: Panel, chosen: list[int], reading: Reading) -> pd.DataFrame | None:
    """The covariates over all of the panel's times, as numbers or as text. Those among the series stay there."""
    columns: dict[str, np.ndarray] = {}
    values = functools.partial(covariate_values, numbers=panel.numbers, index=panel.index)
    for name in reading.covariates:
        beside = next((cells for known, cells in panel.covariates.items() if fold(known) == fold(name)), None)
        positions = columns_for(panel, name)
        if beside is not None:
            own = pd.DataFrame({f"{name}:{panel.names[at]}": values(name, beside[:, at]) for at in chosen})
            common = (own.nunique(axis=1) <= 1).all()
            columns |= {name: own.bfill(axis=1).iloc[:, 0].to_numpy()} if common else own.to_dict("series")
        elif not positions:
            raise unknown("covariate", name, panel.names)
        for at in positions:
            if at not in chosen:
                label = panel.names[at] if panel.names[at].startswith(f"{name}:") else name
                columns[label] = values(label, panel.cells[:, at])
    return pd.DataFrame(columns).set_axis(panel.index) if columns else None


def covariate_values(name: str, cells: np.ndarray, numbers: Numbers, index: pd.Index) -> np.ndarray:
    """A covariate's cells at the times in `index`, as numbers or as text."""
    values, is_text = numbers.values(cells), numbers.kinds(cells) == "text"
    if numbers.is_text(cells):
        return np.where(texts(cells) == "", np.array(None), texts(cells))
    if (bad := np.flatnonzero(is_text | np.isinf(values))).size:
        raise InputError(
            f"The covariate {name!r} is {cells[bad[0]]!r} at {timeline.label(index, bad[0])}, which is not a "
            f"number. Correct it, or give {option('missing', str(cells[bad[0]]))}."
        )
    return values


def window(index: pd.Index, reading: Reading) -> slice:
    """The positions from `start` to `end`, both included. An `end` of 2011 includes that December."""
    keep = np.ones(len(index), bool)
    if reading.start is not None:
        keep &= _side(index, "start", reading.start, reading)
    if reading.end is not None:
        keep &= _side(index, "end", reading.end, reading)
    rows = np.flatnonzero(keep)
    if not len(rows):
        first, last = index[[0, -1]].astype(str)
        raise InputError(f"No data lie between start and end; the data run from {first} to {last}.")
    if rows[-1] - rows[0] >= len(rows):
        raise InputError("The times are not in order, so start and end mark no span of them. Sort the rows first.")
    return slice(int(rows[0]), int(rows[-1]) + 1)


def _side(index: pd.Index, name: str, limit: Any, reading: Reading) -> np.ndarray:
    """Which times are on the inner side of a limit."""
    text = as_text(limit)
    if isinstance(index, pd.DatetimeIndex):
        alone = Reading(date_order=reading.date_order, weeks=reading.weeks, timezone=reading.timezone)
        try:
            days, units = dates.parse(np.array([text], object), alone)
        except InputError:
            units = np.array([""])
        if not units[0]:
            raise InputError(f"{name} must be a date such as 2011-07 or 2011-07-31, not {text!r}.")
        if name == "start":
            return index >= timeline.period_starts(days, index.freqstr)[0]
        if months := timeline.MONTHS_IN.get(units[0]):
            return index < days[0] + pd.DateOffset(months=months)
        return index < days[0] + pd.DateOffset(days=7 if units[0] == "week" else 1)
    if pd.api.types.is_numeric_dtype(index) and not isinstance(limit, datetime.date):
        try:
            return index >= float(text) if name == "start" else index <= float(text)
        except ValueError:
            pass
    if text not in index:
        raise InputError(
            f"The data have no dates, so {name} must be one of their times, such as {index[0]}, not {text!r}."
        )
    position = np.flatnonzero(index == text)[0]
    return np.arange(len(index)) >= position if name == "start" else np.arange(len(index)) <= position
