"""Reference problems, and the one measure of mixing that we and the peers are held to.

A problem is a folder with data.csv, model.toml and posterior.csv. The last has a row for each quantity to judge:
variable, transform, time, series, and its reference mean, sd and mcse. A transform is empty, "log", or "logit a b" for
the logit within those bounds.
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


def _draws(reference: pd.DataFrame, posterior: xr.Dataset) -> np.ndarray:
    draws = []
    for row in reference.to_dict("records"):
        variable = posterior[row["variable"]]
        variable = variable.sel({dim: row[dim] for dim in ("time", "series") if dim in variable.dims})
        values = variable.transpose("chain", "draw").to_numpy().astype(float)
        draws.append(_transformed(values, row["transform"]))
    return np.stack(draws)


def _transformed(values: np.ndarray, transform: str) -> np.ndarray:
    match transform.split():
        case []:
            return values
        case ["log"]:
            return np.log(values)
        case ["logit", low, high]:
            return np.log((values - float(low)) / (float(high) - values))
    raise ValueError(f"The reference has an unknown transform, {transform!r}.")


def distances(problem: Path, posterior: xr.Dataset) -> pd.Series:
    """|mean − reference| / reference sd, by the name of each row. One draw may stand for a point estimate."""
    reference = rows(problem)
    gaps = (_draws(reference, posterior).mean((1, 2)) - reference["mean"]).abs() / reference["sd"]
    return gaps.set_axis([" ".join(filter(None, row)) for row in reference[["variable", "time", "series"]].to_numpy()])


def quality(problem: Path, posterior: xr.Dataset) -> Quality:
    """Judge draws that are named and labelled as in `Fit.posterior`. They need only the reference's times."""
    reference, found = rows(problem), distances(problem, posterior)
    r_hat, ess = mixing(_draws(reference, posterior))
    gaps = found.to_numpy()
    z = gaps / np.hypot(1 / np.sqrt(ess), (reference["mcse"] / reference["sd"]).to_numpy())
    slowest = found.index[ess.argmin()]
    return Quality(
        float(ess.min()), float(r_hat.max()), float(z.max()), slowest, float(gaps.max()), float(np.median(gaps))
    )
