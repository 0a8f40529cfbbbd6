"""Data that reach a model: at the fit, and later on."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.components.observations import at_bounds, refuse_bounds
from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError, listed, note
from jaxbeta.inference.model import Model


def require_model(model: object) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        given = f"the class {model.__name__}; add ()" if isinstance(model, type) else f"a {type(model).__name__}"
        raise InputError(f"The first argument must be a model, such as HierarchicalBeta(), not {given}.")


def rates_for(model: Model, data: Any, **options: Any) -> Rates:
    """`data` read as `model` needs them, with the reader's guesses told to the user.

    Unless the options say what to do with values on the bounds, they are kept for a model that can take them.
    """
    require_model(model)
    if isinstance(data, Rates) and not options:
        if model.support == "unit" and data.support != "unit":
            raise InputError(f"{type(model).__name__} takes proportions. Read the data again with support='unit'.")
        return _accepted(model, data)
    covariates = dict.fromkeys([*model.covariates, *listed("covariates", options.pop("covariates", None) or ())])
    keeps = model.takes_bounds and "boundary" not in options and not isinstance(data, Rates)
    defaults: dict[str, Any] = {"support": model.support} | ({"boundary": "keep"} if keeps else {})
    rates = _accepted(model, read(data, **defaults | options, covariates=tuple(covariates)))
    if keeps and rates.trials is None:
        rates = _told_of_bounds(rates)
    if rates.trials is not None and not model.counts(rates):
        rates = _noted(rates, f"This {type(model).__name__} fits the rates alone, and takes no account of the trials.")
    for text in rates.notes:
        note(text)
    return rates


def _noted(rates: Rates, text: str) -> Rates:
    return dataclasses.replace(rates, notes=(*rates.notes, text))


def _told_of_bounds(rates: Rates) -> Rates:
    counts = at_bounds(rates).sum(axis=(1, 2))
    if not counts.any():
        return dataclasses.replace(rates, boundary="error")
    found = " and ".join(f"{n:,} of exactly {bound:g}" for n, bound in zip(counts, rates.bounds, strict=True) if n)
    return _noted(
        rates, f"Kept the values on the bounds as observations: {found}. If they mean no data, use --boundary missing."
    )


def _accepted(model: Model, rates: Rates) -> Rates:
    if model.support == "unit" and not model.takes_bounds:
        remedy = "Use HierarchicalBeta or BetaRegression with OrderedBeta() or BetaBinomial(), or read bare rates with "
        refuse_bounds(rates, {0, 1}, f"this {type(model).__name__}", remedy + "boundary='missing' or 'nudge'")
    return rates


def with_later(earlier: Rates, data: Any, model: Model, trials: Any) -> Rates:
    """`earlier` and new observations, read as those were. Any with no times of their own follow on directly."""
    if trials is not None and (isinstance(data, Rates) or earlier.trials is None):
        why = "The fitted data have no trials" if earlier.trials is None else "Rates carry their own trials"
        raise InputError(f"{why}. Leave trials out of update.")
    later = data if isinstance(data, Rates) else _read_later(data, earlier, model, trials)
    appended = earlier.append(later if model.may_take_bounds else _accepted(model, later))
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
