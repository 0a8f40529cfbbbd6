"""Stan on the hierarchical model, through R: Debian's r-cran-rstan, r-cran-rcppeigen, r-cran-bh and r-cran-jsonlite.

The compiled model is kept, with the seconds that it took, which count towards the start-up of every run.
"""

from pathlib import Path

import numpy as np

from bench.peers import rscript
from bench.peers.hierarchical_problem import CHAINS, WARMUP, Problem
from bench.reference import Run, quality

_MODEL = Path(__file__).with_name("hierarchical.stan")


def version() -> str | None:
    """RStan's version, or None where it is absent."""
    return rscript.version("BH", "RcppEigen", "rstan")


def _data(problem: Problem) -> dict[str, object]:
    processes = [prior for prior in (problem.mean, problem.dispersion) if prior]
    period, seen = len(problem.season_basis), np.flatnonzero(problem.observed.T)
    sizes = dict(zip("TINK", (*problem.logits.shape, len(seen), len(problem.times)), strict=True))
    return {
        **sizes,
        **{name: [getattr(prior, name) for prior in processes] for name in problem.mean._fields},
        **{name: getattr(problem, name) for name in ("guess", "unit", "contrasts", "season_scale", "season_basis")},
        "period": period,
        "processes": len(processes),
        "centred": int(problem.centred),
        "seen": seen + 1,
        "y": problem.table.to_numpy().T.ravel()[seen],
        "times": problem.times + 1,
        "static_prior": [problem.static[name] if problem.static else 0 for name in ("initial_mean", "initial_sd")],
    }


def _named(problem: Problem, answer: dict[str, list]) -> dict[str, np.ndarray]:
    """R gives (draw, chain, element), with the elements of a matrix column by column."""
    draws = {name: np.swapaxes(values, 0, 1) for name, values in answer.items()}
    series = problem.logits.shape[1]
    for name, columns in {"mu": series, "precision": series, "sds": 4, "noise_sds": series}.items():
        draws[name] = draws[name].reshape(*draws[name].shape[:2], columns, -1).mT
    sds, noise = draws.pop("sds"), draws.pop("noise_sds")
    for p, process in enumerate(("mean", "dispersion")[: sds.shape[2]]):
        draws |= {f"{process}_{part}_sd": sds[..., p, n] for n, part in enumerate(("level", "slope", "offset"))}
        draws[f"{process}_noise_sd"] = noise[..., p, :]
    return draws | {"mean_seasonal_sd": sds[..., 0, 3]}


def run(folder: Path, seed: int, draws: int, target_accept: float, *, warmup: int = WARMUP) -> Run | None:
    """Two chains in R's processes, with `draws` and `warmup` in each; None where Stan is absent."""
    if version() is None:
        return None
    problem = Problem(folder)
    request = {"data": _data(problem), "chains": CHAINS, "warmup": warmup, "draws": draws, "seed": seed}
    request["target_accept"] = target_accept
    answer = rscript.ask(_MODEL, rscript.kept(_MODEL, f"stan-{version()}", ".rds"), request)
    return Run(*quality(folder, problem.posterior(_named(problem, answer.pop("draws")))), **answer)
