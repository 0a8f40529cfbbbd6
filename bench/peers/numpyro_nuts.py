"""NumPyro's NUTS on a reference problem. It compiles once, keeps the program, and runs a chain on each core."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from jax import Array
from numpyro.infer import NUTS, init_to_uniform

from bench.peers import hierarchical_problem, numpyro_hierarchical, numpyro_level
from bench.peers.hierarchical_problem import CHAINS, WARMUP
from bench.process import cache, isolated
from bench.reference import Run, quality

_CHUNK = 50


def _run(folder: Path, seed: int, draws: int, target_accept: float, form: str | None, warmup: int, cold: bool) -> Run:
    jax.config.update("jax_enable_x64", True)
    if not cold:
        jax.config.update("jax_compilation_cache_dir", str(cache() / "numpyro"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = numpyro_level.Problem(folder, form) if form else hierarchical_problem.Problem(folder)
    model, began = numpyro_level.model if form else numpyro_hierarchical.model, time.perf_counter()
    kernel = NUTS(lambda: model(problem), target_accept_prob=target_accept, init_strategy=init_to_uniform(radius=0.5))
    states = [kernel.init(key, warmup) for key in jax.random.split(jax.random.key(seed), CHAINS)]

    def step(state: tuple, _: None) -> tuple[tuple, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        sites = kernel.postprocess_fn((), {})(state.z)
        return state, {name: sites[name] for name in sorted(sites.keys() - state.z)} | {"diverging": state.diverging}

    chunk = jax.jit(lambda state: jax.lax.scan(step, state, length=_CHUNK)).lower(states[0]).compile()

    def advance(chain: int, steps: int) -> dict[str, np.ndarray]:
        records = []
        for _ in range(steps // _CHUNK):
            states[chain], record = jax.block_until_ready(chunk(states[chain]))
            records.append(record)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *records)

    with ThreadPoolExecutor(CHAINS) as pool:
        list(pool.map(advance, range(CHAINS), [warmup] * CHAINS))
        warm = time.perf_counter()
        chains = list(pool.map(advance, range(CHAINS), [draws] * CHAINS))
    seconds, found = time.perf_counter() - warm, jax.tree.map(lambda *parts: np.stack(parts), *chains)
    divergences = int(found.pop("diverging").sum())
    return Run(*quality(folder, problem.posterior(found)), divergences, seconds, warm - began)


def run(
    folder: Path,
    seed: int,
    draws: int,
    target_accept: float,
    *,
    form: str | None = None,
    warmup: int = WARMUP,
    cold: bool = False,
) -> Run:
    """Two chains in a new process. `draws` and `warmup` are for each, in multiples of 50.

    A `form` is that of a local level; without one the problem is the paper's model. A `cold` run compiles anew.
    """
    if draws % _CHUNK or warmup % _CHUNK:
        raise ValueError(f"draws and warmup must be multiples of {_CHUNK}.")
    return isolated(_run, folder, seed, draws, target_accept, form, warmup, cold)
