"""Future values of a panel's covariates and trials, when they come apart from its data."""

import dataclasses
import os
from typing import Any

import pandas as pd

from jaxbeta.data.options import Reading, trials_source
from jaxbeta.data.parsing import selection, sources, times
from jaxbeta.data.parsing.numbers import Numbers
from jaxbeta.data.parsing.text import find, matching, texts
from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError, note, unknown


def future_covariates(given: Any, rates: Rates) -> pd.DataFrame | None:
    """The table that `rates.extend` takes, from a DataFrame, a mapping of columns or a file."""
    if given is None:
        return None
    try:
        return _read(given, rates) if isinstance(given, str | os.PathLike) else pd.DataFrame(given)
    except InputError as error:
        remedy = " This file takes no options, so write it plainly instead." * ("--" in str(error))
        raise InputError(f"{given}, the future covariates: {error}{remedy}") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read the future covariates: {error}. Give a table with a column each.") from error


def future_trials(given: Any, rates: Rates) -> Any:
    """The trials that `rates.extend` takes, from those or from a file with a column a series."""
    if sources.is_path(given) and sources.is_path(given := trials_source(given)):
        return read(given, support="real", frequency=rates.frequency).to_frame()
    return given


def _read(path: str | os.PathLike[str], rates: Rates) -> pd.DataFrame:
    known = pd.DataFrame() if rates.covariates is None else rates.covariates
    reading = Reading(covariates=tuple(known), support="real")
    table = sources.load(path, reading)
    names = {column: find("covariate", column, known) for column in matching(table.cells, known)}
    if not names:
        raise unknown("covariate", table.cells.columns[-1], known)
    if len(names) == len(table.cells.columns) or rates.frequency is None:
        reading.time = "none"
    numeric = [column for column, name in names.items() if pd.api.types.is_numeric_dtype(known[name])]
    records = times.attach(dataclasses.replace(table, from_file=bool(numeric)), reading)  # Text looks like a footer.
    cells = records.table.cells
    numbers, future = Numbers(cells[numeric], reading), pd.DataFrame(index=records.times)
    for column, name in names.items():
        written = cells[column].to_numpy()
        future[name] = (
            selection.covariate_values(name, written, numbers, records.times)
            if column in numeric
            else [text or None for text in texts(written)]
        )
    for text in reading.notes:
        note(text)
    return future
