"""How the hierarchical model's sweep grows with the panel, and a fit of the 51 US states."""

import itertools
import math
import os
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np

from bench.launch import launch
from bench.panels import is_chosen
from bench.process import isolated
from bench.table import Row, skipped
from jaxbeta.cli.process import own_process

Size = tuple[int, int, int]
"""The times, series and chains."""

_COSTS = ("Time", "ms", 1e3), ("Memory", "MB", 1e-6)
_STATES = "us_state_unemployment_nsa.csv"
_STATES_CONFIG = """
[fit]
target_r_hat = 1.05
target_ess = 100
[model]
kind = "hierarchical_beta"
mean = { trend = { order = 2 }, seasonal = { period = 12 }, offsets = {} }
dispersion = { static = {} }
"""


def _use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])


def _sweeper(times: int, series: int, chains: int, warmup: int) -> tuple[Callable[[int], Iterator[float]], int]:
    """For a seed, the seconds of each sweep of the paper's Model 2 after warm-up, chains in a `vmap`; and its bytes."""
    import jax

    import jaxbeta as jb
    from jaxbeta_kernels.loops import compiler_options

    jax.config.update("jax_enable_x64", True)
    model = jb.HierarchicalBeta(jb.Trend(2, damping=0.9) + jb.Seasonal(12) + jb.Offsets(), jb.Trend(1) + jb.Offsets())
    given = {"mean_level_sd": 0.03, "mean_slope_sd": 0.002, "mean_offset_sd": 0.02, "mean_noise_sd": 0.02}
    given |= {"dispersion_level_sd": 0.03, "dispersion_offset_sd": 0.03}
    rates = jb.simulate(model, length=times, series=series, parameters=given).data
    model = model.resolve(rates)
    problem, sampler = model.problems(rates)[0], model.sampler(None)

    def sweep(key: jax.Array, chain: tuple, problem: object, count: jax.Array) -> tuple:
        state, info = sampler.step(jax.random.fold_in(key, count), chain[0], problem, chain[1])
        return state, sampler.adapt(chain[1], state, info, problem, count, warmup)

    def first_keys(seed: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), chains) if chains > 1 else jax.random.key(seed)

    options, problem = compiler_options(jax.default_backend()), jax.device_put(problem)
    init = jax.jit(jax.vmap(sampler.init, (0, None)) if chains > 1 else sampler.init, compiler_options=options)
    traced = jax.jit(jax.vmap(sweep, (0, 0, None, None)) if chains > 1 else sweep)
    compiled = traced.lower(first_keys(0), init(first_keys(0), problem), problem, 0).compile(options)

    def seconds(seed: int) -> Iterator[float]:
        keys = first_keys(seed)
        chain = init(keys, problem)
        for count in itertools.count():
            began = time.perf_counter()
            chain = jax.block_until_ready(compiled(keys, chain, problem, count))
            if count >= warmup:
                yield time.perf_counter() - began

    memory = compiled.memory_analysis()
    return seconds, memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _costs(sizes: list[Size], quick: bool) -> dict[Size, tuple[float, int]]:
    """The seconds and the bytes of a sweep. The sizes take turns, since a shared machine's speed drifts."""
    _use_one_core()  # XLA would give a second core to the large sizes alone.
    own_process()
    sweepers = {size: _sweeper(*size, 2 if quick else 30) for size in sizes}
    found: dict[Size, list[float]] = {size: [] for size in sizes}
    for seed in range(3):
        chains = [(size, sweepers[size][0](seed)) for size in sizes]
        for size, chain in chains * (1 if quick else 10):
            found[size] += itertools.islice(chain, 2, 6)  # The first two fill the caches.
    return {size: (median(found[size]), sweepers[size][1]) for size in sizes}


def _arithmetic() -> float:
    """The billions of float64 operations a second of one core, in products of matrices that fit its cache."""
    _use_one_core()
    import jax

    with jax.enable_x64():
        matrix, square = jax.numpy.ones((512, 512)), jax.jit(lambda x: x @ x)
        seconds = min(timeit.repeat(lambda: square(matrix).block_until_ready(), number=1, repeat=200))
    return 2 * len(matrix) ** 3 / seconds / 1e9


def _growth_rows(quick: bool, only: Sequence[str]) -> list[Row]:
    base, wide = (120, 5, 1), (120, 50, 1)
    steps = {"length, 120 to 1,200": (base, (1200, 5, 1))}
    if not quick:
        steps |= {
            "series, 5 to 50": (base, wide),
            "series, 50 to 500": (wide, (120, 500, 1)),
            "chains, 1 to 10": (base, (120, 5, 10)),
        }
    steps = {name: pair for name, pair in steps.items() if is_chosen(name, only)}
    found = isolated(_costs, list(dict.fromkeys(size for pair in steps.values() for size in pair)), quick)
    rows = []
    for name, (small, large) in steps.items():
        for (what, unit, scale), before, after in zip(_COSTS, found[small], found[large], strict=True):
            figures = scale * after, scale * before, unit, after / before
            rows.append(Row(f"{what} of a sweep at 10× the {name}", *figures, "≤ 13×", after <= 13 * before))
    return [*rows, Row("Matrix products on one core", isolated(_arithmetic), math.nan, "Gflop/s", math.nan, "", None)]


def _states_rows(problems: Path | None, data: Path | None) -> list[Row]:
    name = "51 US states × 519 months to R-hat ≤ 1.05, over `pme_dynamic` to convergence"
    if problems is None or data is None:
        return [skipped(name, "≤ 100×", "it needs --problems and --data")]

    def cold(seed: int, *arguments: str) -> tuple[float, float, float, bool]:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "states.toml").write_text(_STATES_CONFIG)
            run = launch([*(text.format(scratch) for text in arguments), f"--seed={seed}"], Path(scratch))
            return run.seconds, run.sampling_seconds, run.gigabytes, run.converged

    small = np.array([cold(seed, f"--config={problems}/pme_dynamic/model.toml") for seed in range(3)])
    large = np.array([cold(seed, str(data / _STATES), "--config={}/states.toml") for seed in range(3)])
    (seconds, sampling), (peer, peer_sampling) = np.median(large[:, :2], 0), np.median(small[:, :2], 0)
    note = f"whole processes, cold; sampling alone {sampling:.0f} s, {sampling / peer_sampling:.0f}×"
    met, gigabytes = seconds <= 100 * peer and large[:, 3].all(), large[:, 2].max()
    return [
        Row(name, seconds, peer, "s", seconds / peer, "≤ 100×", met, note),
        Row("Peak memory of the US states", gigabytes, math.nan, "GB", math.nan, "< 6", gigabytes < 6),
    ]


def measure(quick: bool, problems: Path | None = None, data: Path | None = None, only: Sequence[str] = ()) -> list[Row]:
    return _growth_rows(quick, only) + ([] if quick or not is_chosen("states", only) else _states_rows(problems, data))
