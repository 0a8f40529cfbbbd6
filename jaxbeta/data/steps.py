"""The steps of `read`, in their order."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data import rounding, timeline
from jaxbeta.data.options import Reading
from jaxbeta.data.parsing import across, counts, scale, selection, sources, spacing, times
from jaxbeta.data.parsing.panel import Panel, gather
from jaxbeta.data.parsing.text import counted, quoted
from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError

_FOR_TABLES = ("time", "where", "value", "sheet", "frequency", "decimal", "separator", "encoding", "missing")


def run(data: Any, reading: Reading) -> Rates:
    """The `Rates` in `data`. An error names the file, if there is one."""
    timeline.unit_of(reading.frequency)
    try:
        return _narrow(data, reading) if isinstance(data, Rates) else _read(data, reading)
    except InputError as error:
        if not sources.is_path(data):
            raise
        raise type(error)(f"{data}: {error}") from error.__cause__


def _read(data: Any, reading: Reading) -> Rates:
    table = across.lengthen(sources.load(data, reading), reading)
    offered = gather(times.attach(table, reading), reading)
    chosen = selection.series(offered, reading)
    covariates = selection.covariates(offered, chosen, reading)
    whole = offered.series(chosen)
    rows, frequency = _times_to_keep(whole, covariates is not None, reading)
    panel = whole.during(rows)

    values, bounds = scale.numbers_of(panel, reading), reading.bounds or scale.PROPORTION
    trials = None if reading.trials is None else counts.trials_of(offered, chosen, reading)[rows]
    are_counts = trials is not None and counts.are_counts(panel, values, trials, reading)
    if trials is not None:
        values = counts.checked(panel, values, trials, reading, counts=are_counts)
    written = values
    if reading.support == "real":
        values = (values - bounds[0]) / (bounds[1] - bounds[0])
    elif not are_counts:
        if reading.bounds is None:
            bounds = scale.guess_bounds(panel, values, selection.of_a_kind(offered, chosen, reading), reading)
        values = scale.proportions(panel, values, bounds, reading)
    if covariates is not None:
        covariates = covariates.iloc[rows.start :: rows.step]
    index = panel.index if frequency is None else timeline.regular(panel.index[0], len(panel.index), frequency)
    support: Support = "real" if reading.support == "real" else "unit"
    names, notes = tuple(panel.names), tuple(reading.notes)
    rates = Rates(values, index, names, frequency, bounds, covariates, support, reading.boundary, notes, trials=trials)
    if reading.rounding is not None:
        return _rounded_to(reading.rounding, rates, counted=are_counts)
    steps = np.zeros(1) if are_counts else rounding.steps(written, bounds)
    return dataclasses.replace(rates, rounding=rounding.as_proportions(steps, bounds))


def _rounded_to(step: float, rates: Rates, *, counted: bool = False) -> Rates:
    """`rates` with the step that the user gave."""
    low, high = rates.bounds
    if step and counted:
        raise InputError("Counts out of trials are exact. Leave out rounding, or give bounds if the values are rates.")
    if rates.support == "unit" and step >= high - low:
        raise InputError(
            f"rounding is {step:g}, but the values run from {low:g} to {high:g}. Give a step such as 0.01."
        )
    return dataclasses.replace(rates, rounding=rounding.as_proportions(np.array([step]), rates.bounds))


def _times_to_keep(panel: Panel, has_covariates: bool, reading: Reading) -> tuple[slice, str | None]:
    """The rows between `start` and `end`, without those that only pad the table, and their frequency."""
    rows = range(len(panel.index))[selection.window(panel.index, reading)]
    written = np.isfinite(panel.numbers.values(panel.cells)) | (panel.numbers.kinds(panel.cells) == "text")
    observed = written.any(axis=1)
    filled = [row for row in rows if observed[row]]
    frequency = panel.index.freqstr if isinstance(panel.index, pd.DatetimeIndex) else None
    if panel.table.from_file:
        empty = np.array(panel.names)[~written.any(axis=0)] if filled else panel.names
        if not filled or (reading.columns and len(empty)):
            raise InputError(f"Found no values for {quoted(empty)}. Check the export, --columns, --start and --end.")
        if frequency is not None:
            stride, frequency = spacing.thinned(panel.index, observed, reading)
            rows = rows if stride == 1 else range(filled[0], rows.stop, stride)
    if filled and (panel.table.melted or has_covariates):
        kept = range(filled[0] if panel.table.melted else rows.start, filled[-1] + 1, rows.step)
        if has_covariates and kept[-1] < rows[-1]:
            reading.note(f"Took the {counted(len(rows) - len(kept), 'row')} after the last value as future covariates.")
        elif len(kept) < len(rows):
            reading.note(f"Left out {counted(len(rows) - len(kept), 'empty period')} at the ends.")
        rows = kept
    return slice(rows.start, rows.stop, rows.step), frequency


def _narrow(rates: Rates, reading: Reading) -> Rates:
    """Data that were read or simulated before, cut to `columns`, `start` and `end`."""
    for name in (*_FOR_TABLES, "fiscal_start", "timezone"):
        if getattr(reading, name):
            raise InputError(f"These data were read before, so {name} cannot apply. Give it with the file or table.")
    rescaled = reading.bounds not in (None, rates.bounds) or (reading.support, rates.support) == ("unit", "real")
    moved = rates.boundary == "keep" and rates.trials is None and reading.boundary in ("missing", "nudge")
    reread = rescaled or moved or reading.trials is not None
    if not (reread or reading.columns) and reading.start is None and reading.end is None:
        return rates if reading.rounding is None else _rounded_to(reading.rounding, rates)
    chosen = selection.named(reading.columns or rates.names, rates.names)
    rows, frame = selection.window(rates.index, reading), rates.to_frame()
    covariates = pd.DataFrame(index=rates.index) if rates.covariates is None else rates.covariates.copy()
    for at, name in enumerate(rates.names):
        if name in reading.covariates and at not in chosen:
            covariates[name] = np.r_[frame[name], np.full(len(covariates) - len(frame), np.nan)]
    if reread:
        again = Reading(
            columns=tuple(rates.names[at] for at in chosen),
            start=reading.start,
            end=reading.end,
            bounds=reading.bounds or (rates.bounds if rates.support == "unit" else None),
            boundary=rates.boundary if reading.boundary == "error" else reading.boundary,
            support=reading.support or (rates.support if reading.trials is None else None),
            trials=rates.trials if reading.trials is None else reading.trials,
        )
        narrowed = _read(frame, again)
        if reading.trials is None:
            steps = rates.rounding[chosen] * (rates.bounds[1] - rates.bounds[0])
            narrowed = dataclasses.replace(narrowed, rounding=rounding.as_proportions(steps, narrowed.bounds))
    else:
        narrowed = dataclasses.replace(
            rates,
            values=rates.values[rows, chosen],
            index=rates.index[rows],
            names=tuple(rates.names[at] for at in chosen),
            exact_logits=None if rates.exact_logits is None else rates.exact_logits[rows, chosen],
            trials=None if rates.trials is None else rates.trials[rows, chosen],
            rounding=rates.rounding[chosen],
        )
    if reading.rounding is not None:
        narrowed = _rounded_to(reading.rounding, narrowed)
    return dataclasses.replace(narrowed, covariates=None if covariates.empty else covariates.iloc[rows.start :])
