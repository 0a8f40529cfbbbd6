"""Effective draws a second of the beta ARMA against NumPyro's NUTS, after compilation and warm-up.

The data are simulated. The two sides take turns, each with one chain and so one core, and the slowest parameter counts.
"""

from collections.abc import Iterator

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxbeta as jb
from bench.peers import numpyro_arma as peer
from bench.table import Row

_LENGTH, _DRAWS = 288, 1000
_CASES = {
    "ARMA(1, 1)": {"ar": {1: 0.7}, "ma": {1: 0.3}},
    "ARMA with the lags of the Itaparica reservoir": {"ar": {1: 0.43, 3: 0.13}, "ma": {12: 0.11, 19: 0.23, 24: 0.14}},
}


def _row(name: str, ar: dict[int, float], ma: dict[int, float], seeds: int) -> Row:
    model = jb.BetaARMA(list(ar), list(ma), jb.Fourier(12, 1))
    truth = {
        "mean_coefficients": [0.1, -0.6, 0.2],
        "ar_coefficients": [*ar.values()],
        "ma_coefficients": [*ma.values()],
    }
    rates = jb.simulate(model, length=_LENGTH, parameters=truth | {"precision": 60}).data
    angles = 2 * np.pi * np.arange(1, _LENGTH + 1) / 12
    data = rates.values[:, 0], np.column_stack([np.cos(angles), np.sin(angles)]), tuple(ar), tuple(ma)

    def ours(seed: int) -> tuple[np.ndarray, float]:
        fit = jb.fit(model, rates, chains=1, draws=_DRAWS, seed=seed, target_r_hat=1.1, target_ess=50, progress=False)
        found = np.hstack([values.to_numpy().reshape(_DRAWS, -1) for values in fit.posterior.values()])
        return found, fit.posterior.attrs["sampling_seconds"]

    with jax.enable_x64():
        theirs = peer.sampler(data, model.resolve(rates).problems(rates)[0].start, _DRAWS)
        turns = [(ours(seed), theirs(seed)) for seed in range(seeds)]
    speeds = np.median([[effective_sample_size(x[None]).min() / seconds for x, seconds in turn] for turn in turns], 0)
    first, second = (np.concatenate([x for x, _ in side]) for side in zip(*turns, strict=True))
    note = f"the posterior means are within {np.max(np.abs(first.mean(0) - second.mean(0)) / first.std(0)):.2f} sd"
    return Row(f"Beta {name}, NumPyro", *speeds, "ESS/s", speeds[0] / speeds[1], "≥ 1×", speeds[0] >= speeds[1], note)


def measure(quick: bool) -> Iterator[Row]:
    """Short lags, and seasonal ones, both with a yearly wave."""
    for name, lags in _CASES.items():
        yield _row(name, lags["ar"], lags["ma"], 1 if quick else 3)
