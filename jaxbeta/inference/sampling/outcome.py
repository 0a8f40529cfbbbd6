"""From a finished run to the groups of a fit, and back to where its chains stopped."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.data.rates import Rates
from jaxbeta.errors import note
from jaxbeta.identity import release
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling.plan import Plan
from jaxbeta.inference.sampling.run import Draws, Ends, Run
from jaxbeta.inference.settings import Settings
from jaxbeta_kernels.sampler import standard_statistics

CHAIN_STATE = "chain_state"
"""The group that holds where each chain stopped."""


def grid(rates: Rates) -> dict[str, Any]:
    """The coordinates of the observations."""
    return {"time": rates.index.rename("time"), "series": pd.Index(rates.names, name="series")}


def groups(
    posterior: xr.Dataset, rates: Rates, run: Run, number: int, storage: Plan, warmup: int, settings: Settings
) -> Groups:
    """The groups of job `number`, whose labelled draws are `posterior`."""
    job, notes = run.jobs[number], [*storage.notes, *run.notes]
    if job.thin > (settings.thin or 1):
        notes.append(f"Kept one sweep in {job.thin}, since the chains needed more sweeps than a run stores.")
    coords = xr.Coordinates({"chain": np.arange(settings.chains), "draw": np.arange(job.stored)})
    posterior = posterior.assign_coords(coords).assign_attrs(
        sampling_seconds=job.seconds,
        warmup=job.warmup or warmup,
        thin=job.thin,
        target_r_hat=settings.target_r_hat,
        target_ess=settings.target_ess,
        notes="\n".join(filter(None, [posterior.attrs.get("notes"), *notes])),
    )
    if settings.superchains:
        posterior.attrs["superchains"] = settings.superchains
    found = {"posterior": posterior.drop_vars("log_likelihood", errors="ignore")}
    if "log_likelihood" in posterior:
        found["log_likelihood"] = _log_likelihood(posterior["log_likelihood"], rates)

    by_problem = {name: values.reshape(-1, settings.chains, job.stored) for name, values in job.statistics.items()}
    means: dict[str, Any] = {
        name: (values > 0).any(axis=0) if name == "diverging" else values.mean(axis=0)
        for name, values in by_problem.items()
    }
    found["sample_stats"] = _statistics(means, coords)

    leaves = {name: leaf[number * run.width : (number + 1) * run.width].flatten() for name, leaf in run.leaves.items()}
    found[CHAIN_STATE] = xr.Dataset(
        {name: (f"size_{leaf.size}", leaf) for name, leaf in leaves.items()},
        attrs={
            "sweeps": job.sweeps,
            "restarts": run.restarts,
            "stored": "\n".join(storage.names),
            "release": release(),
        },
    )
    return found


def noted(groups: Groups, text: str) -> Groups:
    """The groups with one more note."""
    posterior = groups["posterior"]
    return groups | {"posterior": posterior.assign_attrs(notes=f"{posterior.attrs.get('notes', '')}\n{text}".strip())}


def _statistics(values: Draws, coords: xr.Coordinates) -> xr.Dataset:
    """A sampler's own statistics, and then those that ArviZ knows."""
    shape = coords.sizes["chain"], coords.sizes["draw"]
    values = values | {name: np.full(shape, found, float) for name, found in standard_statistics(values).items()}
    return xr.Dataset({name: (("chain", "draw"), array) for name, array in values.items()}, coords)


def ends(groups: Groups) -> Ends:
    """Where the chains of a fit stopped, as far as it says."""
    state = groups.get(CHAIN_STATE, xr.Dataset())
    attrs, leaves = state.attrs, {str(name): leaf.to_numpy() for name, leaf in state.items()}
    stored = tuple(attrs["stored"].split("\n")) if "stored" in attrs else None
    return Ends(leaves, int(attrs.get("sweeps", 0)), int(attrs.get("restarts", 0)), stored, attrs.get("release"))


def _log_likelihood(recorded: xr.DataArray, rates: Rates) -> xr.Dataset:
    """The recorded values, with NaN for what is not scored, which a kernel may have recorded as zero."""
    recorded = recorded.transpose("chain", "draw", "time", "series")
    values = recorded.to_numpy()
    unscored = ~values.any(axis=(0, 1))
    if unscored.shape == rates.values.shape:
        unscored |= np.isnan(rates.values)
    if unscored.any():
        recorded = recorded.copy(data=np.where(unscored, np.nan, values))
    return recorded.to_dataset(name="y")


def joined(earlier: Groups, later: Groups, upgraded: Callable[[Draws], Draws]) -> Groups:
    """The groups of a run and of its continuation, as one. What was computed from the earlier draws alone goes."""
    before, after = earlier["posterior"], later["posterior"]
    restarted = ends(later).restarts > ends(earlier).restarts
    found = {name: group for name, group in earlier.items() if "draw" not in group.dims}
    found |= {name: group for name, group in later.items() if name != "log_likelihood"}
    if "log_likelihood" in earlier and "log_likelihood" in later:
        found["log_likelihood"] = _continued(_draws(earlier["log_likelihood"]), later["log_likelihood"])

    posterior = _continued(upgraded(_draws(before)) if restarted else _draws(before), after)
    notes = [*before.attrs.get("notes", "").splitlines(), *(after.attrs["notes"].splitlines() if restarted else ())]
    if restarted and (lost := [name for name in _draws(before) | _draws(after) if name not in posterior]):
        notes.append(f"Not storing {', '.join(lost)}, which only some of the draws have.")
        note(notes[-1])
    found["posterior"] = posterior.assign_attrs(
        before.attrs,
        sampling_seconds=before.attrs["sampling_seconds"] + after.attrs["sampling_seconds"],
        warmup=after.attrs["warmup"],
        notes="\n".join(dict.fromkeys(notes)),
    )
    # A statistic that one sampler lacks is NaN in its draws.
    statistics = earlier["sample_stats"]
    parts = _statistics(_draws(statistics), statistics.coords), later["sample_stats"]
    blank = {name: np.nan if v.dtype.kind == "f" else False for part in parts for name, v in _draws(part).items()}
    first, second = (
        {name: np.full((part.sizes["chain"], part.sizes["draw"]), fill) for name, fill in blank.items()} | _draws(part)
        for part in parts
    )
    return found | {"sample_stats": _continued(first, _statistics(second, parts[1].coords))}


def _draws(group: xr.Dataset) -> Draws:
    return {str(name): v.transpose("chain", "draw", ...).to_numpy() for name, v in group.items() if "draw" in v.dims}


def _continued(earlier: Draws, later: xr.Dataset) -> xr.Dataset:
    """`later`, with the `earlier` draws in front, less the variables that those lack or have in another shape."""
    variables, length = {}, 0
    for name in later.data_vars:
        variable = later.variables[name]
        if "draw" not in variable.dims:
            variables[name] = variable
        elif name in earlier:
            ordered = variable.transpose("chain", "draw", ...)
            if (old := earlier[str(name)]).shape[2:] == ordered.shape[2:]:
                values = np.concatenate([old, ordered.to_numpy()], axis=1)
                variables[name] = xr.Variable(ordered.dims, values, variable.attrs).transpose(*variable.dims)
                length = values.shape[1]
    coords = later.drop_dims("draw").assign_coords(draw=np.arange(length)).coords
    return xr.Dataset(variables, coords, later.attrs)
