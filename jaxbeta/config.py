"""TOML configs. Their keys are the Python keywords, and their paths are relative to the file."""

import dataclasses
import inspect
import tomllib
from pathlib import Path
from typing import Any

import jaxbeta.models  # Registers every kind.
from jaxbeta.data.options import trials_source
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, unknown
from jaxbeta.files import is_file
from jaxbeta.inference.model import Model
from jaxbeta.results.fit import Fit
from jaxbeta.results.inputs import rates_for
from jaxbeta.results.tables import model_from_table

_TABLES = ("data", "model", "fit", "forecast", "simulate", "backtest", "study")
_PATHS = (("data", "path"), ("fit", "checkpoint"), ("forecast", "covariates"))
_FIRST_KEYS = {"data": ["path"], "forecast": ["horizon"]}
_SUPPLIED = {"simulate": {"like"}, "study": {"simulate", "fit", "out", "shard", "scheduler", "progress"}}
"""Keywords that are no keys, because another table or a flag supplies them."""

_LARGEST_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Config:
    """The model, its table as it was written if there is one, and each other table as keywords."""

    model: Model
    written_model: dict[str, Any] | None
    data: dict[str, Any]
    fit: dict[str, Any]
    forecast: dict[str, Any]
    simulate: dict[str, Any]
    backtest: dict[str, Any]
    study: dict[str, Any]
    path: Path | None = None

    def rates(self, path: Path | None = None, **flags: Any) -> Rates:
        """The data, read for the model. A `path` and reading `flags` override the `[data]` table."""
        options = self.data | flags
        source = options.pop("path", None)
        if path is None and source is None:
            raise InputError("There are no data. Give a file on the command line, or as path under [data] in a config.")
        return rates_for(self.model, path or source, **options)

    def simulation(self, **flags: Any) -> dict[str, Any]:
        """The keywords of `simulate`. If none sets the grid, it is that of the config's data."""
        options = self.simulate | flags
        if "path" in self.data and not options.keys() & {"length", "series", "start", "frequency"}:
            options["like"] = self.rates()
        return options

    def inputs(self, path: Path | None = None, **flags: Any) -> list[Path]:
        """The files that a command reads. A `path` and reading `flags` override the `[data]` table."""
        trials = (trials_source((self.data | flags).get("trials")), self.forecast.get("trials"))
        files = (self.path, path or self.data.get("path"), *map(self.forecast.get, ("covariates", "total")), *trials)
        return [file for file in files if isinstance(file, Path)]


def load_config(path: str | Path | None) -> Config:
    """The config in a TOML file; with no `path`, the defaults."""
    if path is None:
        return _config({}, Path())
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
        if len(content) > _LARGEST_BYTES:
            raise InputError("It is far too large for a config.")
        config = _config(tomllib.loads(content.decode("utf-8-sig")), Path(path).parent)
        return dataclasses.replace(config, path=Path(path))
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _config(document: dict[str, Any], folder: Path) -> Config:
    for name, content in document.items():
        if name not in _TABLES:
            homes = [home for home in _TABLES if home != "model" and name in _keys(home)]
            raise InputError(f"Put {name} under [{homes[0]}].") if homes else unknown("table", name, _TABLES)
        if not isinstance(content, dict):
            raise InputError(f"{name} must be a table: write [{name}] on a line above its keys.")
        if name != "model":
            for key in (key for key in content if key not in _keys(name)):
                homes = [f"[{home}]" for home in _TABLES if home != "model" and key in _keys(home)]
                error = unknown(f"key in [{name}]", key, _keys(name))
                raise InputError(f"[{name}] has no key {key!r}. Put it under {' or '.join(homes)}.") if homes else error
    tables = {name: document.get(name, {}) for name in _TABLES if name != "model"}
    for name, key in _PATHS:
        if key in tables[name]:
            if not isinstance(tables[name][key], str):
                raise InputError(f"{key} under [{name}] must be a path in quotes, not {tables[name][key]!r}.")
            tables[name][key] = folder / Path(tables[name][key]).expanduser()
    for table in (tables["data"], tables["forecast"]):
        if isinstance(table.get("trials"), str):  # Text that is no file's name is a column's.
            file = Path(table["trials"]).expanduser()
            if is_file(folder / file) or is_file(file):
                table["trials"] = folder / file
    if isinstance(total := tables["forecast"].get("total"), str) and total != "equal":
        tables["forecast"]["total"] = folder / Path(total).expanduser()
    written = document.get("model")
    return Config(jaxbeta.HierarchicalBeta() if written is None else model_from_table(written), written, **tables)


def _keys(table: str) -> list[str]:
    """The keywords of the table's verb, which is imported only if a config has that table."""
    verb = Fit.forecast if table == "forecast" else getattr(jaxbeta, "read" if table == "data" else table)
    keywords = [name for name, p in inspect.signature(verb).parameters.items() if p.kind is p.KEYWORD_ONLY]
    return _FIRST_KEYS.get(table, []) + [name for name in keywords if name not in _SUPPLIED.get(table, ())]
