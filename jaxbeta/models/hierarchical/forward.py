"""Running the model forward in time, for forecasts and simulations. Arrays have leading axes of samples and series."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit, logit

from jaxbeta.errors import require_known
from jaxbeta.models.parameters import fixed
from jaxbeta.streams import generator, next_stream
from jaxbeta_kernels import loops
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.record import Draw, describe_noise

Samples = Float[np.ndarray, "sample time series"]


class _Part(NamedTuple):
    """Some dynamics of the mean or the dispersion. `kind` is "common", "own" for offsets, "each" or "fixed"."""

    process: str
    kind: str
    dynamics: Dynamics

    @property
    def name(self) -> str:
        return f"{self.process}_{self.kind}"

    @property
    def independent(self) -> bool:
        return self.kind in ("each", "fixed")

    @property
    def loading(self) -> Float[np.ndarray, "time #series loaded"]:
        loading = self.dynamics.loading
        return loading[:, :, 0].transpose(2, 0, 1) if self.independent else loading.T

    def normal(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Standard normal draws, centred over the series for offsets."""
        draws = rng.standard_normal(shape)
        return draws - draws.mean(1, keepdims=True) if self.kind == "own" else draws

    def evolve(
        self, rng: np.random.Generator, factor: np.ndarray, diagonal: np.ndarray | None, state: np.ndarray
    ) -> tuple[Float[np.ndarray, "sample series state"], Float[np.ndarray, "sample series shock"]]:
        """One step on from `state`, and its shocks in units of their deviations. Common states are one series."""
        dynamics = self.dynamics
        matrix = np.asarray(dynamics.matrix[0] if self.independent else dynamics.matrix)
        moved, shocks = state @ matrix.T, self.normal(rng, (*state.shape[:2], len(dynamics.driven)))
        if diagonal is not None:
            moved += (diagonal.reshape(len(state), -1, len(matrix)) - np.diagonal(matrix)) * state
        if dynamics.heavy:
            series = state.shape[1] if self.independent else 1
            shocks[..., dynamics.heavy] *= _tails(rng, dynamics.df, (len(state), series, len(dynamics.heavy)))
        if dynamics.driven:
            moved[..., dynamics.driven] += (
                (factor @ shocks[..., None])[..., 0] if self.independent else shocks @ factor.mT
            )
        return moved, shocks


def _parts(problem: Problem) -> Iterator[_Part]:
    for name, process in problem.processes.items():
        yield from (_Part(name, kind, dynamics) for kind, dynamics in process.parts.items())
    if problem.each:
        yield _Part("mean", "each", problem.each.moving)
        if problem.each.fixed:
            yield _Part("mean", "fixed", problem.each.fixed)


def _tails(rng: np.random.Generator, df: Any, shape: tuple[int, ...]) -> np.ndarray:
    """What turns standard normal draws into Student t ones."""
    return np.sqrt(df / np.maximum(rng.chisquare(df, shape), 1e-200))


def _with_noise(
    rng: np.random.Generator, problem: Problem, signals: dict[str, Samples], factors: np.ndarray
) -> tuple[Samples, Samples, dict[str, Samples]]:
    """The predictor, the log precision, and any Student t noises in units of their deviations."""
    draws, heavy = rng.standard_normal((*signals["mean"].shape, 2)), {}
    for name, df in problem.noise_df.items():
        heavy[f"{name}_shock"] = draws[..., int(name == "mean_noise")]
        heavy[f"{name}_shock"] *= _tails(rng, df, draws.shape[:-1])
    noise = np.einsum("sijk,stik->jsti", factors, draws)
    for name in heavy:  # A half-normal scale is drawn with a sign, which belongs to the shock.
        row = int(name == "mean_noise_shock")
        heavy[name] = heavy[name] * np.where(factors[:, None, :, row, row] < 0, -1, 1)
    return signals["mean"] + noise[1], -(signals["dispersion"] + noise[0]), heavy


def forecast(rng: np.random.Generator, problem: Problem, draws: Mapping[str, np.ndarray]) -> tuple[Samples, Samples]:
    """The predictor and the log precision after the problem's origin, going on from each posterior draw."""
    samples, (times, series), origin = len(draws["noise_factor"]), problem.values.shape, int(problem.origin)
    signals = {name: np.zeros((samples, times - origin - 1, series)) for name in problem.processes}
    for part in _parts(problem):
        state = draws[f"final_{part.name}"].reshape(samples, -1, part.dynamics.size)
        factor, diagonal = draws.get(f"{part.name}_factor", np.zeros((0, 0))), draws.get(f"final_{part.name}_diagonal")
        for step, loading in enumerate(part.loading[origin + 1 :]):
            state, _ = part.evolve(rng, factor, diagonal, state)
            signals[part.process][:, step] += (loading * state[..., part.dynamics.loaded]).sum(-1)
    return _with_noise(rng, problem, signals, draws["noise_factor"])[:2]


