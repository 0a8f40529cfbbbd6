"""Data that reach a model: at the fit, and later on."""

import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.observations import at_bounds
from jaxbeta.data import steps
from jaxbeta.data.options import RateReading
from jaxbeta.data.rates import Rates, as_first
from jaxbeta.errors import InputError, counted, note, quoted, require_known
from jaxbeta.inference.model import Model
from jaxbeta.inference.reading import accepted, read_for
from jaxbeta.tables import numbers, sheets, sources, timeline
from jaxbeta.tables.options import Reading
from jaxbeta.tables.text import find, matching, texts

_LEAP_OF_SCALE = 20
"""A rate that moves by a larger factor in one step may have changed between percent and proportions."""


def require_model(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        given = f"the class {model.__name__}; add ()" if isinstance(model, type) else f"a {type(model).__name__}"
        raise InputError(f"The first argument must be a model, such as HierarchicalBeta(), not {given}.")


def rates_for(model: Model, data: Any, **options: Any) -> Rates:
    """`read_for`, for a `model` that the user gave."""
    require_model(model)
    return read_for(model, data, **options)


def numbers_by_series(what: str, given: Any, rates: Rates, absent: float | None = None) -> Float[np.ndarray, " series"]:
    """From one number, a list in the order of the series, or a mapping by name, in which some may be `absent`."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex) and "0" not in rates.names:
        given = given.to_numpy()
    if isinstance(given, Mapping | pd.Series):
        named = {str(name): value for name, value in given.items()}
        require_known(f"series in {what}", named, rates.names)
        if len(named) < len(given):
            raise InputError(f"{what} names a series twice. Give each one number.")
        if lacking := [name for name in rates.names if name not in named]:
            if absent is None:
                raise InputError(f"{what} has no number for {lacking[0]!r}. Give one for each series, or one for all.")
            note(f"The {what} leaves out {lacking[0]!r}" + f" and {len(lacking) - 1:,} more" * (len(lacking) > 1) + ".")
        given = [named.get(name, absent) for name in rates.names]
    try:
        values = np.asarray(np.nan if isinstance(given, bool) else given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be plain numbers: {error}.") from error
    if values.shape not in ((), (len(rates.names),)):
        raise InputError(
            f"{what} has the shape {values.shape}, but there are {len(rates.names):,} series. Give a number for each."
        )
    for series in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{what} has no number for {rates.names[series]!r}. Give it one.")
    return np.broadcast_to(values, len(rates.names))


def numbers_in_file(what: str, path: Path, rates: Rates) -> pd.Series:
    """The numbers by series in a table of names and numbers. A row is a title or a header only if it has neither."""
    reading = Reading(first=rates.reading)
    try:
        sheet = sheets.read(sources.unpacked(path, reading), reading)
        cells = sheet.cells[:, (sheet.cells != "").any(axis=0)]
        if cells.shape[1] != 2:
            raise InputError("Give it two columns: the series and their numbers.")
        names, values = texts(cells[:, 0]), numbers.Numbers(pd.DataFrame(cells[:, 1]), reading).values(cells[:, 1])
        is_row = np.isin(names, matching(names, rates.names)) | np.isfinite(values)
        rows = range(int(is_row.argmax()), len(cells))
        for row in (row for row in rows if np.isnan(values[row])):
            raise InputError(
                f"{names[row]!r} has {cells[row, 1]!r} in {sheet.row_word} {sheet.lines[row]}. Give a number."
            )
        return pd.Series(values[rows], [find("series", names[row], rates.names) for row in rows])
    except InputError as error:
        raise InputError(f"Cannot read {path} as {what}: {error}") from error


def with_later(earlier: Rates, data: Any, model: Model, trials: Any) -> Rates:
    """`earlier` and new observations, read as those were. Any with no times of their own follow on directly."""
    if trials is not None and (isinstance(data, Rates) or earlier.trials is None):
        why = "The fitted data have no trials" if earlier.trials is None else "Rates carry their own trials"
        raise InputError(f"{why}. Leave trials out of update.")
    later = data if isinstance(data, Rates) else _read_later(data, earlier, model, trials)
    appended = earlier.append(later if model.may_take_bounds else accepted(model, later))
    if later.reading.get("guessed") and earlier.support == "unit" and not later.reading.get("counts"):
        _require_one_scale(appended, len(earlier.index))
    told = []
    if strangers := later.reading.get("strangers"):
        told.append(f"Left {quoted(strangers)} out of the update: to add a series, fit all the data again.")
    if (absent := len(appended.index) - len(earlier.index) - len(later.index)) > 0:
        told.append(f"The update has no row for {counted(absent, 'period')}; they are gaps.")
    for text in told:
        note(text)
    boundary = "keep" if at_bounds(later).any() else appended.boundary
    return dataclasses.replace(appended, boundary=boundary, notes=(*appended.notes, *told))


def _require_one_scale(rates: Rates, known: int) -> None:
    """Refuse a leap, after the `known` times, such as a change between percent and proportions would make.

    It must also be larger than any that the series made before, as that of a rare event may well be a hundredfold.
    """
    is_percent = rates.bounds[1] > 1
    for name, column in rates.to_frame().reset_index(drop=True).items():
        values = column[column > 0]
        moves = np.log(values).diff()
        usual = max(np.log(_LEAP_OF_SCALE), *moves[moves.index < known].abs().dropna(), 0)
        leaps = (moves < -usual) & (values < 1) if is_percent else moves > usual
        for row in values.index[leaps & (values.index >= known)][:1]:
            scales = ("proportions", "percent")[:: 1 if is_percent else -1]
            time = timeline.label(rates.index, row)
            raise InputError(
                f"{name!r} leaps from {values.shift()[row]:g} to {values[row]:g} at {time}, "
                f"so the new data seem to be {scales[0]} where the fit has {scales[1]}. Put them on the fit's scale. "
                f"If they are right, give update(jaxbeta.read(new_data, bounds={rates.bounds}))."
            )


def _were_counts(rates: Rates) -> bool:
    if rates.trials is None or rates.bounds != (0, 1):
        return False
    counts = rates.values * rates.trials
    return rates.reading.get("counts", np.allclose(counts, counts.round(), rtol=1e-12, atol=0, equal_nan=True))


def _read_later(data: Any, earlier: Rates, model: Model, trials: Any) -> Rates:
    is_table = sources.is_path(data) or isinstance(data, pd.DataFrame | pd.Series | Mapping | io.IOBase)
    if trials is None and is_table:
        trials = earlier.reading.get("trials")
    if trials is None and earlier.trials is not None:
        raise InputError("The fitted data have trials. Give those of the new data too: update(new_data, trials=).")
    if isinstance(data, pd.Series) and set(earlier.names) <= set(data.index):  # One row of a table.
        data = data.to_frame().T.infer_objects()
    if isinstance(data, pd.Series) and data.name is None and len(earlier.names) == 1:
        data = data.rename(earlier.names[0])
    if not is_table:
        try:
            values = np.asarray(data, float)
            values = values.reshape(-1, 1) if len(earlier.names) == 1 and values.ndim < 2 else np.atleast_2d(values)
            data = pd.DataFrame(values, columns=list(earlier.names))
        except (TypeError, ValueError) as error:
            raise InputError(f"Give the new data as a table, or as rows of {len(earlier.names)} numbers.") from error
    if isinstance(data, pd.DataFrame | pd.Series) and isinstance(trials, list | tuple | np.ndarray):
        sizes: Any = earlier.extend(len(data), None, trials).trials
        trials = pd.DataFrame(sizes[len(earlier.index) :], columns=list(earlier.names)).rename_axis("step")
    # To the reader, bounds say that the values are rates and no counts.
    scaled = not _were_counts(earlier) and (earlier.support == "unit" or earlier.bounds != (0, 1))
    keeps = earlier.boundary == "error" and earlier.support == "unit" and model.may_take_bounds
    reading = RateReading.like(
        as_first(earlier),
        columns=earlier.names,
        covariates=[name for name in model.covariates if name not in earlier.names],
        value=earlier.reading.get("values"),
        support=earlier.support,
        boundary="keep" if keeps else earlier.boundary,
        bounds=earlier.bounds if scaled else None,
        frequency=earlier.frequency,
        trials=trials,
    )
    try:
        later = steps.run(data, reading)
    except InputError as error:
        remedy = " The new data are read as the first were. For other options, give update(jaxbeta.read(new_data, …))."
        raise InputError(str(error) + remedy * ("--" in str(error))) from error
    return dataclasses.replace(later, names=earlier.names) if len(later.names) == len(earlier.names) else later
