"""From a study's model, named scenarios and grid to the list of scenarios that it runs."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbeta import verbs
from jaxbeta.components.spec import Spec
from jaxbeta.errors import InputError, count, require_known
from jaxbeta.inference.model import Model
from jaxbeta.inference.settings import Settings
from jaxbeta.results.inputs import rates_for, require_model
from jaxbeta.results.tables import model_from_table, model_to_table
from jaxbeta.studies.pairing import Sources

FITTED = "fitted"
"""The `source` with which each scenario's data come from the very model that it fits."""

_TABLES = ("model", "source", "simulate", "fit")
_MOST_SCENARIOS = 10_000
_LONGEST_LABEL = 40

Change = tuple[tuple[str, ...], Any]
"""A place in the nested tables, and what to put there."""


class Scenario(NamedTuple):
    """`source` makes the data with the keywords `simulate`, and `model` is fitted with the keywords `fit`."""

    name: str
    model: Model
    source: Model
    simulate: dict[str, Any]
    fit: dict[str, Any]


def expand(base: Mapping[str, Any], scenarios: Any, grid: Any, seed: int) -> tuple[Scenario, ...]:
    """Each named scenario at each point of the grid. `base` has those of the four tables that were given."""
    named = {
        str(name): list(_changes(_table(f"Scenario {name!r}", own)))
        for name, own in _table("scenarios", scenarios).items()
    }
    axes = _axes(_table("grid", grid))
    if max(len(named), 1) * math.prod(map(len, axes)) > _MOST_SCENARIOS:
        raise InputError(f"A study can have {_MOST_SCENARIOS:,} scenarios at most. Make the grid smaller.")
    common = [(("model",), base["model"]), *_changes({k: v for k, v in base.items() if k != "model" and v is not None})]
    sources = Sources(_table("simulate", base.get("simulate")))
    _inherited(base["model"], sources)
    found = {}
    for choices in itertools.product((named or {"": []}).items(), *(axis.items() for axis in axes)):
        name = ", ".join(label for label, _ in choices if label) or "base"
        if name in found:
            raise InputError(f"Two scenarios are named {name!r}. Rename one.")
        try:
            changes = [*common, *(change for _, own in choices for change in own)]
            found[name] = _scenario(name, changes, seed, sources)
        except InputError as error:
            raise InputError(f"In scenario {name!r}: {error}" if named or axes else str(error)) from error
    return tuple(found.values())


def _table(name: str, given: Any) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a table of names and values, not {given!r}.")
    return given or {}


def _changes(table: Mapping[Any, Any], place: tuple[str, ...] = ()) -> Iterator[Change]:
    """Nested tables change what they name and leave the rest. A dotted key, or a table with a kind, replaces whole."""
    for key, value in table.items():
        path = (*place, *str(key).split("."))
        if isinstance(value, Mapping) and value and not isinstance(value.get("kind"), str) and "." not in str(key):
            yield from _changes(value, path)
        else:
            yield path, value


def _axes(grid: Mapping[Any, Any]) -> list[dict[str, list[Change]]]:
    """For each key of the grid, its changes by their labels."""
    entries, axes = list(_changes(grid)), []
    endings = [path[-1] for path, _ in entries]
    for path, values in entries:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        if isinstance(values, str) or not isinstance(values, Sequence) or not values:
            raise InputError(f"{'.'.join(path)} in the grid must be a list of one or more values, not {values!r}.")
        key = path[-1] if endings.count(path[-1]) == 1 else ".".join(path)
        labels = [_label(value) for value in values]
        if len(set(labels)) < len(labels) or max(map(len, labels)) > _LONGEST_LABEL:
            labels = [f"#{number + 1}" for number in range(len(values))]
        axes.append({f"{key}={label}": [(path, value)] for label, value in zip(labels, values, strict=True)})
    return axes


def _label(value: Any) -> str:
    if isinstance(value, Spec):
        return value.kind
    if isinstance(value, Mapping):
        return str(value.get("kind") or "+".join(map(str, value)))
    if isinstance(value, list | tuple):
        return f"[{' '.join(map(_label, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _changed(held: Any, path: tuple[str, ...], value: Any) -> Any:
    if not path:
        return value
    table = model_to_table(held) if isinstance(held, Model) else {} if held is None else held
    if not isinstance(table, Mapping):
        raise InputError(f"Cannot set {path[0]} inside {held!r}, which is not a table. Write it as one, or replace it.")
    return {**table, path[0]: _changed(table.get(path[0]), path[1:], value)}


def _scenario(name: str, changes: Sequence[Change], seed: int, sources: Sources) -> Scenario:
    tables: dict[str, Any] = {}
    for path, value in changes:
        require_known("table", path[:1], _TABLES)
        if path[0] == "source" and len(path) > 1 and _is_fitted(tables.get("source", FITTED)):
            tables["source"] = tables["model"] if "source" in tables else _inherited(tables["model"], sources)
        tables = _changed(tables, path, value)
    model = _model(tables["model"], "model")
    source = tables["source"] if "source" in tables else sources.of(model)
    source = model if _is_fitted(source) else _model(source, "source")

    simulate = {"seed": seed, **_table("simulate", tables.get("simulate"))}
    require_known("key in simulate", simulate, list(inspect.signature(verbs.simulate).parameters)[1:])
    count("seed", simulate["seed"], 0)
    if simulate.get("like") is not None:
        simulate["like"] = rates_for(source, simulate["like"])

    # The study shows its own progress, and its batches are its checkpoints.
    fit = {"seed": seed, **_table("fit", tables.get("fit")), "checkpoint": None, "progress": False}
    Settings.of(fit)
    return Scenario(name, model, source, simulate, fit)


def _is_fitted(source: Any) -> bool:
    return isinstance(source, str) and source == FITTED


def _inherited(given: Any, sources: Sources) -> Any:
    """The default source of a model or its table. A table that later changes must complete stands for itself."""
    with contextlib.suppress(InputError):
        model = _model(given, "model")
        return given if sources.of(model) == model else sources.of(model)
    return given


def _model(given: Any, place: str) -> Model:
    model = model_from_table(given, place) if isinstance(given, Mapping) else given
    require_model(model)
    return model
