"""Backtests of the default model on three real panels, against statsforecast's AutoETS and AutoARIMA on logits.

The peers run under the Python that STATSFORECAST_PYTHON names, or else this one. Their forecasts are kept in
~/.cache/jaxbeta-bench, under a hash of the data, the script and statsforecast's version.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench.process import cache
from bench.table import Row, skipped
from jaxbeta.evaluation.backtest import scored
from jaxbeta.evaluation.baselines import Bell
from jaxbeta.evaluation.origins import choose
from jaxbeta.files import atomic
from jaxbeta.inference.model import Model

PANELS = {
    "Brazilian regions": "brazil_pme_unemployment_by_region.csv",
    "US industries": "us_unemployment_by_industry.csv",
    "ILINet regions": "us_ilinet_hhs_regions.csv",
}
PEERS = ("AutoETS", "AutoARIMA")
HORIZON, ORIGINS, LEVEL = 12, 8, 0.95
# Scores average over hundreds of forecasts, so they need far fewer draws than a single fit's summary does.
SETTINGS = {
    "chains": 1,
    "warmup": 200,
    "draws": 250,
    "target_r_hat": 1.1,
    "target_ess": 20,
    "keep": (),
    "progress": False,
}
_SCRIPT = Path(__file__).parent / "peers" / "statsforecast_logits.py"


def _peer_moments(rates: jb.Rates, origins: list[int]) -> np.ndarray | None:
    python = os.environ.get("STATSFORECAST_PYTHON", sys.executable)
    probe = "from importlib.metadata import version; print(version('statsforecast'))"
    version = subprocess.run([python, "-c", probe], capture_output=True, check=False).stdout
    if not version:
        return None
    request = {"logits": rates.logits, "origins": origins, "horizon": HORIZON, "period": rates.period}
    content = [version, _SCRIPT.read_bytes(), *(np.asarray(part).tobytes() for part in request.values())]
    answer = cache() / f"{hashlib.sha256(b''.join(content)).hexdigest()[:16]}.npy"
    if not answer.exists():
        with tempfile.TemporaryDirectory() as folder, atomic(answer) as scratch:
            np.savez(Path(folder) / "request.npz", **request)
            command = [python, _SCRIPT, Path(folder) / "request.npz", scratch]
            subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return np.load(answer)


def peers(rates: jb.Rates) -> dict[str, jb.Backtest]:
    """Each peer's forecasts, scored by the code that scores ours; none if statsforecast is absent."""
    origins = choose(rates, HORIZON, ORIGINS, None)
    moments, found = _peer_moments(rates, origins), {}
    for name, means, sds in () if moments is None else zip(PEERS, *moments, strict=True):
        bells = zip(map(Bell, means, sds), origins, strict=True)
        tables = [scored(name, bell, rates, origin, HORIZON, LEVEL) for bell, origin in bells]
        found[name] = jb.Backtest(rates, pd.concat(tables, ignore_index=True), LEVEL, ())
    return found


def backtests(model: Model, rates: jb.Rates, **settings: Any) -> dict[str, jb.Backtest]:
    """The peers' backtests and any model's, as `jaxbeta.compare` takes them."""
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        ours = jb.backtest(model, rates, horizon=HORIZON, origins=ORIGINS, level=LEVEL, **SETTINGS | settings)
    return peers(rates) | {"jaxbeta": ours}


def _rows(panel: str, results: dict[str, jb.Backtest]) -> list[Row]:
    table = jb.compare(results)
    crps, coverage = 100 * table["crps"], 100 * table["coverage"]
    name, target = f"CRPS 1 to {HORIZON} steps ahead, {panel}", "at most the better peer's"
    others = ", ".join(f"{other} {score:.3f}" for other, score in crps.drop("jaxbeta").items())
    if unconverged := len(results["jaxbeta"].faults):
        others += f"; {unconverged} convergence faults in {ORIGINS} fits"
    if len(results) == 1:
        first, theirs = (
            Row(name, crps["jaxbeta"], np.nan, "points", np.nan, target, None, f"no statsforecast; {others}"),
            np.nan,
        )
    else:
        best = crps[list(PEERS)].idxmin()
        pair = {key: results[key] for key in ("jaxbeta", best)}
        error = 100 * jb.compare(pair).loc[list(pair), "crps_difference_se"].max()
        ratio, theirs = crps[best] / crps["jaxbeta"], coverage[best]
        note = f"{others}; standard error of the difference {error:.3f}"
        first = Row(name, crps["jaxbeta"], crps[best], "points", ratio, target, bool(ratio >= 1), note)
    met, note = bool(92 <= coverage["jaxbeta"] <= 98), f"standard error {100 * table.at['jaxbeta', 'coverage_se']:.1f}"
    return [
        first,
        Row(f"Coverage of 95% intervals, {panel}", coverage["jaxbeta"], theirs, "%", np.nan, "92 to 98", met, note),
    ]


def measure(quick: bool, data: Path | None = None) -> list[Row]:
    """A quick run takes the first panel alone."""
    rows = []
    for panel, file in list(PANELS.items())[: 1 if quick else None]:
        if data is None or not (data / file).is_file():
            rows.append(skipped(f"Backtest, {panel}", "", f"--data must name a folder with {file}"))
        else:
            rows += _rows(panel, backtests(jb.HierarchicalBeta(), jb.read(data / file)))
    return rows
