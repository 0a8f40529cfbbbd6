"""One replicate's rows: what the fit found for each parameter, beside the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from jaxbeta.errors import unknown
from jaxbeta.inference.diagnostics.convergence import non_finite
from jaxbeta.inference.diagnostics.summary import summarised
from jaxbeta.inference.sampled import SampledModel
from jaxbeta.results.fit import Fit

Record = dict[str, Any]
"""A row of the results. What it leaves out is missing."""


def failure(message: str) -> list[Record]:
    """The one row of a replicate that has no estimates. It names no parameter."""
    return [{"parameter": "", "draws": 0, "status": "failed", "message": message}]


def estimates(
    fit: Fit, truth: xr.Dataset, level: float, tables: tuple[str, ...], rng: np.random.Generator
) -> list[Record]:
    """The rows of the fit's summary, each with the truth and its rank, and then the cells of the model's `tables`."""
    summary, true, model, posterior = fit.summary(level=level), _by_label(truth), fit.model, fit.posterior
    broken = isinstance(model, SampledModel) and fit.faults and non_finite(model.judged(posterior))
    if broken or not np.isfinite(summary["mean"]).all():
        return failure(" ".join(fit.faults) or "Some estimates are not finite.")
    if isinstance(model, SampledModel):
        ranks = _among_draws(model.shown(posterior), true, rng)
    else:
        ranks = _by_label(_under_moments(posterior, truth, rng))
    rows = [
        {"parameter": label, "truth": true.get(label), "rank": ranks.get(label)}
        | dict(zip(summary.columns, values, strict=True))
        for label, values in zip(summary.index, summary.to_numpy(float), strict=True)
    ]
    verdict = {
        "status": "unconverged" if fit.faults else "converged",
        "message": " ".join(fit.faults),
        "draws": posterior.sizes.get("chain", 0) * posterior.sizes.get("draw", 0),
    }
    return [row | verdict for row in rows + _cells(fit, tables)]


def require_tables(fits: Sequence[Fit], names: tuple[str, ...]) -> None:
    """Refuse a name that is among the tables of none of these fits. One fit may lack a table because of its data."""
    known: set[str] = set()
    for fit in fits:
        known.update(fit.tables())
        if known.issuperset(names):
            return
    raise unknown(f"table of {type(fit.model).__name__}", min(set(names) - known), sorted(known))


def _cells(fit: Fit, names: tuple[str, ...]) -> list[Record]:
    """Each number in those of the model's own tables, as the `mean` of a row such as `scores[north, mse]`."""
    tables = fit.tables() if names else {}
    return [
        {"parameter": f"{name}[{', '.join(map(str, place))}]", "mean": value}
        for name in names
        for place, value in pd.DataFrame(tables.get(name)).select_dtypes("number").astype(float).stack().items()
    ]


def _by_label(values: xr.Dataset) -> dict[str, float]:
    """Single values, under the labels that a summary gives their draws."""
    labels, draws = summarised(values.expand_dims(("chain", "draw")))
    return dict(zip(labels, draws.ravel(), strict=True))


def _among_draws(posterior: xr.Dataset, true: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    """The share of the draws below the truth. A random place among any ties keeps it uniform for whole numbers too."""
    return {
        label: ((draws < true[label]).sum() + rng.random() * (1 + (draws == true[label]).sum())) / (draws.size + 1)
        for label, draws in zip(*summarised(posterior), strict=True)
        if label in true
    }


def _under_moments(posterior: xr.Dataset, truth: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """A filter's probability below the truth. As in its intervals, states and linear predictors count as normal."""
    ranks = xr.Dataset(coords=truth.coords)
    for name, moments in posterior.items():
        if name in truth and moments.dims == ("moment", *truth[name].dims) and "time" in moments.dims:
            mean, sd = moments.to_numpy()
            with np.errstate(divide="ignore", invalid="ignore"):
                ranks[name] = truth[name].dims, ndtr((truth[name].to_numpy() - mean) / sd)
    for name, predictor in ("mu", "mean_predictor"), ("precision", "precision_predictor"):
        if predictor in ranks:
            ranks[name] = ranks[predictor]
    if "precision_probability" in posterior and "precision" in truth and truth["precision"].dims == ("series",):
        gaps = np.log(posterior["precision_grid"].to_numpy()[:, None] / truth["precision"].to_numpy())
        below = np.where(np.abs(gaps) < 1e-6, rng.random(gaps.shape[1]), gaps < 0)
        ranks["precision"] = "series", (below * posterior["precision_probability"].to_numpy()).sum(axis=0)
    return ranks
