"""Effective draws a second of the default `DynamicDirichlet` against NumPyro's NUTS, after compilation and warm-up.

The data are four simulated shares over 120 quarters. Each side runs one chain, and they take turns. The slowest of the
scales, the dampings, the precision and the mean at three times counts, and so does the best of the peer's forms.
"""

import functools
import time
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from numpyro.infer import NUTS, init_to_uniform

import jaxbeta as jb
from bench.peers import numpyro_dirichlet as peer
from bench.table import Row
from jaxbeta.errors import require_known
from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta_kernels.loops import compiler_options

Turn = tuple[dict[str, np.ndarray], float]
"""Some draws of one chain, and the seconds that they took."""

_CHUNK, _WARMUP, _TARGET = 50, 300, 10
_TRUTH = {
    "mean_slope_sd": 0.002,
    "mean_slope_damping": 0.9,
    "mean_level_2_sd": 0.02,
    "mean_level_2_damping": 0.8,
    "precision": 30_000,
}


def _ours(rates: jb.Rates, draws: int) -> Iterator[Turn]:
    with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
        fit, spent = jb.fit(jb.DynamicDirichlet(), rates, chains=1, draws=draws, progress=False), 0.0
    while True:
        seconds = fit.posterior.attrs["sampling_seconds"]
        yield {name: values[0, -draws:] for name, values in peer.comparable(fit).items()}, seconds - spent
        with warnings.catch_warnings(action="ignore", category=jb.ConvergenceWarning):
            fit, spent = fit.resume(draws), seconds


def nuts(rates: jb.Rates, form: str, draws: int, warmup: int = _WARMUP, target_accept: float = 0.8) -> Iterator[Turn]:
    """One chain of the peer, in float64. Its scans get the compiler options that ours have."""
    model = functools.partial(peer.model, jb.DynamicDirichlet().resolve(rates), rates, peer.FORMS[form])
    kernel = NUTS(model, target_accept_prob=target_accept, init_strategy=init_to_uniform(radius=0.5))

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, {name: x for name, x in kernel.postprocess_fn((), {})(state.z).items() if name not in state.z}

    with jax.enable_x64():
        state = kernel.init(jax.random.key(0), warmup)
        options = compiler_options(jax.default_backend())
        chunk = jax.jit(lambda state: jax.lax.scan(step, state, length=_CHUNK)).lower(state).compile(options)
        for _ in range(warmup // _CHUNK):
            state, _ = jax.block_until_ready(chunk(state))
    while True:
        began, records = time.perf_counter(), []
        with jax.enable_x64():
            for _ in range(draws // _CHUNK):
                state, record = jax.block_until_ready(chunk(state))
                records.append(record)
        yield jax.tree.map(lambda *parts: np.concatenate(parts), *records), time.perf_counter() - began


def _speed(turns: Sequence[Turn]) -> tuple[float, float]:
    """The least effective sample size, and that for each second."""
    draws = np.concatenate([np.column_stack([x.reshape(len(x), -1) for x in found.values()]) for found, _ in turns])
    least = float(mixing(draws.T[:, None])[1].min())
    return least, least / sum(seconds for _, seconds in turns)


def measure(quick: bool, forms: Sequence[str] = (), seeds: int = 3) -> list[Row]:
    """`seeds` is the number of turns. The form with nothing centred is so slow that it runs only if it is named."""
    require_known("form", forms, peer.FORMS)
    rates = jb.simulate(jb.DynamicDirichlet(), length=120, series=4, frequency="quarterly", parameters=_TRUTH).data
    forms = forms or (["signal"] if quick else ["signal", "slopes", "levels"])
    contestants = {"jaxbeta": _ours(rates, 300 if quick else 1500)}
    contestants |= {form: nuts(rates, form, _CHUNK, 2 * _CHUNK) if quick else nuts(rates, form, 300) for form in forms}
    rounds = [[next(chain) for chain in contestants.values()] for _ in range(1 if quick else seeds)]
    found = dict(zip(contestants, map(_speed, zip(*rounds, strict=True)), strict=True))
    ours, best = found["jaxbeta"][1], max(found[form][1] for form in forms)
    note = "; ".join(f"{name} {speed:.3g} (ESS {least:.0f})" for name, (least, speed) in found.items())
    name = "Dynamic Dirichlet, over the best form of NumPyro's NUTS"
    return [Row(name, ours, best, "ESS/s", ours / best, f"≥ {_TARGET}×", ours >= _TARGET * best, note)]
