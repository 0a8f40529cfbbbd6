"""NumPyro's NUTS on the hierarchical model, in the best form that we could write for it.

With precise data the mean's level plus season and its offsets are centred. Everything else is non-centred, with each
scale the size of a signed normal and each random walk placed by its average, which the data know better than its
start. The peer has jaxbeta's beta density, compiles once, and runs a chain on each core.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import HalfNormal, ImproperUniform, Normal, constraints
from numpyro.infer import NUTS, init_to_uniform

from bench.peers.hierarchical_problem import CHAINS, WARMUP, Problem, Process
from bench.process import isolated
from bench.reference import Run, quality
from jaxbeta_kernels import beta

_CHUNK = 50


def _normal(name: str, *shape: int) -> Array:
    return numpyro.sample(name, Normal().expand(shape).to_event())


def _flat(name: str, *shape: int) -> Array:
    return numpyro.sample(name, ImproperUniform(constraints.real, (), shape))


def _signed(name: str, scale: float, *shape: int) -> Array:
    value = scale * _normal(f"{name}_signed", *shape)
    numpyro.deterministic(name, jnp.abs(value))
    return value


def _season(problem: Problem) -> Array:
    """Each effect is that of a period before, plus the change in the shock."""
    length, period = len(problem.logits), len(problem.season_basis)
    shocks = _signed("mean_seasonal_sd", problem.season_scale) * _normal("season_shocks", length)
    changes = jnp.pad(jnp.diff(shocks, prepend=0), (0, -length % period)).reshape(-1, period)
    return (problem.season_basis @ _normal("season_start", period - 1) + changes.cumsum(0)).ravel()[:length]


def _placed(name: str, path: Array, mean: float, sd: float, guess: float | np.ndarray) -> Array:
    """`path` plus a start with this normal prior. The parameter is the average of the sum, less `guess`."""
    start = guess + _flat(f"{name}_average", *path.shape[1:]) - path.mean(0)
    numpyro.factor(f"{name}_start", Normal(mean, sd).log_prob(start).sum())
    return start + path


def _slope(name: str, prior: Process, length: int) -> Array:
    """The slope at times 0 to T."""
    shocks = _signed(f"{name}_slope_sd", prior.scales[1]) * _normal(f"{name}_slope_shocks", length)
    sd = prior.initial_sd[1]
    return sd * _placed(f"{name}_slope", jnp.append(0, shocks.cumsum()) / sd, prior.initial_mean[1] / sd, 1, 0)


def _non_centred(name: str, prior: Process, slope: Array, series: int, guess: float) -> tuple[Array, Array]:
    length = len(slope) - 1
    steps = slope[:-1] + _signed(f"{name}_level_sd", prior.scales[0]) * _normal(f"{name}_level_shocks", length)
    level = _placed(f"{name}_level", steps.cumsum(0), prior.initial_mean[0], prior.initial_sd[0], guess)
    steps = _signed(f"{name}_offset_sd", prior.scales[2]) * _normal(f"{name}_offset_shocks", length, series - 1)
    return level, _placed(f"{name}_offset", steps.cumsum(0), 0, prior.offset_sd, 0)


def _centred(problem: Problem, slope: Array, season: Array) -> tuple[Array, Array]:
    prior, (length, series) = problem.mean, problem.logits.shape
    level = problem.guess.mean(1) + problem.unit * _flat("signal", length) - season
    offsets = problem.guess @ problem.contrasts.T + problem.unit * _flat("offsets", length, series - 1)
    walks = {
        "level": (jnp.diff(level, prepend=prior.initial_mean[0]) - slope[:-1], prior.initial_sd[0], prior.scales[0]),
        "offset": (jnp.diff(offsets, axis=0, prepend=0), prior.offset_sd, prior.scales[2]),
    }
    for name, (steps, initial_sd, scale) in walks.items():
        sd = numpyro.deterministic(f"mean_{name}_sd", scale * numpyro.sample(f"{name}_size", HalfNormal()))
        first, rest = Normal(0, jnp.hypot(initial_sd, sd)).log_prob(steps[0]), Normal(0, sd).log_prob(steps[1:])
        numpyro.factor(f"{name}_walk", first.sum() + rest.sum())
    return level, offsets


def _predictor(name: str, problem: Problem, prior: Process, common: Array, offsets: Array) -> Array:
    length, series = problem.logits.shape
    noise = _signed(f"{name}_noise_sd", prior.scales[3], series) * _normal(f"{name}_noise", length, series)
    return common[:, None] + offsets @ problem.contrasts + noise


def model(problem: Problem) -> None:
    length, series = problem.logits.shape
    season, slope = _season(problem), _slope("mean", problem.mean, length)
    if problem.centred:
        level, offsets = _centred(problem, slope, season)
    else:
        level, offsets = _non_centred("mean", problem.mean, slope, series, problem.guess.mean())
    logit_mean = _predictor("mean", problem, problem.mean, level + season, offsets)

    if prior := problem.dispersion:
        states = _non_centred("dispersion", prior, _slope("dispersion", prior, length), series, prior.initial_mean[0])
        log_precision = -_predictor("dispersion", problem, prior, *states)
    else:
        constant = problem.static["initial_mean"] + problem.static["initial_sd"] * _normal("dispersion", series)
        log_precision = -jnp.broadcast_to(constant, (length, series))
    numpyro.factor("y", beta.logit_log_density(problem.guess, logit_mean, log_precision).sum(where=problem.observed))

    paths = {"mean_level": level, "mean_slope": slope[1:], "mean_seasonal": season}
    for name, path in (paths | {"mu": jax.nn.sigmoid(logit_mean), "precision": jnp.exp(log_precision)}).items():
        numpyro.deterministic(name, path[problem.times])


def _run(folder: Path, seed: int, draws: int, warmup: int) -> Run:
    jax.config.update("jax_enable_x64", True)
    problem, began = Problem(folder), time.perf_counter()
    kernel = NUTS(lambda: model(problem), init_strategy=init_to_uniform(radius=0.5))
    states = [kernel.init(key, warmup) for key in jax.random.split(jax.random.key(seed), CHAINS)]

    def step(state: tuple, _: None) -> tuple[tuple, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        sites = kernel.postprocess_fn((), {})(state.z)
        return state, {name: sites[name] for name in sites.keys() - state.z.keys()} | {"diverging": state.diverging}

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


def run(folder: Path, seed: int, draws: int, *, warmup: int = WARMUP) -> Run:
    """Two chains in a new process. `draws` and `warmup` are for each, in multiples of 50."""
    if draws % _CHUNK or warmup % _CHUNK:
        raise ValueError(f"draws and warmup must be multiples of {_CHUNK}.")
    return isolated(_run, folder, seed, draws, warmup)
