"""`fit.nc`: netCDF in ArviZ's group layout. It holds arrays and JSON, so loading never runs code."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.allowance import Allowance
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.identity import release
from jaxbeta.inference.model import Groups, Model
from jaxbeta.inference.sampling.outcome import ends, grid
from jaxbeta.inference.settings import Settings
from jaxbeta.results import netcdf
from jaxbeta.results.tables import model_from_table, model_to_table
from jaxbeta.results.vetting import require_self_contained

FORMAT_VERSION = 3
"""Each earlier format is a part of this one, and needs no conversion. The manual's page on formats tells them apart."""

_GRIDS = ("exact_logits", "trials")
_ARRAYS = ("values", "index", "names", "covariates", *_GRIDS)
_DATES = xr.coders.CFDatetimeCoder(time_unit="us")  # Nanoseconds would end in 2262.
_LARGE_BYTES = 2**21
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(path: str | Path, model: Model, rates: Rates, settings: Settings, groups: Groups) -> None:
    """Save the parts of a fit."""
    described = {f.name: getattr(rates, f.name) for f in dataclasses.fields(rates) if f.name not in _ARRAYS}
    versions = {"jaxbeta": release()} | {name: version(name) for name in ("jax", "numpy", "xarray")}
    root = {
        "inference_library": "jaxbeta",
        "inference_library_version": versions["jaxbeta"],
        "format_version": FORMAT_VERSION,
        "seed": settings.seed,
        "model": json.dumps(model_to_table(model)),
        "data": json.dumps(described | {"index_name": rates.index.name}, default=lambda value: value.tolist()),
        "settings": json.dumps(dataclasses.asdict(settings) | {"checkpoint": None, "progress": None}),
        "versions": json.dumps(versions),
    }
    groups = groups | _data_groups(rates)
    rounded = []
    if "log_likelihood" in groups:
        groups["log_likelihood"] = _packed(groups["log_likelihood"])
        # If the run did not record it, it is only a copy of what the draws give.
        if groups["log_likelihood"].nbytes > _LARGE_BYTES and "log_likelihood" not in (ends(groups).stored or ()):
            rounded.append("log_likelihood")
    netcdf.write(path, root, groups, rounded)


def read(path: str | Path, memory: float | None = None) -> tuple[Model, Rates, Settings, Groups]:
    """The parts of a saved fit, in memory. They may take `memory` gigabytes; by default what suits the file's size."""
    with _opened(path, memory) as (root, allowance):
        with xr.open_datatree(path, engine="h5netcdf", decode_times=_DATES) as tree:
            groups = {name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()}
        rates = _rates(json.loads(root["data"]), groups.pop("observed_data"), groups.pop("constant_data", None))
        if "log_likelihood" in groups:
            groups["log_likelihood"] = _unpacked(groups["log_likelihood"], rates, allowance)
        stored = json.loads(root["settings"])
        # Release 0.2.0 had a second form of the default sampler.
        settings = Settings(**stored | ({"sampler": None} if stored.get("sampler") == "parallel" else {}))
        return _model(root, path), rates, settings, {"posterior": groups["posterior"], **groups}


def _model(root: dict[Any, Any], path: str | Path) -> Model:
    table = json.loads(root["model"])
    if isinstance(table, dict) and table.get("kind") == "dynamic_beta":
        table.setdefault("updating", "beta_prior")  # The only one, and so not stored, up to release 0.2.0.
    return model_from_table(table, f"model of {path}")


