"""Effective draws a second of the beta regression against NumPyro's NUTS, after compilation and warm-up.

The data are simulated from the humidity paper's Model III. Each side runs one chain, so each uses one core, and the
slowest parameter counts.
"""

import time

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

import jaxbeta as jb
from bench.peers import numpyro_regressions as peer
from bench.table import Row

_TRUTH = {
    "mean_coefficients": [0.5847, -0.2068, 0.09414, -0.06676, 0.08844, 0.2708],
    "precision_coefficients": [3.937, -0.1127, -0.2812, 0.1819],
}


def _model(noise: bool) -> jb.BetaRegression:
    precision = jb.Fourier(52, 2, initial_sd=[10, 10, 0, 10])
    return jb.BetaRegression(jb.Fourier(52, 2) + jb.Lags(1), precision + jb.Noise() if noise else precision)


def _least_ess(draws: list[np.ndarray]) -> float:
    return min(float(effective_sample_size(np.asarray(values)).min()) for values in draws)


def _ours(rates: jb.Rates, noise: bool, draws: int, seeds: range) -> float:
    speeds = []
    for seed in seeds:
        fit = jb.fit(
            _model(noise), rates, chains=1, draws=draws, seed=seed, target_r_hat=1.1, target_ess=50, progress=False
        )
        posterior = fit.posterior.drop_vars("precision_noise", errors="ignore")
        speeds.append(_least_ess(list(posterior.values())) / posterior.attrs["sampling_seconds"])
    return float(np.median(speeds))


def _peer(rates: jb.Rates, noise: bool, dense: bool, draws: int, seeds: range) -> float:
    angle = 2 * np.pi * np.arange(2, len(rates.index) + 1) / 52
    waves = np.column_stack([np.ones_like(angle), np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])
    data = np.column_stack([waves, rates.logits[:-1, 0]]), waves[:, [0, 1, 2, 4]], rates.values[1:, 0], noise
    kernel, speeds = NUTS(peer.regression, dense_mass=[("beta", "gamma")] if dense else False), []

    @jax.jit
    def run(state: tuple) -> tuple:
        def step(state: tuple, _: None) -> tuple:
            state = kernel.sample(state, data, {})
            return state, {name: value for name, value in state.z.items() if name != "shocks"}

        return jax.lax.scan(step, state, length=draws)

    with jax.enable_x64():
        for seed in seeds:
            warm, _ = jax.block_until_ready(run(kernel.init(jax.random.key(seed), draws, None, data, {})))
            start = time.perf_counter()
            _, found = jax.device_get(run(warm))
            seconds = time.perf_counter() - start
            if noise:
                found["sd"] = np.exp(found["sd"])
            speeds.append(_least_ess([values[None] for values in found.values()]) / seconds)
    return float(np.median(speeds))


def measure(quick: bool) -> list[Row]:
    """With and without the random effect, against the better of NumPyro's diagonal and dense mass matrices."""
    rates = jb.simulate(_model(noise=False), length=313, frequency="weekly", parameters=_TRUTH).data
    draws, seeds, rows = 1000 if quick else 2000, range(1 if quick else 3), []
    for noise in (False,) if quick else (False, True):
        ours = _ours(rates, noise, draws, seeds)
        diagonal, dense = (_peer(rates, noise, dense, draws, seeds) for dense in (False, True))
        name, best = f"Seasonal regression {'with' if noise else 'without'} noise, NumPyro", max(diagonal, dense)
        note = f"the peer makes {diagonal:,.0f} with its default mass matrix and {dense:,.0f} with a dense one"
        rows.append(Row(name, ours, best, "ESS/s", ours / best, "≥ 1×", ours >= best, note))
    return rows
