"""Fits whose posterior is written down, so that their answers are known and nothing is sampled."""

from pathlib import Path

import numpy as np
import xarray as xr

import jaxbeta as jb
from jaxbeta.inference.settings import Settings

RELEASED = Path(__file__).parents[1] / "released" / "0.1.0"
KINDS = ["hierarchical_beta", "dynamic_beta", "extended_dglm", "beta_autoregression", "beta_regression"]


def released(kind):
    return jb.load(RELEASED / f"{kind}.nc")


def regression(data, coefficients, precision, *, mean=None, draws=4, observation=None, **unknowns):
    """Every draw has these coefficients, which are by series and term."""
    model, series = jb.BetaRegression(mean, observation=observation).resolve(data), len(data.names)

    def repeated(value, *dims):
        shape = (2, draws // 2, series, *np.shape(value)[-1:] * len(dims))
        return ("chain", "draw", "series", *dims), np.broadcast_to(np.asarray(value, float), shape)

    variables = {name: repeated(value) for name, value in unknowns.items()}
    variables["mean_coefficients"] = repeated(coefficients, "mean_term")
    variables["precision_coefficients"] = repeated([np.log(precision)], "precision_term")
    groups = {"posterior": xr.Dataset(variables), "sample_stats": xr.Dataset({"diverging": False})}
    return jb.Fit(model, data, Settings(), groups)


def cells(table, column):
    """A column by time and series."""
    return table[column].to_numpy().reshape(-1, table["series"].nunique())
