"""Backtests of the filters' defaults on real panels, against the last value; and the coverage of their totals.

A ratio is our CRPS over the last value's, as a geometric mean over a panel's series; under 1 we are the better.
"""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jaxbeta as jb
from bench.forecasts import PANELS
from bench.panels import ORIGINS, files, plan, read
from bench.table import Row, figure, skipped
from jaxbeta.inference.model import Model

MODELS = jb.DynamicBeta(), jb.ExtendedDGLM()


def backtest(model: Model, rates: jb.Rates, origins: int) -> dict[str, float]:
    """Our CRPS over the last value's, and the percentage of values inside their 95% intervals."""
    horizon, seen = plan(rates, origins)
    forecasts = jb.backtest(model, rates, horizon=horizon, origins=[rates.index[n - 1] for n in seen]).forecasts
    crps, name = forecasts.pivot_table("crps", "series", "model"), type(model).__name__
    ours = forecasts[forecasts["model"] == name]
    covered = ours["observed"].between(ours["lower"], ours["upper"])
    return {"ratio": gmean(crps[name] / crps["last_value"]), "coverage": 100 * covered.mean()}


def total_coverage(model: Model, rates: jb.Rates, origins: int, **settings: int) -> dict[str, float]:
    """The percentage of means over the series that are inside their 95% bands, and inside those of independence."""
    (horizon, seen), covered = plan(rates, origins), []
    for origin in seen:
        ahead = slice(origin, origin + horizon)
        trials = None if rates.trials is None else rates.trials[ahead]
        predictive = jb.fit(model, rates.head(origin), **settings).predictive(horizon, trials=trials)
        observed = rates.values[ahead].mean(axis=1)
        limits = [np.quantile(p.draws.mean(axis=2), [0.025, 0.975], axis=0) for p in (predictive, predictive.inner)]
        covered.append([((lower <= observed) & (observed <= upper))[~np.isnan(observed)] for lower, upper in limits])
    joint, independent = 100 * np.concatenate(covered, axis=1).mean(axis=1)
    return {"total": joint, "independent": independent}


def _rows(name: str, table: pd.DataFrame) -> Iterator[Row]:
    """From a row a panel."""
    for panel, row in table.iterrows():
        totals = f"; of the total {row['total']:.0f}%, or if independent {row['independent']:.0f}%"
        note = f"coverage {row['coverage']:.1f}%" + totals * pd.notna(row["total"])
        yield figure(f"{name}: CRPS over the last value's, `{panel}`", row["ratio"], "×", note=note)
    ratio, coverage, total = gmean(table["ratio"]), table["coverage"].mean(), table["total"].mean()
    worst = f"worst {table['ratio'].max():.2f}, `{table['ratio'].idxmax()}`; {(table['ratio'] > 1).sum()} above 1"
    yield figure(f"{name}: the same, geometric mean of {len(table)} panels", ratio, "×", "< 1", ratio < 1, worst)
    lowest = f"lowest {table['coverage'].min():.1f}, `{table['coverage'].idxmin()}`"
    yield figure(f"{name}: coverage, mean of the panels", coverage, "%", "90 to 98", 90 <= coverage <= 98, lowest)
    note = f"{table['total'].count()} panels; if independent {table['independent'].mean():.1f}"
    yield figure(f"{name}: coverage of totals, mean of the panels", total, "%", note=note)


def measure(
    quick: bool, data: Path | None = None, panels: Sequence[Path] = (), only: Sequence[str] = (), origins: int = ORIGINS
) -> Iterator[Row]:
    """A quick run takes the first panel alone."""
    found = {file.stem: read(file) for file in files(panels, data, PANELS, only)[: 1 if quick else None]}
    if not found:
        yield skipped("Backtests of the filters' defaults", "", "--panels or --data must name the panels")
        return
    for model in MODELS:
        scores = {}
        with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
            for panel, rates in found.items():
                totals = total_coverage(model, rates, origins) if len(rates.names) > 1 else {}
                scores[panel] = backtest(model, rates, origins) | totals
        table = pd.DataFrame(scores).T.reindex(columns=["ratio", "coverage", "total", "independent"])
        yield from _rows(type(model).__name__, table)
