"""Data that reach a model: at the fit, and later on."""

import os
from typing import Any

import numpy as np
import pandas as pd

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
    """`data` read as `model` needs them, with the reader's guesses told to the user."""
    require_model(model)
    if isinstance(data, Rates) and not options:
        if model.support == "unit" and data.support != "unit":
            raise InputError(f"{type(model).__name__} takes proportions. Read the data again with support='unit'.")
        return data
    covariates = dict.fromkeys([*model.covariates, *listed("covariates", options.pop("covariates", None) or ())])
    rates = read(data, **{"support": model.support, **options}, covariates=tuple(covariates))
    for text in rates.notes:
        note(text)
    return rates


def later_rates(data: Any, earlier: Rates, model: Model) -> Rates:
    """New observations, read as the earlier ones were. Those with no times of their own follow on directly."""
    if isinstance(data, Rates):
        return data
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
    options: dict[str, Any] = (
        {"bounds": earlier.bounds} if earlier.support == "unit" or earlier.bounds != (0, 1) else {}
    )
    options |= {"frequency": earlier.frequency} if earlier.frequency else {}
    covariates = [name for name in model.covariates if name not in earlier.names]
    return read(
        data,
        columns=earlier.names,
        covariates=covariates,
        support=earlier.support,
        boundary=earlier.boundary,
        **options,
    )
