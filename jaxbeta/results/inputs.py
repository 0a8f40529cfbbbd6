"""Data that reach a model: at the fit, and later on."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.observations import at_bounds
from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError, note, require_known
from jaxbeta.inference.model import Model
from jaxbeta.inference.reading import accepted, read_for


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


def with_later(earlier: Rates, data: Any, model: Model, trials: Any) -> Rates:
    """`earlier` and new observations, read as those were. Any with no times of their own follow on directly."""
    if trials is not None and (isinstance(data, Rates) or earlier.trials is None):
        why = "The fitted data have no trials" if earlier.trials is None else "Rates carry their own trials"
        raise InputError(f"{why}. Leave trials out of update.")
    later = data if isinstance(data, Rates) else _read_later(data, earlier, model, trials)
    appended = earlier.append(later if model.may_take_bounds else accepted(model, later))
    return dataclasses.replace(appended, boundary="keep") if at_bounds(later).any() else appended


def _were_counts(rates: Rates) -> bool:
    if rates.trials is None or rates.bounds != (0, 1):
        return False
    counts = rates.values * rates.trials
    return np.allclose(counts, counts.round(), rtol=1e-12, atol=0, equal_nan=True)


def _read_later(data: Any, earlier: Rates, model: Model, trials: Any) -> Rates:
    if trials is None and earlier.trials is not None:
        raise InputError("The fitted data have trials. Give those of the new data too: update(new_data, trials=).")
    if isinstance(data, pd.Series) and set(earlier.names) <= set(data.index):  # One row of a table.
        data = data[list(earlier.names)].to_numpy() if data.name is None else data.to_frame().T
    if isinstance(data, pd.Series) and data.name is None and len(earlier.names) == 1:
        data = data.rename(earlier.names[0])
    if not isinstance(data, str | os.PathLike | pd.DataFrame | pd.Series):
        try:
            values = np.asarray(data, float)
            values = values.reshape(-1, 1) if len(earlier.names) == 1 and values.ndim < 2 else np.atleast_2d(values)
            data = pd.DataFrame(values, earlier.extend(len(values)).index[len(earlier.index) :], list(earlier.names))
        except (TypeError, ValueError) as error:
            raise InputError(f"Give the new data as a table, or as rows of {len(earlier.names)} numbers.") from error
    if isinstance(data, pd.DataFrame | pd.Series) and isinstance(trials, list | tuple | np.ndarray):
        sizes: Any = earlier.extend(len(data), None, trials).trials
        trials = pd.DataFrame(sizes[len(earlier.index) :], columns=list(earlier.names)).rename_axis("step")
    # To the reader, bounds say that the values are rates and no counts.
    scaled = not _were_counts(earlier) and (earlier.support == "unit" or earlier.bounds != (0, 1))
    keeps = earlier.boundary == "error" and earlier.support == "unit" and model.may_take_bounds
    return read(
        data,
        columns=earlier.names,
        covariates=[name for name in model.covariates if name not in earlier.names],
        support=earlier.support,
        boundary="keep" if keeps else earlier.boundary,
        bounds=earlier.bounds if scaled else None,
        frequency=earlier.frequency,
        trials=trials,
    )
