"""statsforecast's forecasts, under the Python that STATSFORECAST_PYTHON names, or else this one.

They are kept in the benchmarks' cache, under a hash of the data, the script and statsforecast's version.
"""

import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit

import jaxbeta as jb
from bench.process import cache
from jaxbeta.evaluation.baselines import Bell
from jaxbeta.files import atomic

ENSEMBLE = "ensemble"
_METHODS = ("AutoETS", "AutoARIMA", "AutoTheta")
_SCRIPT = Path(__file__).with_name("statsforecast_logits.py")
_PYTHON = os.environ.get("STATSFORECAST_PYTHON", sys.executable)
_NUDGE = 1e-4


@functools.cache
def version() -> bytes:
    """Empty where statsforecast is absent."""
    probe = "from importlib.metadata import version; print(version('statsforecast'))"
    return subprocess.run([_PYTHON, "-c", probe], capture_output=True, check=False).stdout


def _request(rates: jb.Rates, horizon: int, origins: list[int]) -> dict[str, object]:
    """The peers take neither bounds nor gaps, so they get the first nudged, and the last value in the second."""
    inside = pd.DataFrame(rates.values).replace({0: _NUDGE, 1: 1 - _NUDGE}).ffill().bfill().to_numpy()
    return {"logits": logit(inside), "origins": origins, "horizon": horizon, "period": rates.period or 1}


def _answer(request: dict[str, object], answer: Path, limit: float | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "request.npz", **request)
        command = [_PYTHON, _SCRIPT, Path(folder) / "request.npz", answer]
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"}, timeout=limit)


def forecasts(rates: jb.Rates, horizon: int, origins: list[int]) -> dict[str, list[Bell]]:
    """Each method's forecast from each origin, and the ensemble's, which averages their quantiles of the logit."""
    request = _request(rates, horizon, origins)
    content = [version(), _SCRIPT.read_bytes(), *(np.asarray(part).tobytes() for part in request.values())]
    answer = cache() / f"{hashlib.sha256(b''.join(content)).hexdigest()[:16]}.npy"
    if not answer.exists():
        with atomic(answer) as scratch:
            _answer(request, scratch)
    moments = np.load(answer)
    methods = dict(zip(_METHODS, moments.swapaxes(0, 1), strict=True)) | {ENSEMBLE: moments.mean(1)}
    return {name: list(map(Bell, *pair)) for name, pair in methods.items()}


def seconds(rates: jb.Rates, horizon: int, limit: float | None) -> float:
    """The whole process of the three methods' forecasts from the end of the data, on one core."""
    with tempfile.TemporaryDirectory() as folder:
        request, began = _request(rates, horizon, [len(rates.index)]), time.perf_counter()
        try:
            _answer(request, Path(folder) / "answer.npy", limit)
        except subprocess.TimeoutExpired as error:
            raise TimeoutError(f"stopped after {limit:g} s") from error
        return time.perf_counter() - began
