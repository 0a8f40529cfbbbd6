"""What a saved fit holds for ArviZ, beside its own groups."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxbeta import streams
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling.outcome import grid
from jaxbeta.inference.sampling.plan import matches

if TYPE_CHECKING:
    from jaxbeta.results.fit import Fit


def groups_to_save(fit: "Fit", posterior_predictive: bool) -> Groups:
    """The fit's groups, with the log-likelihood if there is room for it, and on request the replicated data."""
    groups, sizes, keep = fit.groups, fit.posterior.sizes, fit.settings.keep
    if "draw" in sizes and "log_likelihood" not in groups and (keep is None or matches("log_likelihood", keep)):
        gigabytes = 8e-9 * sizes["chain"] * sizes["draw"] * fit.data.values.size
        if gigabytes < fit.settings.memory / 4:  # ArviZ's LOO needs it in the file.
            groups = groups | {"log_likelihood": fit.log_likelihood.to_dataset(name="y")}
    return groups | {"posterior_predictive": _replicated(fit)} if posterior_predictive else groups


def _replicated(fit: "Fit") -> xr.Dataset:
    """The data simulated anew from each draw, with the same gaps."""
    with fit._arithmetic():
        values = fit.model.replicated(fit._key(None, streams.SIMULATION), fit.groups, fit.data)
    values[..., np.isnan(fit.data.values)] = np.nan
    coords = {"chain": range(len(values)), "draw": range(values.shape[1]), **grid(fit.data)}
    return xr.Dataset({"y": (list(coords), values)}, coords)
