"""The Kalman likelihood and the state draw for a batch of chains, against dynamax and statsmodels."""

import importlib.util
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag, helmert

from bench.table import Row, skipped
from jaxbeta_kernels.statespace import Sparse, System, Varying, draw_states, log_likelihood

CHAINS, TIMES, SERIES, STATES = 64, 113, 3, 15
TASKS = "Kalman likelihood", "State draw"
Runs = tuple[Callable[[], object], Callable[[], object]]

_SEASON = np.vstack([-np.ones(11), np.eye(10, 11)])
TRANSITION = block_diag([[1.0, 1.0], [0.0, 1.0]], _SEASON, np.eye(2))
LOADING = np.hstack([np.tile(np.eye(13)[0] + np.eye(13)[2], (SERIES, 1)), helmert(SERIES).T])
SELECTION = np.eye(STATES)[:, [0, 1, 2, 13, 14]]


def chains(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's own shock factor, noise variances and observations, as in a Gibbs sampler."""
    rng = np.random.default_rng(seed)
    factors = SELECTION * [0.03, 0.003, 0.002, 0.04, 0.04] * rng.lognormal(0, 0.3, (CHAINS, 1, 5))
    noise = 4e-4 * rng.lognormal(0, 0.5, (CHAINS, TIMES, SERIES))
    return factors, noise, rng.normal(0, 0.04, (CHAINS, TIMES, SERIES)).cumsum(1) - 2


def _first_covariance(evolution: np.ndarray) -> np.ndarray:
    """The peers start at the first observation, one step after θ₀ ~ N(0, I)."""
    return TRANSITION @ TRANSITION.T + evolution


def _batched(likelihood: Callable, draw: Callable) -> Callable[[int], Runs]:
    likelihood, draw = jax.jit(jax.vmap(likelihood)), jax.jit(jax.vmap(draw))

    def runs(seed: int) -> Runs:
        keys, batch = jax.random.split(jax.random.key(seed), CHAINS), jax.device_put(chains(seed))
        return lambda: likelihood(*batch), lambda: draw(keys, *batch)

    return runs


def ours() -> Callable[[int], Runs]:
    def system(factor: jax.Array, noise: jax.Array) -> System:
        return System(np.zeros(STATES), np.eye(STATES), Sparse(TRANSITION), factor, LOADING, Varying(noise))

    return _batched(
        lambda factor, noise, y: log_likelihood(system(factor, noise), y),
        lambda key, factor, noise, y: draw_states(key, system(factor, noise), y).states,
    )


def dynamax() -> Callable[[int], Runs]:
    from dynamax.linear_gaussian_ssm import inference

    def system(factor: jax.Array, noise: jax.Array) -> object:
        evolution = factor @ factor.T
        start = jnp.zeros(STATES), jnp.asarray(_first_covariance(evolution))
        dynamics, emissions = (jnp.asarray(TRANSITION), evolution), (jnp.asarray(LOADING), jax.vmap(jnp.diag)(noise))
        return inference.make_lgssm_params(*start, *dynamics, *emissions)

    return _batched(
        lambda factor, noise, y: inference.lgssm_filter(system(factor, noise), y).marginal_loglik,
        lambda key, factor, noise, y: inference.lgssm_posterior_sample(key, system(factor, noise), y),
    )


def statsmodels() -> Callable[[int], Runs]:
    from statsmodels.tsa.statespace.simulation_smoother import SIMULATION_STATE, SimulationSmoother

    def model(factor: np.ndarray, noise: np.ndarray, y: np.ndarray) -> SimulationSmoother:
        result = SimulationSmoother(SERIES, STATES, 5)
        result.bind(y)
        result["design"], result["obs_cov"] = LOADING, np.eye(SERIES)[..., None] * noise.T
        result["transition"], result["selection"], result["state_cov"] = TRANSITION, factor, np.eye(5)
        result.initialize_known(np.zeros(STATES), _first_covariance(factor @ factor.T))
        result.filter_univariate = True
        return result

    def runs(seed: int) -> Runs:
        models = [model(*chain) for chain in zip(*chains(seed), strict=True)]
        smoothers = [each.simulation_smoother(SIMULATION_STATE) for each in models]
        return lambda: [each.loglike() for each in models], lambda: [each.simulate() for each in smoothers]

    return runs


def _microseconds(run: Callable[[], object], repeats: int) -> float:
    """The median time a chain, after a first call that compiles or fills the caches."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    return 1e6 * statistics.median(seconds[1:]) / CHAINS


def measure(quick: bool) -> list[Row]:
    peers = [peer for peer in (dynamax, statsmodels) if importlib.util.find_spec(peer.__name__)]
    with jax.enable_x64():
        libraries = {library: library() for library in (ours, *peers)}
        times: dict[Callable, list[list[float]]] = {library: [] for library in libraries}
        for seed in range(1 if quick else 3):
            runs = {library: prepare(seed) for library, prepare in libraries.items()}
            for library, tasks in runs.items():
                np.testing.assert_allclose(tasks[0](), runs[ours][0](), rtol=1e-4, err_msg=library.__name__)
            # The libraries take turns, since a shared machine's speed drifts.
            for library, tasks in [*runs.items()] * (1 if quick else 10):
                times[library].append([_microseconds(task, 5) for task in tasks])

    rows, medians = [], {library: np.median(found, axis=0) for library, found in times.items()}
    for peer, target in ((dynamax, "≥ 4×"), (statsmodels, "")):
        for n, task in enumerate(TASKS):
            name = f"{task}, {CHAINS} chains, {STATES} states, {TIMES} steps, over {peer.__name__}"
            if peer not in peers:
                rows.append(skipped(name, target, f"{peer.__name__} is not installed"))
                continue
            ratio = float(medians[peer][n] / medians[ours][n])
            met = ratio >= 4 if target else None
            rows.append(Row(name, medians[ours][n], medians[peer][n], "µs a chain", ratio, target, met))
    return rows
