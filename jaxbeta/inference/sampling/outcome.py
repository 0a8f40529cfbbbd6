"""From a finished run to the groups of a fit, and back to where its chains stopped."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.files import release
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling.plan import Plan
from jaxbeta.inference.sampling.run import Ends, Run
from jaxbeta.inference.settings import Settings

CHAIN_STATE = "chain_state"
"""The group that holds where each chain stopped. Its leaves have no names, so only their own release can read them."""


def grid(rates: Rates) -> dict[str, Any]:
    """The coordinates of the observations."""
    return {"time": rates.index.rename("time"), "series": pd.Index(rates.names, name="series")}


def groups(
    posterior: xr.Dataset, rates: Rates, run: Run, number: int, storage: Plan, warmup: int, settings: Settings
) -> Groups:
    """The groups of job `number`, whose labelled draws are `posterior`."""
    job, notes = run.jobs[number], list(storage.notes)
    if job.thin > (settings.thin or 1):
        notes.append(f"Kept one sweep in {job.thin}, since the chains needed more sweeps than a run stores.")
    coords = xr.Coordinates({"chain": np.arange(settings.chains), "draw": np.arange(job.stored)})
    posterior = posterior.assign_coords(coords).assign_attrs(
        sampling_seconds=job.seconds,
        warmup=warmup,
        thin=job.thin,
        target_r_hat=settings.target_r_hat,
        target_ess=settings.target_ess,
        notes="\n".join(filter(None, [posterior.attrs.get("notes"), *notes])),
    )
    found = {"posterior": posterior.drop_vars("log_likelihood", errors="ignore")}
    if "log_likelihood" in posterior:
        found["log_likelihood"] = _log_likelihood(posterior["log_likelihood"], rates)

    by_problem = {name: values.reshape(-1, settings.chains, job.stored) for name, values in job.statistics.items()}
    means = {
        name: values.any(axis=0) if name == "diverging" else values.mean(axis=0) for name, values in by_problem.items()
    }
    found["sample_stats"] = xr.Dataset({name: (("chain", "draw"), values) for name, values in means.items()}, coords)

    leaves = [leaf[number * run.width : (number + 1) * run.width].flatten() for leaf in run.leaves]
    found[CHAIN_STATE] = xr.Dataset(
        {f"leaf_{k}": (f"size_{leaf.size}", leaf) for k, leaf in enumerate(leaves)},
        attrs={"sweeps": job.sweeps, "stored": "\n".join(storage.names), "release": release()},
    )
    return found


def ends(groups: Groups) -> Ends:
    """Where the chains of a fit stopped, if this release of jaxbeta can go on from there."""
    state = groups.get(CHAIN_STATE, xr.Dataset())
    if (theirs := state.attrs.get("release")) != release():
        origin = f"jaxbeta {theirs}" if theirs else "another release of jaxbeta"
        raise InputError(
            f"These chains come from {origin}, which alone can continue them; this is {release()}. Install that "
            "release, or fit again with more draws. Everything else works on this fit as it is."
        )
    leaves = [state[f"leaf_{number}"].to_numpy() for number in range(len(state.data_vars))]
    return Ends(leaves, int(state.attrs["sweeps"]), tuple(state.attrs["stored"].split("\n")))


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


def joined(earlier: Groups, later: Groups) -> Groups:
    """The groups of a run and of its continuation, as one. What was computed from the earlier draws alone goes."""
    found = {name: group for name, group in earlier.items() if "draw" not in group.dims} | later
    for name, group in later.items():
        if "draw" in group.dims:
            parts = [earlier[name], group.assign_coords(draw=group["draw"] + earlier[name].sizes["draw"])]
            found[name] = xr.concat(
                parts, "draw", data_vars="minimal", coords="minimal", compat="override", join="exact"
            )
    seconds = sum(part["posterior"].attrs["sampling_seconds"] for part in (earlier, later))
    return found | {"posterior": found["posterior"].assign_attrs(earlier["posterior"].attrs, sampling_seconds=seconds)}
