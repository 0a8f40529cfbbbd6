"""nutpie's NUTS on the potential of the NumPyro models. Each gradient takes the GIL, so each chain has a process."""

import importlib.util
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from bench.peers import hierarchical_problem, numpyro_hierarchical, numpyro_level
from bench.peers.hierarchical_problem import CHAINS, WARMUP, Tables
from bench.process import cache, isolated
from bench.reference import Run, quality
from jaxbeta import xla
from jaxbeta_kernels.loops import compiler_options

MASS_MATRICES = ("diagonal", "low-rank")


class _Chain(NamedTuple):
    draws: dict[str, np.ndarray]
    divergences: int
    sampling_seconds: float
    startup_seconds: float


def is_installed() -> bool:
    return importlib.util.find_spec("nutpie") is not None


def _compiled(log_density: Callable[[Array], Array], start: np.ndarray) -> Callable[[np.ndarray], tuple]:
    """The density and its gradient, which travel in one array since each transfer costs microseconds."""

    def packed(position: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(log_density)(state[1][:-1])
            return state[0] + 1, jnp.append(gradient, value)

        # XLA makes one function only of a loop, and drops a loop that it can see runs once. This one starts at 0.
        first = jnp.where(position[0] == np.inf, -1, 0)
        return jax.lax.while_loop(lambda state: state[0] < 1, step, (first, jnp.append(position, 0)))[1]

    program = jax.jit(packed).lower(start).compile(compiler_options("cpu"))

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        both = np.asarray(program(position))
        return float(both[-1]), both[:-1]

    return evaluate


def _chain(folder: Path, form: str | None, seed: int, warmup: int, **settings: float) -> _Chain:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    if not xla.is_chosen():
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {xla.SMALL_LOOPS}".strip()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_compilation_cache_dir", str(cache() / "nutpie"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    problem = numpyro_level.Problem(folder, form) if form else hierarchical_problem.Problem(folder)
    model, began = numpyro_level.model if form else numpyro_hierarchical.model, time.perf_counter()
    # Only shapes are wanted, and NumPyro would compile each operation on its own to find values.
    shapes = jax.eval_shape(lambda key: initialize_model(key, model, model_args=(problem,))[0].z, jax.random.key(0))
    zeros, unravel = ravel_pytree({name: np.zeros(site.shape) for name, site in shapes.items()})
    start, stamps = np.random.default_rng(seed).uniform(-0.5, 0.5, zeros.size), []
    evaluate = _compiled(lambda position: -potential_energy(model, (problem,), {}, unravel(position)), start)

    def record(position: np.ndarray) -> dict[str, np.ndarray]:
        """nutpie calls this once a draw, in warm-up too."""
        stamps.append(time.perf_counter())
        return {"position": position.copy()}

    def derived(position: Array) -> dict[str, Array]:
        sites = constrain_fn(model, (problem,), {}, unravel(position), return_deterministic=True)
        return {name: sites[name] for name in sites.keys() - shapes}

    layout = [np.dtype(float)], [start.shape], ["position"]
    target = from_pyfunc(
        start.size, lambda: evaluate, lambda *_: record, *layout, make_initial_point_fn=lambda _: start.copy()
    )
    trace = nutpie.sample(target, tune=warmup, chains=1, seed=seed, save_warmup=False, progress_bar=False, **settings)
    if len(stamps) != warmup + settings["draws"]:
        raise RuntimeError(f"nutpie recorded {len(stamps)} draws, so the end of its warm-up is unknown.")
    draws = jax.device_get(jax.jit(jax.vmap(derived))(trace.posterior["position"].to_numpy()[0]))
    warm = stamps[warmup - 1]
    return _Chain(draws, int(trace.sample_stats["diverging"].sum()), stamps[-1] - warm, warm - began)


def run(
    folder: Path,
    seed: int,
    draws: int,
    target_accept: float,
    *,
    form: str | None = None,
    warmup: int = WARMUP,
    mass_matrix: str = "diagonal",
) -> Run:
    """Two chains, as in `numpyro_nuts.run`. The seconds are the slower chain's, from its first draw to its last."""
    settings = {"draws": draws, "target_accept": target_accept}
    settings["low_rank_modified_mass_matrix"] = mass_matrix == "low-rank"
    with ThreadPoolExecutor(CHAINS) as pool:
        seeds = range(CHAINS * seed, CHAINS * (seed + 1))
        chains = pool.map(lambda own: isolated(_chain, folder, form, own, warmup, **settings), seeds)
        found, divergences, sampling, startup = zip(*chains, strict=True)
    posterior = Tables(folder).posterior(jax.tree.map(lambda *parts: np.stack(parts), *found))
    return Run(*quality(folder, posterior), sum(divergences), max(sampling), max(startup))
