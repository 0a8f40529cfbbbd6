"""Reference problems, and the one measure of mixing that we and the peers are held to.

A problem is a folder with data.csv, model.toml and posterior.csv. The last has a row for each quantity to judge:
variable, transform (empty or "log"), time, series, and its reference mean, sd and mcse.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.inference.diagnostics.mixing import mixing


class Quality(NamedTuple):
    """The worst of the reference's rows: bulk ESS, R-hat, and distance from its mean in Monte Carlo errors.

    The two distances are the largest and the median of |mean − reference| / reference sd.
    """

    ess: float
    r_hat: float
    z: float
    slowest: str
    largest_distance: float
    median_distance: float


class Run(NamedTuple):
    """A peer's run. `startup_seconds` is compilation and warm-up; `sampling_seconds` is the rest."""

    ess: float
    r_hat: float
    z: float
    slowest: str
    largest_distance: float
    median_distance: float
    divergences: int
    sampling_seconds: float
    startup_seconds: float

    @property
    def rate(self) -> float:
        """Effective draws a second."""
        return self.ess / self.sampling_seconds


def rows(problem: Path) -> pd.DataFrame:
    """The reference posterior."""
    return pd.read_csv(problem / "posterior.csv", keep_default_na=False)


def quality(problem: Path, posterior: xr.Dataset) -> Quality:
    """Judge draws that are named and labelled as in `Fit.posterior`. They need only the reference's times."""
    reference, draws = rows(problem), []
    for row in reference.to_dict("records"):
        variable = posterior[row["variable"]]
        variable = variable.sel({dim: row[dim] for dim in ("time", "series") if dim in variable.dims})
        values = variable.transpose("chain", "draw").to_numpy().astype(float)
        draws.append(np.log(values) if row["transform"] == "log" else values)
    r_hat, ess = mixing(np.stack(draws))
    errors = np.hypot(reference["sd"] / np.sqrt(ess), reference["mcse"])
    gaps = np.abs(np.mean(draws, axis=(1, 2)) - reference["mean"])
    z, distances = (gaps / errors).to_numpy(), (gaps / reference["sd"]).to_numpy()
    slowest = " ".join(filter(None, reference.loc[ess.argmin(), ["variable", "time", "series"]]))
    return Quality(
        float(ess.min()),
        float(r_hat.max()),
        float(z.max()),
        slowest,
        float(distances.max()),
        float(np.median(distances)),
    )
