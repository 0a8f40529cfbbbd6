"""Values that come with trials: finding each cell's trials, telling counts from rates, and checking both."""

import dataclasses
import numbers
import re

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import across, roles, scale, selection, sources, times, words
from jaxbeta.data.parsing.numbers import has_fraction
from jaxbeta.data.parsing.panel import Panel, gather
from jaxbeta.data.parsing.scale import Values
from jaxbeta.data.parsing.text import counted, matching, quoted
from jaxbeta.errors import InputError

_AS_RATES = f"give {option('bounds', scale.PERCENT)} or {option('bounds', scale.PROPORTION)} if the values are rates"


def trials_of(offered: Panel, chosen: list[int], reading: Reading) -> Values:
    """The trials of the `chosen` series at all of the table's times, NaN where unknown."""
    shape = (len(offered.index), len(chosen))
    if isinstance(reading.trials, numbers.Real):
        return np.full(shape, float(reading.trials))
    if reading.trials_column is not None:
        return _from_column(offered, chosen, reading.trials_column, reading)
    try:
        other = _second_table(reading)
        trials = _by_time(other, offered, _series_in(other, offered, chosen, reading))
    except InputError as error:
        raise InputError(f"In the trials{f' {reading.trials}' * sources.is_path(reading.trials)}: {error}") from error
    return np.broadcast_to(trials, shape).copy()


def _from_column(offered: Panel, chosen: list[int], name: str, reading: Reading) -> Values:
    """One column for all series, `name:series` for each, or a long table's column beside the values."""
    whole = offered.series(chosen)
    if beside := matching(offered.covariates, [name]):
        return _numbers_of(dataclasses.replace(whole, cells=offered.covariates[beside[0]][:, chosen]), reading)
    columns = {offered.names[at]: at for at in selection.columns_for(offered, name)}
    if not columns:
        raise InputError(
            f"The trials {name!r} are neither a file nor a column. The table has {quoted(offered.table.cells, 20)}."
        )
    own = [matching(columns, [f"{name}:{series}"]) or matching(columns, [name]) for series in whole.names]
    if not all(own):
        lacking = whole.names[own.index([])]
        raise InputError(f"The series {lacking!r} has no trials. Add a column '{name}:{lacking}'.")
    if any(columns[found[0]] == at for found, at in zip(own, chosen, strict=True)):
        raise InputError(f"The column {name!r} holds the trials. Name the column of counts with --columns.")
    return _numbers_of(offered.series([columns[found[0]] for found in own]), reading)


def _numbers_of(panel: Panel, reading: Reading) -> Values:
    """The trials in these cells. With points between thousands, counts and trials would pass for rates and sizes."""
    trials = scale.numbers_of(panel, reading)
    written = panel.cells[has_fraction(trials)]
    grouped = all(isinstance(cell, str) and re.fullmatch(r"\d{1,3}\.\d{3}", cell) for cell in written)
    if len(written) and grouped and reading.decimal is None:
        raise InputError(
            f"The point in the trials {written[0]!r} may mark thousands or decimals. "
            f"Give {option('decimal', ',')} or {option('decimal', '.')}."
        )
    return trials


def _second_table(reading: Reading) -> Panel:
    """A table of trials, read with those of the options that it has a use for."""
    again = dataclasses.replace(reading, trials=None, columns=(), covariates=(), support="real")
    given = reading.trials
    if isinstance(given, list | tuple | np.ndarray):  # With steps of its own, so that 2000 trials are no year.
        given = sources.as_frame(given).rename_axis("step")
    table = across.lengthen(sources.load(given, again), again)
    again.where = {column: labels for column, labels in again.where.items() if matching(table.cells, [column])}
    if again.value and not matching(table.cells, [again.value]):
        again.value = None
    if again.time not in (None, "none") and not matching(table.cells, [str(again.time)]):
        again.time = None
    return gather(times.attach(table, again), again)


def _series_in(other: Panel, offered: Panel, chosen: list[int], reading: Reading) -> Values:
    """The columns of `other` for the chosen series: by name, one for all, or by position if a table has no names."""
    names = [offered.names[at] for at in chosen]
    found = [[name] if name in other.names else matching(other.names, [name]) for name in names]
    reserved = {at for name in reading.covariates for at in selection.columns_for(offered, name)}
    every = [at for at in range(len(offered.names)) if at in chosen or at not in reserved]
    numbered = any(all(name.startswith("series_") for name in panel.names) for panel in (other, offered))
    if all(found):
        positions = [other.names.index(match[0]) for match in found]
    elif len(other.names) == 1 and (numbered or not matching(other.names, offered.names)):
        positions = [0]
    elif numbered and len(other.names) in (len(every), len(chosen)):
        positions = [(every if len(other.names) == len(every) else chosen).index(at) for at in chosen]
    else:
        raise InputError(
            f"There is no series {names[found.index([])]!r}, only {quoted(other.names)}. Give a column for each "
            f"series of the data: {quoted(names)}."
        )
    return _numbers_of(other.series(positions), reading)


