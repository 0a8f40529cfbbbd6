"""Backtests of the default model on real panels, against statsforecast, and against itself without each of its parts.

A ratio is our CRPS over the other's, as a geometric mean over a panel's series; under 1 we are the better.
"""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy.stats import gmean

import jaxbeta as jb
from bench.ablation import PARTS, Ablated
from bench.panels import ORIGINS, files, plan, read, settings
from bench.peers import statsforecast_runs
from bench.peers.statsforecast_runs import ENSEMBLE
from bench.table import Row, figure, skipped
from jaxbeta.errors import require_known
from jaxbeta.evaluation.backtest import scored

PANELS = ("brazil_pme_unemployment_by_region", "us_unemployment_by_industry", "us_ilinet_hhs_regions")
LEVEL = 0.95


class Scores(NamedTuple):
    """A backtest: each series' mean CRPS, and the percentage of values inside their intervals."""

    crps: pd.Series
    coverage: float
    converged: bool
    seconds: float

    def __str__(self) -> str:
        return f"coverage {self.coverage:.1f}%; {'' if self.converged else 'not '}converged; {self.seconds:.0f} s"


def _backtest(model: jb.HierarchicalBeta, rates: jb.Rates, origins: int, options: dict[str, Any]) -> Scores:
    (horizon, seen), began = plan(rates, origins), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        times = [rates.index[n - 1] for n in seen]
        done = jb.backtest(model, rates, horizon=horizon, origins=times, level=LEVEL, progress=False, **options)
    ours = done.forecasts[done.forecasts["model"] == type(model).__name__]
    coverage = 100 * ours["observed"].between(ours["lower"], ours["upper"]).mean()
    return Scores(ours.groupby("series")["crps"].mean(), coverage, done.converged, time.perf_counter() - began)


def peer_scores(panel: str, rates: jb.Rates, origins: int, scores: Path | None) -> pd.DataFrame:
    """The mean CRPS by series and peer, from the file of `scores` or from statsforecast; empty if neither has it."""
    if scores:
        table = pd.read_csv(scores, dtype={"series": str})
        return table[table["panel"] == panel].pivot(index="series", columns="peer", values="crps")
    if not statsforecast_runs.version():
        return pd.DataFrame()
    horizon, seen = plan(rates, origins)
    tables = [
        scored(peer, bell, rates, origin, horizon, LEVEL)
        for peer, bells in statsforecast_runs.forecasts(rates, horizon, seen).items()
        for bell, origin in zip(bells, seen, strict=True)
    ]
    return pd.concat(tables).pivot_table("crps", "series", "model")


def _listed(ratios: pd.Series) -> str:
    return ", ".join(f"{name} {ratio:.3f}" for name, ratio in ratios.items())


def _panel_row(panel: str, ours: Scores, theirs: pd.DataFrame) -> tuple[Row, pd.Series]:
    """The row, and our ratio to each peer."""
    name, crps = f"CRPS over the ensemble's, `{panel}`", 100 * gmean(ours.crps)
    if ENSEMBLE not in theirs:
        return figure(name, crps, "points", note=f"no peer; {ours}"), pd.Series()
    ratios = theirs.rdiv(ours.crps, axis=0).apply(gmean)
    ratio, note = ratios[ENSEMBLE], f"over {_listed(ratios.drop(ENSEMBLE))}; {ours}"
    return Row(name, crps, crps / ratio, "points", ratio, "≤ 1.05×", ratio <= 1.05, note), ratios


def _overall_rows(ratios: pd.DataFrame, coverage: pd.Series) -> Iterator[Row]:
    """Both are by panel."""
    if len(ratios):
        means, worst = ratios.apply(gmean), ratios[ENSEMBLE].max()
        name, mean = f"CRPS over the ensemble's, geometric mean of {len(ratios)} panels", means[ENSEMBLE]
        yield figure(name, mean, "×", "≤ 0.93", mean <= 0.93, f"over {_listed(means.drop(ENSEMBLE))}")
        yield figure("The worst panel", worst, "×", "≤ 1.05", worst <= 1.05, f"`{ratios[ENSEMBLE].idxmax()}`")
    mean, lowest = coverage.mean(), coverage.min()
    yield figure("Coverage of 95% intervals, mean of the panels", mean, "%", "93 to 97", 93 <= mean <= 97)
    yield figure("The lowest coverage", lowest, "%", "≥ 88", lowest >= 88, f"`{coverage.idxmin()}`")


def measure(
    quick: bool,
    data: Path | None = None,
    panels: Sequence[Path] = (),
    only: Sequence[str] = (),
    scores: Path | None = None,
    without: Sequence[str] = (),
    origins: int = ORIGINS,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
) -> Iterator[Row]:
    """A quick run takes the first panel alone."""
    require_known("part", without, [*PARTS, "all"])
    if scores and origins != ORIGINS:
        raise ValueError(f"Saved scores are from {ORIGINS} origins. Leave out --scores or --origins.")
    options, ratios, coverage = settings(quick, chains, warmup, draws), {}, {}
    losses: dict[str, dict[str, float]] = {part: {} for part in (PARTS if "all" in without else without)}
    for file in files(panels, data, PANELS, only)[: 1 if quick else None]:
        panel, rates = file.stem, read(file)
        ours = _backtest(jb.HierarchicalBeta(), rates, origins, options)
        row, ratios[panel] = _panel_row(panel, ours, peer_scores(panel, rates, origins, scores))
        coverage[panel] = ours.coverage
        yield row
        for part, found in losses.items():
            if (model := Ablated(without=part)).differs(rates):
                less = _backtest(model, rates, origins, options)
                found[panel] = gmean(less.crps / ours.crps)
                figures = 100 * gmean(less.crps), row.ours, "points", found[panel]
                yield Row(f"CRPS without {part}, over the default's, `{panel}`", *figures, "", None, str(less))
    if not coverage:
        yield skipped("Backtests of the default model", "", "--panels or --data must name the panels")
        return
    yield from _overall_rows(pd.DataFrame(ratios).T.dropna(how="all"), pd.Series(coverage))
    for part, found in losses.items():
        name = f"CRPS without {part}, geometric mean of the {len(found)} panels that have it"
        yield figure(name, gmean(list(found.values())) if found else math.nan, "×", note=_listed(pd.Series(found)))
