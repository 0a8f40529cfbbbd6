"""Between each series' vector of parameters and the labelled variables of a posterior."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxbeta.models.arma.series import DIMS, Series


def labelled(panel: Sequence[Series], values: Mapping[str, np.ndarray], dims: tuple[str, ...]) -> xr.Dataset:
    """The variables, from arrays with axes `dims`, then the series, then their own. What all hold is left out."""
    free, dims = np.any([series.prior_sd > 0 for series in panel], axis=0), (*dims, "series")
    variables, coords = {}, {"series": [series.name for series in panel]}
    for name, places in panel[0].places().items():
        if (kept := free[list(places.values())]).any():
            variables[name] = (*dims, DIMS[name]), values[name][..., kept]
            coords[DIMS[name]] = [term for term, place in places.items() if free[place]]
    return xr.Dataset(variables | {"precision": (dims, values["precision"])}, coords)


def named(series: Series, parameters: Float[np.ndarray, " size"]) -> dict[str, np.ndarray]:
    """The parameters as the sampler records them."""
    found = {name: parameters[list(places.values())] for name, places in series.places().items()}
    return found | {"precision": np.exp(parameters[-1])}


def draws_of(series: Series, posterior: xr.Dataset) -> Float[np.ndarray, "sample size"]:
    """One series' parameters in each draw, with the chains end to end."""
    own = posterior.sel(series=series.name).transpose("chain", "draw", ...)
    found = np.tile(series.prior_mean, (*own["precision"].shape, 1))
    for name, places in series.places().items():
        if name in own:
            found[..., [places[term] for term in own[DIMS[name]].values.tolist()]] = own[name]
    found[..., -1] = np.log(own["precision"].to_numpy(), dtype=float)
    return found.reshape(-1, found.shape[-1])
