"""The seasonally adjusted data and rough residuals of a filter, from its stored moments."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxbeta.models.discount import links
from jaxbeta_kernels.discount.families import Family

Cells = Float[np.ndarray, "time series"]


def seasonally_adjusted(
    link: str, values: Cells, season: Float[np.ndarray, "2 time series"], level: float
) -> Float[np.ndarray, "4 time series"]:
    """The band of the values less the season, which has this mean and standard deviation on the link's scale."""
    with np.errstate(divide="ignore"):
        return links.band(link, np.stack([links.LINKS[link](values) - season[0], season[1]]), level)


def pearson_residuals(
    family: Family, one_step: xr.Dataset, values: Cells, sizes: Float[np.ndarray, "#time #series grid"]
) -> Cells:
    """One-step errors over their deviations, to first order and at the last likeliest point of the grid."""
    times, series = np.ogrid[: len(values), : values.shape[1]]
    best = one_step["weight"][-1].to_numpy().argmax(axis=0)
    mean = one_step["predictor_mean"].to_numpy()[times, best, :, series].astype(float)
    variance = one_step["predictor_covariance"].to_numpy()[times, best, 0, 0, series]
    size = np.broadcast_to(sizes, (*values.shape, one_step.sizes["grid"]))[times, series, best]
    noise = np.exp(links.log_noise(family, mean, size))
    slope = np.exp(-links.LOG_SLOPES[family.link](mean[..., 0]))
    return (values - one_step["mean"].to_numpy()) / (slope * np.sqrt(variance + noise))