def _by_time(other: Panel, offered: Panel, trials: Values) -> Values:
    """The rows of `trials` at the data's times: by label, or else in the order in which the data were written."""
    labelled = [not panel.index.equals(pd.RangeIndex(len(panel.index))) for panel in (other, offered)]
    if all(labelled) and other.index.is_unique:
        if not offered.index.isin(other.index).any():
            first, last = other.index[[0, -1]].astype(str)
            raise InputError(f"They run from {first} to {last}, and have no time in common with the data.")
        return pd.DataFrame(trials, other.index).reindex(offered.index).to_numpy()
    written = np.unique(other.lines[:, 0], return_index=True)[1][int((other.lines[:, 0] == 0).any()) :]
    lines = np.unique(offered.lines[offered.lines > 0])
    if not offered.long and len(written) == len(lines):
        rows = np.searchsorted(lines, offered.lines[:, 0])
        return np.where(offered.lines[:, :1] > 0, trials[written][rows], np.nan)
    if len(trials) != len(offered.index):
        raise InputError(
            f"They have {counted(len(trials), 'row')}, but the data have {len(offered.index):,} times. Give a row for "
            "each time, or dates in both tables."
        )
    return trials


def are_counts(panel: Panel, values: Values, trials: Values, reading: Reading) -> bool:
    """Whether values with trials count events, or are rates with known sample sizes."""
    if reading.bounds is not None or (panel.numbers.kinds(panel.cells) == "percent").any():
        return False
    fraction, written = has_fraction(values), np.isfinite(values) & (values != 0)
    if fraction.any():
        whole = (values > 1).any(axis=0) & ~fraction.any(axis=0)
        if fraction.sum() > written.sum() / 2 and (fraction.sum() > 1 or values.size == 1) and not whole.any():
            return False
        raise InputError(
            f"{values[fraction][0]:.15g}, in {panel.first(fraction)}, is a fraction among whole counts. Correct it, "
            f"choose the counts with --columns, or {_AS_RATES}."
        )
    if not (values > 1).any() or (values > 100).any():
        return True
    about = [panel.about(at) for at in range(len(panel.names))]
    if all(map(words.mentions_percent, about)):
        return False
    said = words.mentions_percent("\n".join([panel.table.title, *about])) or all(map(words.mentions_rate, about))
    if said or (len(values) > 1 and roles.are_shares(values, groups=1) and (trials > 110).all()):
        raise InputError(
            f"The values are whole numbers, but {'the table speaks of rates' if said else 'their rows add up to 100'}. "
            f"Give {option('bounds', scale.PERCENT)} if they are percent. If they are counts, choose them with "
            "--columns, and keep words for rates out of their headings."
        )
    return True


def checked(panel: Panel, values: Values, trials: Values, reading: Reading, *, counts: bool) -> Values:
    """The values, as proportions if they are `counts`, and missing where there were no trials."""
    faults = [
        ((trials < 0) | np.isinf(trials), "The trials are {trials:.15g} in {place}, but must be 0 or more."),
        (np.isfinite(values) & np.isnan(trials), "There are no trials for the {value:.15g} in {place}."),
    ]
    if counts:
        faults += [
            (has_fraction(trials), "The trials are {trials:.15g} in {place}, which is not a whole number."),
            (values < 0, "The count {value:.15g} in {place} is negative."),
            (values > trials, "The count {value:.15g} in {place} is above its {trials:.15g} trials."),
        ]
    for cells, fault in faults:
        if cells.any():
            text = fault.format(value=values[cells][0], trials=trials[cells][0], place=panel.first(cells))
            more = f" {cells.sum():,} cells are like it." * bool(cells.sum() > 1)
            raise InputError(f"{text}{more} Correct the table, or leave the cell empty.")
    if counts:
        reading.note("Read the values as counts out of their trials; --bounds takes them as rates instead.")
    else:
        reading.note("Read the values as rates, with the trials as their sample sizes.")
    if (none := np.isfinite(values) & (trials == 0)).any():
        reading.note(f"Took {counted(none.sum(), 'value')} with no trials as missing.")
    values = np.where(none, np.nan, values)
    return values / np.where(trials > 0, trials, np.nan) if counts else values
