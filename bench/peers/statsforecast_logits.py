"""AutoETS, AutoARIMA and AutoTheta forecasts of logits. A script, so that it can run in an environment of its own.

    python statsforecast_logits.py REQUEST.npz ANSWER.npy

The request holds logits (time, series), origins, horizon and period. The answer is the mean and the standard
deviation of each forecast, with shape (2, method, origin, horizon, series).
"""

import sys
import warnings

import numpy as np
from scipy.special import ndtri
from statsforecast.models import MSTL, AutoARIMA, AutoETS, AutoTheta

_LONGEST_SEASON, _HARMONICS = 24, 4


def forecasts(past: np.ndarray, horizon: int, period: float) -> list[dict]:
    """AutoETS drops a weekly season and AutoARIMA needs half a minute a series for one, so they take it in the usual
    ways for long seasons: by STL, and as Fourier terms."""
    options, season = {"y": past, "h": horizon, "level": [95]}, round(period)
    if period <= _LONGEST_SEASON:
        return [method(season_length=season).forecast(**options) for method in (AutoETS, AutoARIMA, AutoTheta)]
    angles = 2 * np.pi / period * np.outer(np.arange(len(past) + horizon), np.arange(1, _HARMONICS + 1))
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    return [
        MSTL(season_length=season, trend_forecaster=AutoETS(model="ZZN")).forecast(**options),
        AutoARIMA().forecast(**options, X=waves[:-horizon], X_future=waves[-horizon:]),
        MSTL(season_length=season, trend_forecaster=AutoTheta()).forecast(**options),
    ]


def main(request_path: str, answer_path: str) -> None:
    request = np.load(request_path)
    logits, origins, horizon = request["logits"], request["origins"], int(request["horizon"])
    answer = np.empty((2, 3, len(origins), horizon, logits.shape[1]))
    for n, series in np.ndindex(len(origins), logits.shape[1]):
        for method, found in enumerate(forecasts(logits[: origins[n], series], horizon, float(request["period"]))):
            answer[:, method, n, :, series] = found["mean"], (found["hi-95"] - found["lo-95"]) / (2 * ndtri(0.975))
    np.save(answer_path, answer)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # The search warns of each candidate that fails to converge.
        main(*sys.argv[1:])
