"""The steps of `read`, in their order."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data import counts, roles, rounding, scale
from jaxbeta.data.options import RateReading
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, counted, quoted
from jaxbeta.tables import selection, sources, timeline
from jaxbeta.tables.panel import Panel, gather

_FOR_TABLES = "time where value sheet frequency decimal separator encoding missing fiscal_start timezone"


def run(data: Any, reading: RateReading) -> Rates:
    """The `Rates` in `data`. An error names the file, if there is one."""
    timeline.unit_of(reading.frequency)
    try:
        rates = _narrow(data, reading) if isinstance(data, Rates) else _read(data, reading)
    except InputError as error:
        raise InputError(f"{data}: " * sources.is_path(data) + str(error)) from error.__cause__
    if reading.rounding is None:
        return rates
    steps = rounding.as_proportions(np.array([reading.rounding]), rates.bounds)
    if reading.rounding and rates.reading.get("counts"):
        raise InputError("Counts out of trials are exact. Leave out rounding, or give bounds if the values are rates.")
    if rates.support == "unit" and steps[0] >= 1:
        raise InputError(f"rounding is {reading.rounding:g}, but the bounds are {rates.bounds}. Give a smaller step.")
    return dataclasses.replace(rates, rounding=steps)


def _read(data: Any, reading: RateReading) -> Rates:
    offered = gather(sources.load(data, reading), reading, functools.partial(roles.likely_values, reading=reading))
    chosen = selection.named(reading.columns, offered.names, offered.labels) or roles.candidates(offered, reading)
    if reading.first and not reading.first.get("selected"):
        strangers = [at for at in roles.candidates(offered, reading) if at not in chosen]
        reading.habits["strangers"] = offered.part(strangers).names
    covariates = selection.covariates(offered, chosen, reading)
    trials = None if reading.trials is None else counts.trials_of(offered, chosen, reading)
    has_sizes = trials is not None and not isinstance(reading.trials, float) and bool((trials[-1] > 0).any())
    rows, frequency = _times_to_keep(offered.part(chosen), covariates is not None or has_sizes, reading)
    panel, bounds = offered.part(chosen, rows), reading.bounds or scale.PROPORTION
    values = selection.numbers_of(panel, reading)
    are_counts = trials is not None and counts.are_counts(panel, values, trials[rows], reading)
    if trials is not None:
        if has_sizes and reading.end is None and rows.stop < len(trials):
            future = pd.DataFrame(trials, offered.index, panel.names).add_prefix(f"{(*reading.beside, 'trials')[0]}:")
            covariates = future if covariates is None else covariates.combine_first(future)
        values, trials = counts.checked(panel, values, trials[rows], reading, counts=are_counts), trials[rows]
    are_rates = reading.support != "real" and not are_counts
    if are_rates:
        bounds = reading.bounds or scale.guess_bounds(offered, chosen, panel, values, reading)
        values = scale.in_one_unit(panel, values, bounds)
    steps = rounding.as_proportions(np.zeros(1) if are_counts else rounding.steps(values, bounds), bounds)
    values = scale.proportions(panel, values, bounds, reading) if are_rates else (values - bounds[0]) / np.ptp(bounds)
    is_sure = (reading.bounds and not reading.first) or "number" not in panel.numbers.kinds(panel.cells)
    habits = reading.habits | {"selected": bool(reading.columns), "counts": are_counts, "guessed": not is_sure}
    index = panel.index if frequency is None else timeline.regular(panel.index[0], len(panel.index), frequency)
    covariates = None if covariates is None else covariates.iloc[rows.start :: rows.step]
    grid = Rates(values, index, tuple(panel.names), frequency, bounds, covariates, trials=trials, rounding=steps)
    told: dict[str, Any] = {"support": reading.support or "unit", "boundary": reading.boundary, "reading": habits}
    return dataclasses.replace(grid, notes=tuple(reading.notes), **told)


def _times_to_keep(panel: Panel, has_future: bool, reading: RateReading) -> tuple[slice, str | None]:
    """The rows between `start` and `end`, without those that only pad the table, and their frequency."""
    rows = range(len(panel.index))[selection.window(panel.index, reading)]
    written = np.isfinite(panel.numbers.values(panel.cells)) | (panel.numbers.kinds(panel.cells) == "text")
    observed, frequency = written.any(axis=1), getattr(panel.index, "freqstr", None)
    filled = [row for row in rows if observed[row]]
    if panel.table.from_file and not reading.first:
        empty = np.array(panel.names)[~written.any(axis=0)] if filled else panel.names
        if not filled or (reading.columns and len(empty)):
            raise InputError(f"Found no values for {quoted(empty)}. Check the export, --columns, --start and --end.")
        if frequency is not None:
            stride, frequency = timeline.thinned(panel.index, observed, reading)
            rows = rows if stride == 1 else range(filled[0], rows.stop, stride)
    if filled and (panel.table.melted or has_future):
        kept = range(filled[0] if panel.table.melted else rows.start, filled[-1] + 1, rows.step)
        if has_future and kept[-1] < rows[-1]:
            reading.note(f"Took the {counted(len(rows) - len(kept), 'row')} after the last value as the future.")
        elif len(kept) < len(rows):
            reading.note(f"Left out {counted(len(rows) - len(kept), 'empty period')} at the ends.")
        rows = kept
    return slice(rows.start, rows.stop, rows.step), frequency


def _narrow(rates: Rates, reading: RateReading) -> Rates:
    """Data that were read or simulated before, cut to `columns`, `start` and `end`."""
    for name in (name for name in _FOR_TABLES.split() if getattr(reading, name)):
        raise InputError(f"These data were read before, so {name} cannot apply. Give it with the file or table.")
    rescaled = reading.bounds not in (None, rates.bounds) or (reading.support, rates.support) == ("unit", "real")
    moved = rates.boundary == "keep" and rates.trials is None and reading.boundary in ("missing", "nudge")
    reread = rescaled or moved or reading.trials is not None
    if not (reread or reading.columns) and reading.start is None and reading.end is None:
        return rates
    chosen = selection.named(reading.columns or rates.names, rates.names)
    rows, frame = selection.window(rates.index, reading), rates.to_frame()
    covariates = pd.DataFrame(index=rates.index) if rates.covariates is None else rates.covariates.copy()
    for name in (name for at, name in enumerate(rates.names) if name in reading.covariates and at not in chosen):
        covariates[name] = np.r_[frame[name], np.full(len(covariates) - len(frame), np.nan)]
    habits = {**rates.reading, "selected": bool(reading.columns or rates.reading.get("selected"))}
    grids = {name: getattr(rates, name) for name in ("values", "exact_logits", "trials")}
    cut: dict[str, Any] = {name: grid[rows, chosen] for name, grid in grids.items() if grid is not None}
    cut |= {"index": rates.index[rows], "names": tuple(frame.columns[chosen]), "rounding": rates.rounding[chosen]}
    if reread:
        again = dataclasses.replace(reading, columns=cut["names"], covariates=())
        again.bounds = reading.bounds or (rates.bounds if rates.support == "unit" else None)
        again.boundary = rates.boundary if reading.boundary == "error" else reading.boundary
        again.support = reading.support or (rates.support if reading.trials is None else None)
        again.trials = rates.trials if reading.trials is None else reading.trials
        steps, rates, cut = cut["rounding"] * np.ptp(rates.bounds), _read(frame, again), {}
        habits |= {name: rates.reading[name] for name in ("counts", "guessed")}
        if reading.trials is None:
            cut["rounding"] = rounding.as_proportions(steps, rates.bounds)
    covariates = None if covariates.empty else covariates.iloc[rows.start :]
    return dataclasses.replace(rates, covariates=covariates, reading=habits, **cut)
