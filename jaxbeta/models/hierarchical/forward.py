"""Running the model forward in time, for forecasts and simulations. Arrays have a leading axis of samples."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit, logit

from jaxbeta.errors import require_known
from jaxbeta.models.parameters import fixed
from jaxbeta.streams import generator
from jaxbeta_kernels.latent.base import describe, describe_noise
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.model import Problem

Samples = Float[np.ndarray, "sample time series"]


def _normal(rng: np.random.Generator, shape: tuple[int, ...], part: str) -> np.ndarray:
    """Standard normal draws of shape (sample, series, n), centred over the series for own states."""
    draws = rng.standard_normal(shape)
    return draws - draws.mean(1, keepdims=True) if part == "own" else draws


def _evolve(
    rng: np.random.Generator, dynamics: Dynamics, part: str, factor: np.ndarray, state: np.ndarray
) -> Float[np.ndarray, "sample series state"]:
    """One step on from `state`. The series axis of common states has length one."""
    state = state @ np.asarray(dynamics.matrix).T
    state[..., list(dynamics.driven)] += _normal(rng, (*state.shape[:2], len(dynamics.driven)), part) @ factor.mT
    return state


def _with_noise(rng: np.random.Generator, signals: dict[str, Samples], factors: np.ndarray) -> tuple[Samples, Samples]:
    """The logit mean and the log precision."""
    noise = np.einsum("sijk,stik->jsti", factors, rng.standard_normal((*signals["mean"].shape, 2)))
    return signals["mean"] + noise[1], -(signals["dispersion"] + noise[0])


def forecast(rng: np.random.Generator, problem: Problem, draws: Mapping[str, np.ndarray]) -> tuple[Samples, Samples]:
    """The logit mean and the log precision after the problem's origin, going on from each posterior draw."""
    samples, (times, series) = len(draws["noise_factor"]), problem.logits.shape
    signals, origin = {}, int(problem.origin)
    for name, process in ("mean", problem.mean), ("dispersion", problem.dispersion):
        signals[name] = np.zeros((samples, times - origin - 1, series))
        for part, dynamics in process.parts.items():
            state = draws[f"final_{name}_{part}"].reshape(samples, -1, dynamics.size)
            factor = draws.get(f"{name}_{part}_factor", np.zeros((0, 0)))
            for step, loading in enumerate(dynamics.loading.T[origin + 1 :]):
                state = _evolve(rng, dynamics, part, factor, state)
                signals[name][:, step] += (loading * state[..., dynamics.loaded]).sum(-1)
    return _with_noise(rng, signals, draws["noise_factor"])


@jax.jit
def _prior_factors(key: PRNGKeyArray, problem: Problem) -> dict[str, Any]:
    priors = {
        f"{name}_{part}": dynamics.prior
        for name, process in (("mean", problem.mean), ("dispersion", problem.dispersion))
        for part, dynamics in process.parts.items()
    }
    dtype, (noise_key, *keys) = problem.logits.dtype, jax.random.split(key, len(priors) + 1)
    factors = {name: p.factor(p.sample(k, dtype)) for (name, p), k in zip(priors.items(), keys, strict=True)}
    noise_keys = jax.random.split(noise_key, problem.logits.shape[1])
    return factors | {"noise": jax.vmap(lambda k: problem.noise.factor(problem.noise.sample(k, dtype)))(noise_keys)}


def simulate(key: PRNGKeyArray, problem: Problem, parameters: Mapping[str, Any]) -> tuple[dict[str, Any], Any, Any]:
    """One draw from the prior but for the given `parameters`, named as a posterior draw; its η₁; its log precision."""
    rng, (times, series) = generator(key), problem.logits.shape
    factors = {name: np.array(factor) for name, factor in _prior_factors(key, problem).items()}
    settable = []

    def given(name: str, shape: tuple[int, ...], within: str) -> np.ndarray | None:
        settable.append(name)
        return fixed(name, parameters[name], shape, within) if name in parameters else None

    def set_sd(name: str, factor: np.ndarray, row: int) -> None:
        """Scale one row of a Cholesky factor, which keeps the correlations."""
        if (sd := given(name, factor.shape[:-2], "0 or more")) is not None:
            factor[..., row, row] += ~factor[..., row, :].any(-1)
            factor[..., row, :] *= (sd / np.linalg.norm(factor[..., row, :], axis=-1))[..., None]

    truth: dict[str, Any] = {}
    signals = {}
    for name, process in ("mean", problem.mean), ("dispersion", problem.dispersion):
        signals[name] = np.zeros((1, times, series))
        if name == "mean" or not problem.static_precision:
            set_sd(f"{name}_noise_sd", factors["noise"], int(name == "mean"))
        for part, dynamics in process.parts.items():
            factor = factors[f"{name}_{part}"]
            for row, shock in enumerate(dynamics.shock_names):
                set_sd(f"{name}_{shock}_sd", factor, row)
            initial = _normal(rng, (1, series if part == "own" else 1, dynamics.size), part)
            path = [dynamics.initial_mean + initial @ dynamics.initial_factor.T]
            for _ in range(times):
                path.append(_evolve(rng, dynamics, part, factor, path[-1]))
            states = np.concatenate(path[1:])
            signals[name] += (dynamics.loading.T * states[..., dynamics.loaded]).sum(-1)
            truth |= describe(name, dynamics, factor, (states if part == "own" else states[:, 0]).T)

    (logit_mean,), (log_precision,) = _with_noise(rng, signals, factors["noise"][None])
    if (mu := given("mu", (times, series), "between 0 and 1")) is not None:
        logit_mean = logit(mu)
    shape = (series,) if problem.static_precision else (times, series)
    if (precision := given("precision", shape, "positive")) is not None:
        log_precision = np.broadcast_to(np.log(precision), (times, series))
    require_known("parameter", parameters, settable)
    precision = np.exp(log_precision[0] if problem.static_precision else log_precision)
    truth |= describe_noise(problem, factors["noise"]) | {"mu": expit(logit_mean), "precision": precision}
    return truth, logit_mean, log_precision
