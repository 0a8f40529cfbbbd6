"""The one way from a further table to the grid of a first: its times, its series, and how it was read."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxbeta.errors import InputError, note, quoted, unknown
from jaxbeta.tables import selection, sources
from jaxbeta.tables.options import Reading
from jaxbeta.tables.panel import Panel, gather
from jaxbeta.tables.text import find, matching


def covariates(data: Any, first: Mapping[str, Any], names: Sequence[str], times: pd.Index) -> pd.DataFrame:
    """The columns of `data` that were covariates of the `first` table, for its series `names` at `times`."""
    stems = dict.fromkeys(name.partition(":")[0] for name in first["numeric"])
    known = list(dict.fromkeys([*first["numeric"], *stems, *(f"{stem}:{name}" for stem in stems for name in names)]))
    with _reading(data, "covariates", first, columns=names, covariates=known) as reading:
        table = sources.load(data, reading)
        if not (given := matching(table.cells, known)):
            raise unknown("covariate", table.cells.columns[-1], first["numeric"])
        reading.value, reading.covariates = given[0], tuple(find("covariate", name, known) for name in given)
        panel = gather(table, reading)
        chosen = selection.named(names, panel.names, panel.labels) if reading.habits["keys"] else [0]
        return _at(times, selection.covariates(panel, chosen, reading), reading)


def numbers(data: Any, what: str, first: Mapping[str, Any], names: Sequence[str], times: pd.Index) -> pd.DataFrame:
    """The numbers in `data`, which a message calls the future `what`, for the series `names` at `times`."""
    with _reading(data, what, first, columns=names, value=first.get(what)) as reading:
        panel, own = gather(sources.load(data, reading), reading), [f"{first.get(what)}:{name}" for name in names]
        panel = panel.part(series_for(panel, own if matching(panel.names, own) else names))
        return _at(times, pd.DataFrame(selection.numbers_of(panel, reading), panel.index), reading)


@contextlib.contextmanager
def _reading(data: Any, what: str, first: Mapping[str, Any], **options: Any) -> Iterator[Reading]:
    is_file = sources.is_path(data)
    reading = Reading.like(first, frequency=first["frequency"], **options)
    try:
        yield reading
    except InputError as error:
        remedy = " This table takes no options of its own, so write it as the data were." * ("--" in str(error))
        raise InputError(f"{f'{data}, t' if is_file else 'T'}he future {what}: {error}{remedy}") from error
    for text in reading.notes if is_file else ():
        note(text)


def _at(times: pd.Index, table: Any, reading: Reading) -> pd.DataFrame:
    """The rows of `table` at `times`: by date or by step if it has those, and otherwise in order."""
    if reading.habits.get("time", "none") != "none" and table.index.dtype.kind == times.dtype.kind in "Mi":
        return table.reindex(times)
    return table.reset_index(drop=True).reindex(range(len(times)))


def series_for(panel: Panel, names: Sequence[str]) -> list[int]:
    """The series of `panel` for each of `names`: by name, one for all, or in order if either has only numbers."""
    numbered = any(all(name.startswith("series_") for name in either) for either in (panel.names, names))
    if len(panel.names) == 1 and (numbered or not matching(panel.names, names)):
        return [0] * len(names)
    if numbered and len(panel.names) == len(names) > len(matching(names, panel.names)):
        return list(range(len(names)))
    for name in (name for name in names if not matching(panel.names, [name])):
        raise InputError(f"There is no series {name!r}, only {quoted(panel.names)}. Give each of the series a column.")
    return [selection.named([name], panel.names)[0] for name in names]
