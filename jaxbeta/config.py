"""TOML configs. Their keys are the Python keywords, and their paths are relative to the file."""

import dataclasses
import inspect
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jaxbeta
from jaxbeta.data.rates import Rates
from jaxbeta.data.reader import read
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.model import Model
from jaxbeta.inference.settings import Settings
from jaxbeta.results.fit import Fit
from jaxbeta.results.inputs import rates_for
from jaxbeta.results.tables import model_from_table
from jaxbeta.verbs import simulate

_PATHS = (("data", "path"), ("fit", "checkpoint"), ("forecast", "covariates"))
_LARGEST_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Config:
    """The model, and each other table as keywords. The commands that use `backtest` and `study` check those.

    `table` is the whole file as written, and `folder` is where it lies.
    """

    model: Model
    data: dict[str, Any]
    fit: dict[str, Any]
    forecast: dict[str, Any]
    simulate: dict[str, Any]
    backtest: dict[str, Any]
    study: dict[str, Any]
    table: dict[str, Any]
    folder: Path

    def rates(self, path: Path | None = None, **flags: Any) -> Rates:
        """The data, read for the model. A `path` and reading `flags` override the `[data]` table."""
        options = self.data | flags
        source = options.pop("path", None)
        if path is None and source is None:
            raise InputError("There are no data. Give a file on the command line, or as path under [data] in a config.")
        return rates_for(self.model, path or source, **options)


def load_config(path: str | Path | None) -> Config:
    """The config in a TOML file; with no `path`, the defaults."""
    if path is None:
        return config_from_table({}, Path())
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
        if len(content) > _LARGEST_BYTES:
            raise InputError("It is far too large for a config.")
        return config_from_table(tomllib.loads(content.decode("utf-8-sig")), Path(path).parent)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def config_from_table(table: dict[str, Any], folder: Path) -> Config:
    """The config with these tables, whose paths are relative to `folder`."""
    keys: dict[str, list[str] | None] = {
        "data": ["path", *_keywords(read)],
        "model": None,
        "fit": Settings.keywords(),
        "forecast": ["horizon", *_keywords(Fit.forecast)],
        "simulate": [name for name in _keywords(simulate) if name != "like"],
        "backtest": None,
        "study": None,
    }
    for name, content in table.items():
        if name not in keys:
            homes = [home for home, known in keys.items() if name in (known or ())]
            raise InputError(f"Put {name} under [{homes[0]}].") if homes else unknown("table", name, keys)
        if not isinstance(content, dict):
            raise InputError(f"{name} must be a table: write [{name}] on a line above its keys.")
        require_keys(name, content, keys[name] or content)
    tables = {name: dict(table.get(name, {})) for name in keys if name != "model"}
    for name, key in _PATHS:
        if key in tables[name]:
            if not isinstance(tables[name][key], str):
                raise InputError(f"{key} under [{name}] must be a path in quotes, not {tables[name][key]!r}.")
            tables[name][key] = folder / Path(tables[name][key]).expanduser()
    model = model_from_table(table["model"]) if "model" in table else jaxbeta.HierarchicalBeta()
    return Config(model=model, table=table, folder=folder, **tables)


def require_keys(name: str, content: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a key of the table `name` that is not `known`."""
    for key in content:
        if key not in known:
            raise unknown(f"key in [{name}]", key, known)


def _keywords(function: Callable[..., Any]) -> list[str]:
    return [name for name, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY]
