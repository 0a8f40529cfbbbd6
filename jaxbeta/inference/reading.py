"""Reading data as a model needs them."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxbeta.components.observations import at_bounds, refuse_bounds
from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError, listed, note

if TYPE_CHECKING:
    from jaxbeta.inference.model import Model


def read_for(model: "Model", data: Any, **options: Any) -> Rates:
    """`data` read as `model` needs them, with the reader's guesses told to the user.

    Unless the options say what to do with values on the bounds, they are kept for a model that can take them.
    """
    if isinstance(data, Rates) and not options:
        if model.support == "unit" and data.support != "unit":
            raise InputError(f"{type(model).__name__} takes proportions. Read the data again with support='unit'.")
        return accepted(model, data)
    covariates = dict.fromkeys([*model.covariates, *listed("covariates", options.pop("covariates", None) or ())])
    keeps = model.takes_bounds and "boundary" not in options and not isinstance(data, Rates)
    defaults: dict[str, Any] = {"support": model.support} | ({"boundary": "keep"} if keeps else {})
    rates = accepted(model, read(data, **defaults | options, covariates=tuple(covariates)))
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


def accepted(model: "Model", rates: Rates) -> Rates:
    """`rates`, unless they reach a bound that the model cannot take."""
    if model.support == "unit" and not model.takes_bounds and not model.counts(rates):
        remedy = "Use HierarchicalBeta or BetaRegression with OrderedBeta() or BetaBinomial(), or read bare rates with "
        refuse_bounds(rates, {0, 1}, f"this {type(model).__name__}", remedy + "boundary='missing' or 'nudge'")
    return rates
