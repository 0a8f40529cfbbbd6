"""Order probabilities by reversible jump, against a NumPyro fit of each order. Both start with nothing compiled."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxbeta as jb
from bench.peers import numpyro_regressions as peer
from bench.table import Row

_TRUTH = {"coefficients": [0.37, 0.4, 0.1, 0.03], "precision": 100.0}
_MAX_ORDER, _ERROR = 6, 0.01


def _ours(series: np.ndarray, seed: int) -> tuple[float, np.ndarray, float]:
    model, fit, rates = (
        jb.BetaAutoregression(max_order=_MAX_ORDER, precision=jb.Gamma(peer.SHAPE, peer.RATE)),
        jb.fit,
        jb.read(series),
    )
    start = time.perf_counter()
    found = fit(model, rates, seed=seed, progress=False)
    probabilities = found.order_probabilities().to_numpy()[:, 0]
    seconds = time.perf_counter() - start
    visits = (found.posterior["order"].to_numpy() == 1 + np.flatnonzero(probabilities)).astype(float)
    return seconds, probabilities, float(np.max(visits.std(axis=(0, 1)) / np.sqrt(effective_sample_size(visits))))


def _peer(series: np.ndarray, seed: int) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    with jax.enable_x64():
        probabilities = peer.order_probabilities(series, _MAX_ORDER, seed)
    return time.perf_counter() - start, probabilities


def _cold(work: Callable, *arguments: object) -> tuple:
    """`work` in a process of its own, which has compiled nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def measure(quick: bool) -> list[Row]:
    """The paper's BAR(3) with 300 values. The peer takes a minute, so it runs with one seed.

    Its time grows with each further order and ours hardly does, so six orders are a harder test than the paper's 15.
    """
    series = jb.simulate(jb.BetaAutoregression(3), length=300, parameters=_TRUTH).data.values[:, 0]
    runs = [_cold(_ours, series, seed) for seed in range(1 if quick else 3)]
    seconds, probabilities, errors = zip(*runs, strict=True)
    ours, (theirs, expected) = float(np.median(seconds)), _cold(_peer, series, 0)
    gap = np.abs(np.mean(probabilities, axis=0) - expected).max()
    note = f"compilation included; Monte Carlo error {max(errors):.3f}; the peer's are within {gap:.3f} of ours"
    name, met = f"Probabilities of orders 1 to {_MAX_ORDER}, NumPyro", theirs >= 10 * ours and max(errors) <= _ERROR
    return [Row(name, ours, theirs, "s", theirs / ours, "≥ 10×", met, note)]
