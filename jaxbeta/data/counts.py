"""Values that come with trials: finding each cell's trials, telling counts from rates, and checking both."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxbeta.data import roles
from jaxbeta.data.options import RateReading
from jaxbeta.data.scale import IF_PERCENT, Values
from jaxbeta.errors import InputError, counted, option, quoted
from jaxbeta.tables import later, selection, sources
from jaxbeta.tables.numbers import has_fraction
from jaxbeta.tables.options import Reading
from jaxbeta.tables.panel import Panel, gather
from jaxbeta.tables.text import matching


def trials_of(offered: Panel, chosen: list[int], reading: RateReading) -> Values:
    """The trials of the `chosen` series at all of the table's times, NaN where unknown."""
    if isinstance(reading.trials, float):
        return np.full((len(offered.index), len(chosen)), reading.trials)
    if isinstance(reading.trials, str):
        return _numbers_of(_in_column(offered, chosen, reading.trials), reading)
    try:
        return _in_table(offered, chosen, reading)
    except InputError as error:
        raise InputError(f"In the trials{f' {reading.trials}' * sources.is_path(reading.trials)}: {error}") from error


def _in_column(offered: Panel, chosen: list[int], name: str) -> Panel:
    """One column for all series, `name:series` for each, or a long table's column beside the values."""
    if beside := matching(offered.beside, [name]):
        return dataclasses.replace(offered, cells=offered.beside[beside[0]]).part(chosen)
    columns = {offered.names[at]: at for at in selection.columns_for(offered, name)}
    if not columns:
        raise InputError(f"The trials {name!r} are neither a file nor a column: {quoted(offered.table.cells, 20)}.")
    own = {at: matching(columns, [f"{name}:{offered.names[at]}"]) or matching(columns, [name]) for at in chosen}
    for lacking in (offered.names[at] for at in chosen if not own[at]):
        raise InputError(f"The series {lacking!r} has no trials. Add a column '{name}:{lacking}'.")
    if set(chosen) & set(columns.values()):
        raise InputError(f"The column {name!r} holds the trials. Name the column of counts with --columns.")
    return offered.part([columns[own[at][0]] for at in chosen])


def _numbers_of(panel: Panel, reading: Reading) -> Values:
    """The trials in these cells. With points between thousands, counts and trials would pass for rates and sizes."""
    trials = selection.numbers_of(panel, reading)
    written = panel.cells[has_fraction(trials)]
    grouped = all(isinstance(cell, str) and re.fullmatch(r"\d{1,3}\.\d{3}", cell) for cell in written)
    if len(written) and grouped and reading.decimal is None:
        choices = f"{option('decimal', ',')} or {option('decimal', '.')}"
        raise InputError(f"The point in the trials {written[0]!r} may mark thousands or decimals. Give {choices}.")
    return trials


def _in_table(offered: Panel, chosen: list[int], reading: RateReading) -> Values:
    """A second table's numbers at the data's times: by label, or else in the order in which the data were written."""
    again, given = Reading.like(reading.habits, frequency=reading.frequency), reading.trials
    if isinstance(given, list | tuple | np.ndarray):  # With steps of its own, so that 2000 trials are no year.
        given = sources.as_frame(given).rename_axis("step")
    other = gather(sources.load(given, again), again)
    reserved = {at for name in reading.covariates for at in selection.columns_for(offered, name)}
    every = [at for at in range(len(offered.names)) if at in chosen or at not in reserved]
    named = len(matching(offered.part(chosen).names, other.names)) == len(chosen)
    basis = every if len(other.names) in (1, len(every)) and not named else chosen
    series = dict(zip(basis, later.series_for(other, offered.part(basis).names), strict=True))
    trials = _numbers_of(other.part([series[at] for at in chosen]), reading)

    labelled = [not panel.index.equals(pd.RangeIndex(len(panel.index))) for panel in (other, offered)]
    if all(labelled) and other.index.is_unique:
        if not offered.index.isin(other.index).any():
            raise InputError("They have no time in common with the data. Check their dates.")
        return pd.DataFrame(trials, other.index).reindex(offered.index).to_numpy()
    written = np.unique(other.lines[:, 0], return_index=True)[1][int((other.lines[:, 0] == 0).any()) :]
    lines = np.unique(offered.lines[offered.lines > 0])
    if not offered.long and len(written) == len(lines):
        return np.where(offered.lines[:, :1] > 0, trials[written][np.searchsorted(lines, offered.lines[:, 0])], np.nan)
    if len(trials) != len(offered.index):
        raise InputError(f"They have {len(trials):,} rows. Give {len(offered.index):,}, or dates in both tables.")
    return trials


def are_counts(panel: Panel, values: Values, trials: Values, reading: RateReading) -> bool:
    """Whether values with trials count events, or are rates with known sample sizes."""
    if reading.bounds is not None or np.isin(panel.numbers.kinds(panel.cells), ["percent", "fraction"]).any():
        return False
    fraction, written = has_fraction(values), np.isfinite(values) & (values != 0)
    if fraction.any():
        whole = (values > 1).any(axis=0) & ~fraction.any(axis=0)
        if fraction.sum() > written.sum() / 2 and (fraction.sum() > 1 or values.size == 1) and not whole.any():
            return False
        remedy = "Correct it, choose the counts with --columns, or give --bounds 0 100 or 0 1 for rates"
        raise InputError(f"{values[fraction][0]:.15g}, in {panel.first(fraction)}, is a fraction. {remedy}.")
    if reading.first or not (values > 1).any() or (values > 100).any():
        return True
    if all(map(roles.mentions_percent, about := panel.about)):
        return False
    said = roles.mentions_percent("\n".join([panel.table.title, *about])) or all(map(roles.mentions_rate, about))
    if said or (len(values) > 1 and roles.are_shares(values, groups=1) and (trials > 110).all()):
        reason = "the table speaks of rates" if said else "their rows add up to 100"
        raise InputError(f"The values are whole, but {reason}. If they are counts, rename them; or {IF_PERCENT}.")
    return True


def checked(panel: Panel, values: Values, trials: Values, reading: RateReading, *, counts: bool) -> Values:
    """The values, as proportions if they are `counts`, and missing where there were no trials."""
    faults = [
        ((trials < 0) | np.isinf(trials), "The trials are {trials:.15g} in {place}, but must be 0 or more"),
        (np.isfinite(values) & np.isnan(trials), "There are no trials for the {value:.15g} in {place}"),
        (counts & has_fraction(trials), "The trials are {trials:.15g} in {place}, which is not a whole number"),
        (counts & (values < 0), "The count {value:.15g} in {place} is negative"),
        (counts & (values > trials), "The count {value:.15g} in {place} is above its {trials:.15g} trials"),
    ]
    for cells, fault in (pair for pair in faults if pair[0].any()):
        text = fault.format(value=values[cells][0], trials=trials[cells][0], place=panel.first(cells))
        raise InputError(f"{text} ({counted(cells.sum(), 'such cell')}). Correct the table, or leave the cell empty.")
    as_counts = "counts out of their trials; --bounds takes them as rates instead"
    reading.note(f"Read the values as {as_counts if counts else 'rates, with the trials as their sample sizes'}.")
    if (none := np.isfinite(values) & (trials == 0)).any():
        reading.note(f"Took {counted(none.sum(), 'value')} with no trials as missing.")
    values = np.where(none, np.nan, values)
    return values / np.where(trials > 0, trials, np.nan) if counts else values