@contextlib.contextmanager
def _opened(path: str | Path, memory: float | None) -> Iterator[tuple[dict[Any, Any], Allowance]]:
    """The root attributes of a fit's file, and the memory left for it. Any error in the block is put down to damage."""
    try:
        with Path(path).open("rb") as file:
            signature = file.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the fit.nc that a fit saved.") from error
    foreign = InputError(f"{path} is not a fit saved by jaxbeta. Give a file from `fit.save` or `jaxbeta fit`.")
    if signature != _SIGNATURE:
        raise foreign
    allowance = Allowance(Path(path), memory, "If you trust it, raise memory.")
    try:
        require_self_contained(Path(path), allowance)
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort", decode_cf=False) as top:
            root = dict(top.attrs)
        if root.get("inference_library") != "jaxbeta" or "format_version" not in root:
            raise foreign
        if root["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {root['format_version']}, from jaxbeta {root.get('inference_library_version')}; "
                f"this version reads formats up to {FORMAT_VERSION}. Upgrade jaxbeta."
            )
        yield root, allowance
    except InputError:
        raise
    except (OSError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again, or fit again.") from error


def _data_groups(rates: Rates) -> Groups:
    grids = {name: getattr(rates, name) for name in _GRIDS}
    constants: dict[str, Any] = {name: (("time", "series"), a) for name, a in grids.items() if a is not None}
    if rates.covariates is not None:
        constants["covariate_time"] = rates.covariates.index.rename("covariate_time")
        for number, (name, column) in enumerate(rates.covariates.items()):
            constants[f"covariate_{number}"] = _stored_column(name, column)
    groups = {"observed_data": xr.Dataset({"y": (("time", "series"), rates.values)}, grid(rates))}
    return groups | ({"constant_data": xr.Dataset(constants, grid(rates))} if constants else {})


def _stored_column(name: str, column: pd.Series) -> xr.Variable:
    """Numbers as they are, and text as codes with their levels."""
    if column.dtype.kind in "biuf":
        return xr.Variable("covariate_time", column.to_numpy(float if column.hasnans else None), {"column": name})
    coded = pd.Categorical(column)
    attrs = {"column": name, "levels": json.dumps(coded.categories.tolist(), default=str), "kind": column.dtype.name}
    return xr.Variable("covariate_time", coded.codes, attrs)


def _restored_column(stored: xr.DataArray) -> tuple[str, Any]:
    if "levels" not in stored.attrs:
        return stored.attrs["column"], stored.to_numpy()
    coded = pd.Categorical.from_codes(stored.to_numpy(), json.loads(stored.attrs["levels"]))
    return stored.attrs["column"], coded if stored.attrs["kind"] == "category" else np.asarray(coded)


def _rates(described: dict[str, Any], observed: xr.Dataset, constants: xr.Dataset | None) -> Rates:
    name = described.pop("index_name")
    fields: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value for key, value in described.items()
    }
    if constants is not None:
        fields |= {key: constants[key].to_numpy() for key in _GRIDS if key in constants}
    if constants is not None and "covariate_time" in constants:
        columns = dict(_restored_column(stored) for stored in constants.values() if "covariate_time" in stored.dims)
        fields["covariates"] = pd.DataFrame(columns, constants.indexes["covariate_time"].rename(name))
    names = tuple(map(str, observed["series"].to_numpy()))
    return Rates(observed["y"].to_numpy(), observed.indexes["time"].rename(name), names, **fields)


def _packed(group: xr.Dataset) -> xr.Dataset:
    """The scored observations alone, if some are not: ArviZ's LOO takes neither NaN nor a constant."""
    if set(group.data_vars) != {"y"} or group["y"].dims != ("chain", "draw", "time", "series"):
        return group
    values = group["y"].to_numpy()
    scored = ~np.isnan(values).all(axis=(0, 1))
    if scored.all():
        return group
    times, series = np.nonzero(scored)
    coords = {
        "chain": group["chain"],
        "draw": group["draw"],
        "observation": np.flatnonzero(scored),
        "observation_time": ("observation", group["time"].to_numpy()[times]),
        "observation_series": ("observation", group["series"].to_numpy()[series]),
    }
    return xr.Dataset({"y": (("chain", "draw", "observation"), values[:, :, scored])}, coords)


def _unpacked(group: xr.Dataset, rates: Rates, allowance: Allowance) -> xr.Dataset:
    if "observation" not in group.dims:
        return group
    packed = group["y"].to_numpy()
    allowance.spend(math.prod(packed.shape[:2]) * rates.values.size * packed.itemsize - packed.nbytes)
    values = np.full((*packed.shape[:2], *rates.values.shape), np.nan, packed.dtype)
    values.reshape(*packed.shape[:2], -1)[:, :, group["observation"].to_numpy()] = packed
    coords: dict[str, pd.Index] = {"chain": group.indexes["chain"], "draw": group.indexes["draw"], **grid(rates)}
    return xr.Dataset({"y": (list(coords), values)}, coords)
