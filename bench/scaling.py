"""How the hierarchical model's sweep grows with the panel, and a fit of the 51 US states."""

import math
import os
import tempfile
import time
from pathlib import Path
from statistics import median

from bench.launch import launch
from bench.process import isolated
from bench.table import Row, skipped
from jaxbeta.cli.process import own_process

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


def _sweep(times: int, series: int, chains: int, sweeps: int) -> tuple[float, float]:
    """The seconds and the bytes of one tuned sweep of the paper's Model 2, with its chains in a `vmap`."""
    if hasattr(os, "sched_setaffinity"):  # XLA would give a second core to the large sizes alone.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    own_process()
    import jax

    import jaxbeta as jb
    from jaxbeta.inference.compilation import compiler_options

    jax.config.update("jax_enable_x64", True)
    model = jb.HierarchicalBeta(jb.Trend(2, damping=0.9) + jb.Seasonal(12) + jb.Offsets(), jb.Trend(1) + jb.Offsets())
    given = {"mean_level_sd": 0.03, "mean_slope_sd": 0.002, "mean_offset_sd": 0.02, "mean_noise_sd": 0.02}
    given |= {"dispersion_level_sd": 0.03, "dispersion_offset_sd": 0.03}
    rates = jb.simulate(model, length=times, series=series, parameters=given).data
    model = model.resolve(rates)
    problem, sampler = model.problems(rates)[0], model.sampler(None)

    def sweep(key: jax.Array, chain: tuple, problem: object, count: jax.Array) -> tuple:
        state, info = sampler.step(jax.random.fold_in(key, count), chain[0], problem, chain[1])
        return state, sampler.adapt(chain[1], state, info, problem, count, sweeps)

    keys, options = jax.random.split(jax.random.key(0), chains), compiler_options(jax.default_backend())
    chain = jax.jit(jax.vmap(sampler.init, (0, None)), compiler_options=options)(keys, problem)
    if chains == 1:
        keys, chain = jax.tree.map(lambda x: x[0], (keys, chain))
    problem = jax.device_put(problem)
    compiled = (
        jax.jit(sweep if chains == 1 else jax.vmap(sweep, (0, 0, None, None)))
        .lower(keys, chain, problem, 0)
        .compile(options)
    )
    seconds = []
    for count in range(sweeps):
        began = time.perf_counter()
        chain = jax.block_until_ready(compiled(keys, chain, problem, count))
        seconds.append(time.perf_counter() - began)
    memory = compiled.memory_analysis()
    return median(
        seconds[sweeps // 2 :]
    ), memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _growth_rows(quick: bool) -> list[Row]:
    base, wide = (120, 5, 1), (120, 50, 1)
    steps = {"length, 120 to 1,200": (base, (1200, 5, 1))}
    if not quick:
        steps |= {
            "series, 5 to 50": (base, wide),
            "series, 50 to 500": (wide, (120, 500, 1)),
            "chains, 1 to 10": (base, (120, 5, 10)),
        }
    sizes = dict.fromkeys(size for pair in steps.values() for size in pair)
    found = {size: isolated(_sweep, *size, 10 if quick else 100) for size in sizes}
    rows = []
    for name, (small, large) in steps.items():
        for what, unit, scale, before, after in zip(
            ("Time", "Memory"), ("ms", "MB"), (1e3, 1e-6), found[small], found[large], strict=True
        ):
            ratio = after / before
            rows.append(
                Row(
                    f"{what} of a sweep at 10× the {name}",
                    scale * after,
                    scale * before,
                    unit,
                    ratio,
                    "≤ 13×",
                    ratio <= 13,
                )
            )
    return rows


def _states_rows(problems: Path | None, data: Path | None) -> list[Row]:
    name = "51 US states × 519 months to R-hat ≤ 1.05, over `pme_dynamic` to convergence"
    if problems is None or data is None:
        return [skipped(name, "≤ 100×", "it needs --problems and --data")]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "states.toml").write_text(_STATES_CONFIG)
        small = launch([f"--config={problems}/pme_dynamic/model.toml"], folder / "small")
        large = launch([str(data / _STATES), f"--config={folder}/states.toml"], folder / "large")
    ratio, sampling = large.seconds / small.seconds, large.sampling_seconds / small.sampling_seconds
    note = f"whole processes, cold, one seed; sampling alone {large.sampling_seconds:.0f} s, {sampling:.1f}×"
    return [
        Row(name, large.seconds, small.seconds, "s", ratio, "≤ 100×", ratio <= 100 and large.converged, note),
        Row("Peak memory of the US states", large.gigabytes, math.nan, "GB", math.nan, "< 6", large.gigabytes < 6),
    ]


def measure(quick: bool, problems: Path | None = None, data: Path | None = None) -> list[Row]:
    return _growth_rows(quick) + ([] if quick else _states_rows(problems, data))
