"""Laplace's method on the hierarchical model, by Debian's r-cran-tmb and r-cran-jsonlite.

The states are integrated out, and the logs of the scales are taken at their mode. So is the dispersion's average over
time: as a state it would run off towards infinite precision, with the mean's noise fitting every observation. A
dynamic dispersion can still do so in part. The states' Hessian then nears singularity, and the fit does not converge.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.peers import rscript
from bench.peers.hierarchical_problem import Problem
from bench.reference import distances

_MODEL = Path(__file__).with_suffix(".cpp")


class Approximation(NamedTuple):
    """`seconds` covers taping, optimisation and `sdreport`. The distances are in the reference's sds."""

    largest_distance: float
    median_distance: float
    farthest: str
    seconds: float
    compilation_seconds: float
    converged: bool


def version() -> str | None:
    """TMB's version, or None where it is absent."""
    return rscript.version("RcppEigen", "TMB")


def _request(problem: Problem) -> dict[str, dict]:
    priors, seen = list(filter(None, (problem.mean, problem.dispersion))), np.flatnonzero(problem.observed.T)
    (length, series), count = problem.logits.shape, len(priors)
    data = {name: [getattr(prior, name) for prior in priors] for name in problem.mean._fields}
    data |= {"seen": seen, "y": problem.table.to_numpy().T.ravel()[seen], "times": problem.times}
    data |= {"contrasts": problem.contrasts, "season_scale": problem.season_scale}
    data["season_initial_sd"] = problem.model["mean"]["seasonal"]["initial_sd"]
    data["static_prior"] = [problem.static[name] if problem.static else 0 for name in ("initial_mean", "initial_sd")]
    averages = [priors[1].initial_mean[0], *[0] * (series - 1)] if count == 2 else data["static_prior"][:1] * series
    start = {
        "log_sizes": np.full((count, 3 + series), -1),
        "log_season_size": -1,
        "averages": averages,
        "mean_walks": np.column_stack([problem.guess.mean(1), problem.guess @ problem.contrasts.T]),
        "dispersion_sums": np.zeros(((length - 1) * (count - 1), series)),
        "slopes": np.zeros((length + 1, count)),
        "season": np.zeros(length + len(problem.season_basis) - 1),
        "noise": np.zeros((length * series, count)),
    }
    return {"data": data, "start": start}


def _named(estimates: dict[str, Any]) -> dict[str, np.ndarray]:
    """The estimates, as one draw of one chain."""
    estimates |= {"precision": np.exp(estimates.pop("log_precision"))}
    estimates["mean_seasonal_sd"] = np.squeeze(estimates.pop("season_sd"))
    for process, (level, slope, offset, *noise) in zip(("mean", "dispersion"), estimates.pop("sds"), strict=False):
        sds = {"level": level, "slope": slope, "offset": offset, "noise": noise}
        estimates |= {f"{process}_{part}_sd": sd for part, sd in sds.items()}
    return {name: np.array([[values]]) for name, values in estimates.items()}


def run(folder: Path) -> Approximation:
    """One fit in R's process. Nothing in it is random."""
    problem, build = Problem(folder), rscript.kept(_MODEL, f"tmb-{version()}")
    build.mkdir(exist_ok=True)
    answer = rscript.ask(_MODEL, build, _request(problem))
    gaps = distances(folder, problem.posterior(_named(answer.pop("estimates"))))
    return Approximation(float(gaps.max()), float(gaps.median()), str(gaps.idxmax()), **answer)
