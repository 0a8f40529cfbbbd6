"""Models, components and priors as plain tables: the form that configs and saved fits share.

A table whose keys are kinds builds those, summed if they are components; a list of tables repeats a kind. A kind's
value is its table of keywords, or else its first field, as in `half_normal = 0.1`.
"""

import dataclasses
import functools
import inspect
import itertools
import operator
from collections.abc import Mapping
from typing import Any

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.observations import Observation
from jaxbeta.components.spec import Spec
from jaxbeta.errors import InputError, require_known, unknown
from jaxbeta.inference.model import Model


def model_to_table(model: Model) -> dict[str, Any]:
    """The `[model]` table that rebuilds `model`."""
    return {"kind": model.kind, **_keywords(model)}


def model_from_table(table: Any, path: str = "model") -> Model:
    """The model that a `[model]` table describes. `path` says where the table is, for messages."""
    kinds = {kind: cls for kind, cls in _buildable().items() if issubclass(cls, Model)}
    if not isinstance(table, Mapping) or "kind" not in table:
        raise InputError(f"[{path}] needs a kind. Choose from: {', '.join(kinds)}.")
    require_known(f"kind in [{path}]", [table["kind"]], kinds)
    return _construct(kinds[table["kind"]], {key: value for key, value in table.items() if key != "kind"}, path)


def _buildable() -> dict[str, Any]:
    """The kinds, less the bases that only group others."""
    return {
        kind: cls
        for kind, cls in Spec.kinds.items()
        if not inspect.isabstract(cls) and (_fields(cls) or not cls.__subclasses__() or issubclass(cls, Observation))
    }


def _parts() -> dict[str, Any]:
    return {kind: cls for kind, cls in _buildable().items() if not issubclass(cls, Model)}


def _fields(cls: Any) -> dict[str, dataclasses.Field[Any]]:
    """The constructor's fields, the positional ones first."""
    return {f.name: f for f in sorted(dataclasses.fields(cls), key=lambda f: f.kw_only is True) if f.init}


def _keywords(spec: Spec) -> dict[str, Any]:
    """Every field, so that a later change of a default cannot change a saved model. TOML has no None to write."""
    values = {name: (getattr(spec, name), field.default) for name, field in _fields(spec).items()}
    return {
        name: _plain(value) for name, (value, default) in values.items() if value is not None or default is not None
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Sum):
        runs = [(kind, list(map(_keywords, run))) for kind, run in itertools.groupby(value.terms, lambda t: t.kind)]
        if len(dict(runs)) == len(runs) and len(value.terms) > 1:  # Otherwise a table of kinds would lose the order.
            return {kind: tables if len(tables) > 1 else tables[0] for kind, tables in runs}
    if isinstance(value, Spec):
        return {value.kind: _keywords(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _value(given: Any, path: str) -> Any:
    if isinstance(given, list | tuple):
        return tuple(_value(item, path) for item in given)
    if not isinstance(given, Mapping):
        return given
    kinds, specs = _parts(), []
    own = path.rpartition(".")[2].removesuffix("s")
    if (
        own in ("monitor", "intervention") and own not in given
    ):  # Only one kind can stand here, so it need not be named.
        return _construct(kinds[own], given, path)
    if path.endswith(".observation"):
        kinds = {kind: cls for kind, cls in kinds.items() if issubclass(cls, Observation)}
        for kind in given.keys() - kinds.keys():
            remedy = "If it is a subclass of Observation of your own, define or import that class first, in Python."
            raise InputError(f"{unknown(f'observation in [{path}]', kind, kinds)} {remedy}")
    require_known(f"key in [{path}]", given, kinds)
    for kind, value in given.items():
        repeated = isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value)
        specs += [_spec(kinds[kind], item, f"{path}.{kind}") for item in (value if repeated else [value])]
    if not specs:
        raise InputError(f"[{path}] is empty. Name a component or a prior in it, or leave it out for the default.")
    if len(specs) > 1 and not all(isinstance(spec, Component) for spec in specs):
        raise InputError(
            f"[{path}] has {' and '.join(spec.kind for spec in specs)}, but only components add up. Keep one."
        )
    return functools.reduce(operator.add, specs)


def _spec(cls: Any, given: Any, path: str) -> Any:
    fields = _fields(cls)
    if given is True:
        given = {}
    if isinstance(given, Mapping):
        first = next(iter(fields.values()), None)
        holds_spec = first is not None and any(c.__name__ in str(first.type) for c in Spec.kinds.values())
        if not holds_spec or not given or given.keys() & fields.keys():
            return _construct(cls, given, path)
        require_known(f"key in [{path}]", given, [*fields, *_parts()])
    if not fields or given is False:
        raise InputError(f"[{path}] must be a table, such as {{}}, not {given!r}. To do without it, leave it out.")
    return _construct(cls, {next(iter(fields)): given}, path, named=False)


def _construct(cls: Any, keywords: Mapping[str, Any], path: str, named: bool = True) -> Any:
    fields = _fields(cls)
    require_known(f"key in [{path}]", keywords, fields)
    for name, field in fields.items():
        if name not in keywords and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"[{path}] needs a value for {name}.")
    values = {key: _value(value, f"{path}.{key}" if named else path) for key, value in keywords.items()}
    try:
        return cls(**values)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"In [{path}]: {error}") from error