@loops.jit
def _from_prior(key: PRNGKeyArray, problem: Problem) -> tuple[dict[str, Any], Any]:
    """Each part's factor and the diagonal of its transition; and the noise's factors."""
    dtype, series, parts = problem.values.dtype, problem.values.shape[1], list(_parts(problem))
    noise_key, *keys = jax.random.split(key, len(parts) + 1)

    def described(dynamics: Dynamics, scales: Any) -> tuple[Any, Any]:
        return dynamics.prior.factor(scales), jnp.diagonal(dynamics.transition(scales).matrix)

    found = {}
    for part, part_key in zip(parts, keys, strict=True):
        if not part.independent:
            found[part.name] = described(part.dynamics, part.dynamics.prior.sample(part_key, dtype))
            continue
        own_keys = jax.random.split(part_key, series + 1)
        scales = jax.vmap(lambda dynamics, k: dynamics.prior.sample(k, dtype))(part.dynamics, own_keys[1:])
        if problem.each and part.kind == "each":
            shared = problem.each.shared.sample(own_keys[0], dtype)
            scales = scales.at[:, np.array(problem.each.pooled, int)].multiply(jnp.abs(shared))
        found[part.name] = jax.vmap(described)(part.dynamics, scales)
    noise = jax.vmap(lambda k: problem.noise.factor(problem.noise.sample(k, dtype)))
    return found, noise(jax.random.split(noise_key, series))


def from_prior(rng: np.random.Generator, problem: Problem, count: int) -> tuple[Samples, Samples]:
    """`count` paths of the predictor and the log precision: a forecast from before the first time."""
    each = [jax.device_get(_from_prior(next_stream(rng), problem)) for _ in range(count)]
    drawn, noise = jax.tree.map(lambda *arrays: np.stack(arrays).astype(float), *each)
    draws = {"noise_factor": noise}
    for part in _parts(problem):
        dynamics, (factor, diagonal) = part.dynamics, drawn[part.name]
        initial = part.normal(rng, (count, 1 if part.kind == "common" else problem.values.shape[1], dynamics.size))
        draws[f"final_{part.name}"] = dynamics.initial_mean + (dynamics.initial_factor @ initial[..., None])[..., 0]
        draws |= {f"{part.name}_factor": factor} | (
            {f"final_{part.name}_diagonal": diagonal} if dynamics.damped else {}
        )
    return forecast(rng, dataclasses.replace(problem, origin=np.asarray(-1)), draws)


def simulate(
    key: PRNGKeyArray, problem: Problem, parameters: Mapping[str, Any], others: list[str]
) -> tuple[dict[str, Any], Any, Any]:
    """One draw from the prior but for the given `parameters`, named as a posterior draw; its η₁; its log precision.

    The caller sets the parameters that are named in `others`.
    """
    rng, (times, series), settable = generator(key), problem.values.shape, list(others)
    drawn, noise = jax.tree.map(np.array, _from_prior(key, problem))

    def given(name: str, shape: tuple[int, ...], within: str) -> np.ndarray | None:
        settable.append(name)
        return fixed(name, parameters[name], shape, within) if name in parameters else None

    def set_sd(name: str, factor: np.ndarray, row: int) -> None:
        """Scale one row of a Cholesky factor, which keeps the correlations."""
        if (sd := given(name, factor.shape[:-2], "0 or more")) is not None:
            factor[..., row, row] += ~factor[..., row, :].any(-1)
            factor[..., row, :] *= (sd / np.linalg.norm(factor[..., row, :], axis=-1))[..., None]

    truth: dict[str, Any] = {}
    signals = {name: np.zeros((1, times, series)) for name in problem.processes}
    set_sd("mean_noise_sd", noise, 1)
    if not problem.static_precision:
        set_sd("dispersion_noise_sd", noise, 0)
    for part in _parts(problem):
        dynamics, (factor, diagonal), is_common = part.dynamics, drawn[part.name], part.kind == "common"
        for row, shock in enumerate(dynamics.shock_names):
            set_sd(f"{part.process}_{shock}_sd", factor, row)
        for name, position in dynamics.damped:
            if (damping := given(f"{part.process}_{name}_damping", diagonal.shape[:-1], "between 0 and 1")) is not None:
                diagonal[..., position] = damping
        initial = part.normal(rng, (1, 1 if is_common else series, dynamics.size))
        steps = [(dynamics.initial_mean + (dynamics.initial_factor @ initial[..., None])[..., 0], initial)]
        for _ in range(times):
            steps.append(part.evolve(rng, factor, diagonal if dynamics.damped else None, steps[-1][0]))
        states, shocks = map(np.concatenate, zip(*steps[1:], strict=True))
        signals[part.process] += (part.loading * states[..., dynamics.loaded]).sum(-1)
        paths = (states[:, 0], shocks[:, 0]) if is_common else (states, shocks)
        truth |= Draw(factor, diagonal, *paths).named(part.process, dynamics)

    (predictor,), (log_precision,), heavy = _with_noise(rng, problem, signals, noise[None])
    is_rate = getattr(problem.observation, "support", "unit") == "unit"
    mean_name, within = ("mu", "between 0 and 1") if is_rate else ("predictor", "finite")
    if (mean := given(mean_name, (times, series), within)) is not None:
        predictor = logit(mean) if is_rate else mean
    shape = (series,) if problem.static_precision else (times, series)
    if (precision := given("precision", shape, "positive")) is not None:
        log_precision = np.broadcast_to(np.log(precision), (times, series))
    require_known("parameter", parameters, settable)
    truth |= describe_noise(problem, noise) | {name: draws[0] for name, draws in heavy.items()}
    truth[mean_name] = expit(predictor) if is_rate else predictor
    truth["precision"] = np.exp(log_precision[0] if problem.static_precision else log_precision)
    return truth, predictor, log_precision
