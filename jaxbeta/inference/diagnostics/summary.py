"""The rows of a posterior's summary, their table, and the band of any draws."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxbeta.inference.diagnostics.mixing import accuracy, mixing
from jaxbeta.inference.diagnostics.ranks import Rows

BAND = ("mean", "median", "lower", "upper")


class Summarised(NamedTuple):
    """A label, such as `mu[2002-03-01, recife]`, and the draws for each row of a summary."""

    labels: list[str]
    draws: Rows


def at_three_times(posterior: xr.Dataset) -> xr.Dataset:
    """The posterior at the first, middle and last time."""
    length = posterior.sizes.get("time", 0)
    return posterior.isel(time=sorted({0, length // 2, length - 1}), missing_dims="ignore")


def summarised(posterior: xr.Dataset) -> Summarised:
    """Every element of every variable, at the first, middle and last time. What is NaN in every draw is padding."""
    posterior = at_three_times(posterior)
    ticks = {dim: list(posterior.get_index(dim).astype(str)) for dim in posterior.sizes if dim not in ("chain", "draw")}
    shape = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
    labels, blocks = [], [np.empty((0, *shape))]
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        if not {"chain", "draw"} <= set(variable.dims):
            continue
        variable = variable.transpose(..., "chain", "draw")
        places = itertools.product(*(ticks[dim] for dim in variable.dims[:-2]))
        labels += [f"{name}[{', '.join(place)}]" if place else str(name) for place in places]
        blocks.append(variable.to_numpy().reshape(-1, *shape))
    draws = np.concatenate(blocks)
    real = ~np.isnan(draws).all(axis=(1, 2))
    return Summarised([labels[row] for row in np.flatnonzero(real)], draws if real.all() else draws[real])


def table(rows: Summarised, level: float, superchains: int | None = None) -> pd.DataFrame:
    """Moments, an equal-tailed interval and the diagnostics of each row."""
    flat = rows.draws.reshape(len(rows.labels), rows.draws.shape[1] * rows.draws.shape[2])
    (r_hat, bulk), (tail, error) = mixing(rows.draws, superchains), accuracy(rows.draws)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, _, lower, upper = band(flat.T, level)
        sd = (flat - flat[:, :1]).std(axis=1, ddof=min(1, flat.shape[1] - 1))
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    columns |= {"ess_bulk": bulk, "ess_tail": tail, "r_hat": r_hat, "mcse": error}
    return pd.DataFrame(columns, index=pd.Index(rows.labels, name="parameter"))


def band(draws: Float[np.ndarray, "sample ..."], level: float) -> Float[np.ndarray, "4 ..."]:
    """The mean, the median and the equal-tailed limits, a few elements at a time to spare memory."""
    flat = draws.reshape(len(draws), -1)
    found, size = np.empty((4, flat.shape[1])), max(1, 2**18 // len(flat))
    places = (len(flat) - 1) * np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    for start in range(0, flat.shape[1], size):
        block = np.array(flat[:, start : start + size].T, float, order="C")
        block.sort()  # Quicker than the partitions of np.quantile, whose interpolation follows. NaN sorts last.
        below, above = block[:, np.floor(places).astype(int)], block[:, np.ceil(places).astype(int)]
        quantiles = np.where(np.isnan(block[:, -1:]), np.nan, below + places % 1 * (above - below))
        found[:, start : start + size] = block.mean(axis=1), *quantiles.T
    return found.reshape(4, *draws.shape[1:])
