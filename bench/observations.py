"""What the right observation gains in a backtest: zeros and ones kept over nudged, and counts over bare rates.

Both forecasts are scored by CRPS against the same raw values. The default model's mean serves both.
"""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import gmean

import jaxbeta as jb
from bench.panels import ORIGINS, files, plan, read, settings
from bench.table import Row, skipped
from jaxbeta import streams, verbs
from jaxbeta.arithmetic import arithmetic
from jaxbeta.evaluation.backtest import scored
from jaxbeta.evaluation.scores import standard_error

PANELS = ("drought_us_regions", "drought_california", "flight_cancellations")
_LEVEL = 0.95


def _backtest(seen: jb.Rates, raw: jb.Rates, origins: int, options: dict[str, Any]) -> tuple[pd.DataFrame, str]:
    """Forecasts from the data as `seen`, with their scores against the `raw` values; and an account of the run."""
    (horizon, lengths), began = plan(raw, origins), time.perf_counter()
    model, longest, tables, converged = jb.HierarchicalBeta().prepared_for(seen), seen.head(lengths[-1]), [], 0
    with arithmetic("float64"):
        for length in lengths:
            past = seen.head(length)
            job = model.resolve(past), longest.hide_from(length)  # One shape, so one compilation.
            (fit,) = verbs.fit_many([job], streams=[length], progress=False, **options)
            extended = dataclasses.replace(past.extend(horizon), trials=seen.head(length + horizon).trials)
            predictive = fit.model.predict(streams.stream(0, streams.FORECAST, length), fit.groups, past, extended)
            tables.append(scored("", predictive, raw, length, horizon, _LEVEL).assign(origin=length))
            converged += fit.converged
    table = pd.concat(tables, ignore_index=True)
    coverage, seconds = table["observed"].between(table["lower"], table["upper"]).mean(), time.perf_counter() - began
    return table, f"coverage {coverage:.1%}, {converged} of {origins} fits converged, {seconds:.0f} s"


def _row(panel: str, raw: jb.Rates, origins: int, options: dict[str, Any]) -> Row:
    if raw.trials is not None:
        names, plain = ("counts", "bare rates"), dataclasses.replace(raw, trials=None, boundary="keep")
    elif np.isin(raw.values, (0, 1)).any():
        names, plain = ("bounds kept", "nudged"), jb.read(raw, boundary="nudge")
    else:
        return skipped(f"CRPS by observation, `{panel}`", "", "it has no trials, and no value on a bound")
    (ours, our_run), (theirs, their_run) = (_backtest(seen, raw, origins, options) for seen in (raw, plain))
    gaps = (ours["crps"] - theirs["crps"]).groupby(ours["origin"]).mean()
    error = standard_error(gaps.to_numpy(), gaps.index.to_numpy(), plan(raw, origins)[0])
    by_series = ours.groupby("series")["crps"].mean() / theirs.groupby("series")["crps"].mean()
    note = (
        f"{len(raw.index)} periods × {len(raw.names)} series; standard error of the difference {100 * error:.2g}; "
        f"by series {by_series.min():.2f}× to {by_series.max():.2f}×, geometric mean {gmean(by_series):.3f}×; "
        f"{names[0]}: {our_run}; {names[1]}: {their_run}"
    )
    crps, other = 100 * ours["crps"].mean(), 100 * theirs["crps"].mean()
    return Row(f"CRPS, {names[0]} over {names[1]}, `{panel}`", crps, other, "points", crps / other, "", None, note)


def measure(
    quick: bool,
    data: Path | None = None,
    panels: Sequence[Path] = (),
    only: Sequence[str] = (),
    start: str | None = None,
    columns: Sequence[str] | None = None,
    origins: int = ORIGINS,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
) -> Iterator[Row]:
    """A quick run takes the last panel alone."""
    chosen = files(panels, data, PANELS, only)[-1 if quick else 0 :]
    if not chosen:
        yield skipped("CRPS by observation", "", "--panels or --data must name the panels")
    for file in chosen:
        yield _row(file.stem, read(file, start=start, columns=columns), origins, settings(quick, chains, warmup, draws))
