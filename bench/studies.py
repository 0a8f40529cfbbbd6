"""The autoregression paper's BAR(3) study, against a loop of NumPyro fits; and the cost of ten times the replicates."""

import math
import os
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxbeta as jb
from bench.peers import numpyro_regressions as peer
from bench.process import isolated
from bench.table import Row
from jaxbeta.cli.process import own_process
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.sampling.lanes import cores

_SIMULATE = {"length": 300, "parameters": {"coefficients": [0.32, 0.5, 0.1, 0.03], "precision": 20.0}}
_MODEL = jb.BetaAutoregression(3, precision=jb.Gamma(peer.SHAPE, peer.RATE))
_CHAINS, _PEER_WARMUP, _PILOT_DRAWS = 4, 500, 300


class _Run(NamedTuple):
    seconds: float
    megabytes: float
    results: pd.DataFrame


def _study(replicates: int, seed: int) -> _Run:
    """A whole study with its files and plots, and the process's peak memory so far."""
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.ConvergenceWarning)
        start = time.perf_counter()
        found = jb.study(_MODEL, simulate=_SIMULATE, replicates=replicates, seed=seed, out=out, progress=False)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return _Run(seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), found.results)


def _studies(*sizes: int) -> list[_Run]:
    """Studies one after another in a process, so that only the first compiles."""
    return [_study(replicates, seed) for seed, replicates in enumerate(sizes)]


def _peer(seeds: list[int], ess: float) -> tuple[float, float, np.ndarray]:
    """The seconds a fit, the mean of the least bulk ESS, and the posterior means, on the data of these seeds."""
    data = [jb.simulate(_MODEL, seed=seed, **_SIMULATE).data.values[:, 0] for seed in seeds]

    def loop(draws: int, series: list[np.ndarray]) -> tuple[float, float, np.ndarray]:
        @jax.jit
        def chain(key: jax.Array, y: jax.Array) -> jax.Array:
            regressors = jax.numpy.column_stack([jax.numpy.ones(len(y) - 3), y[2:-1], y[1:-2], y[:-3]])
            mcmc = MCMC(
                NUTS(peer.autoregression, dense_mass=True),
                num_warmup=_PEER_WARMUP,
                num_samples=draws,
                progress_bar=False,
            )
            mcmc.run(key, regressors, y[3:])
            return jax.numpy.vstack([mcmc.get_samples()["weights"][:, :-1].T, mcmc.get_samples()["precision"]])

        keys = [list(own) for own in jax.random.split(jax.random.key(0), (len(series), _CHAINS))]
        compiled = chain.lower(keys[0][0], series[0]).compile()

        def run(key: jax.Array, y: np.ndarray) -> np.ndarray:
            with jax.enable_x64():
                return np.asarray(compiled(key, y))

        with ThreadPoolExecutor(cores()) as pool:
            start, pairs = time.perf_counter(), zip(keys, series, strict=True)
            fits = [np.stack(list(pool.map(run, own, [y] * _CHAINS)), axis=1) for own, y in pairs]
            seconds = (time.perf_counter() - start) / len(series)
        return seconds, float(np.mean([mixing(fit)[1].min() for fit in fits])), np.mean(fits, axis=(2, 3))

    with jax.enable_x64():
        return loop(math.ceil(_PILOT_DRAWS * ess / loop(_PILOT_DRAWS, data[:2])[1]), data)


def measure(quick: bool) -> list[Row]:
    """Both sides run four chains over all the cores. A pilot sets the peer's draws so as to reach our ESS.

    The peer has a dense mass matrix, which is three times as quick here as NumPyro's default. We have the command
    line's XLA flag, which does not help the peer. Each figure spans many data sets, so there is one run of each.
    """
    replicates, subset = (32, 2) if quick else (256, 6)
    with mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"):
        own_process()
        cold, warm, large = isolated(_studies, replicates, replicates, 10 * replicates)
    each = cold.results.groupby("replicate")
    ess = each["ess_bulk"].min().mean()
    seconds, their_ess, means = isolated(_peer, each["seed"].first()[:subset].tolist(), ess)
    theirs, same = seconds * replicates, cold.results.head(means.size)
    gap = np.abs((means.ravel() - same["mean"]) / same["sd"]).max()
    note = (
        f"our compilation and plots included, the peer's compilation not; the peer is timed on {subset} data sets and "
        f"scaled; least ESS {ess:.0f}, the peer's {their_ess:.0f}; means within {gap:.2f} sd"
    )
    faster, longer, larger = theirs / cold.seconds, large.seconds / warm.seconds, large.megabytes / warm.megabytes
    name, more = f"{replicates} replicates of BAR(3), NumPyro", f"{10 * replicates:,} replicates against {replicates}"
    return [
        Row(name, cold.seconds, theirs, "s", faster, "≥ 20×", faster >= 20, note),
        Row(f"{more}: time", large.seconds, warm.seconds, "s", longer, "≤ 12×", longer <= 12, "compilation excluded"),
        Row(f"{more}: peak memory", large.megabytes, warm.megabytes, "MB", larger, "≤ 1.1×", larger <= 1.1),
    ]
