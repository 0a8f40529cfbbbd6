"""Running the model forward in time, for forecasts and simulations. Arrays have leading axes of samples and parts."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.distributions.dirichlet import log_closure
from jaxbeta.errors import require_known
from jaxbeta.models.parameters import fixed
from jaxbeta.streams import generator
from jaxbeta_kernels import loops
from jaxbeta_kernels.dirichlet.predictor import Predictor
from jaxbeta_kernels.dirichlet.problem import PROCESSES, Problem
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.joint import Path
from jaxbeta_kernels.latent.record import Draw, described

Samples = Float[np.ndarray, "sample time part"]
States = Float[np.ndarray, "sample part state"]


def _steps(
    rng: np.random.Generator, dynamics: Dynamics, tied: tuple[bool, ...], start: Draw, first: int
) -> Iterator[tuple[States, Float[np.ndarray, "sample part"]]]:
    """The states and their signal at each time from `first` on, if `start` has those of the time before."""
    state, matrix, heavy = start.states, dynamics.matrix[0], list(dynamics.heavy)
    for loading in np.moveaxis(dynamics.loading[:, :, 0, first:], -1, 0):
        state = state @ matrix.T + (start.diagonal - matrix.diagonal()) * state
        shocks = rng.standard_normal((*state.shape[:2], len(dynamics.driven)))
        if heavy:
            weights = np.maximum(rng.chisquare(dynamics.df, shocks[..., heavy].shape), 1e-200) / dynamics.df
            shocks[..., heavy] /= np.sqrt(np.where(tied, weights[:, :1], weights))
        if dynamics.driven:
            state[..., dynamics.driven] += (start.factor * shocks[..., None, :]).sum(-1)
        yield state, (loading * state[..., dynamics.loaded]).sum(-1)


def forecast(rng: np.random.Generator, problem: Problem, draws: Mapping[str, np.ndarray]) -> tuple[Samples, Samples]:
    """The mean's predictor and the log precision after the problem's origin, going on from each posterior draw."""
    signals: dict[str, Any] = dict.fromkeys(PROCESSES, 0.0)
    for name in PROCESSES:
        predictor = getattr(problem, name)
        for kind, dynamics in predictor.systems.items():
            factor, diagonal, states = (draws.get(f"final_{name}_{kind}_{what}") for what in Draw._fields[:3])
            steps = _steps(rng, dynamics, predictor.tied, Draw(factor, diagonal, states, None), int(problem.origin) + 1)
            signals[name] += np.stack([signal for _, signal in steps], axis=1)
    return signals["mean"], -signals["dispersion"]


@loops.jit
def _from_prior(key: PRNGKeyArray, predictor: Predictor) -> dict[str, Draw]:
    """Draws that have only their factors and their diagonals."""
    scales = predictor.sample_scales(key)
    by_kind = {"moving": scales, "fixed": scales[:, :0]}
    no_path = Path(scales[:, :0], scales[:, :0])
    return {kind: described(dynamics, by_kind[kind], no_path) for kind, dynamics in predictor.systems.items()}


def simulate(key: PRNGKeyArray, problem: Problem, parameters: Mapping[str, Any]) -> tuple[dict[str, Any], np.ndarray]:
    """One draw from the prior but for the given `parameters`, named as a posterior draw; and the log shapes."""
    rng, settable = generator(key), []
    truth: dict[str, Any] = {}
    signals = {name: np.zeros((len(problem.values), getattr(problem, name).parts)) for name in PROCESSES}

    def given(name: str, shape: tuple[int, ...], within: str) -> np.ndarray | None:
        settable.append(name)
        return fixed(name, parameters[name], shape, within) if name in parameters else None

    for number, process in enumerate(PROCESSES):
        predictor = getattr(problem, process)
        draws = jax.tree.map(np.array, _from_prior(jax.random.fold_in(key, number), predictor))
        shape = (predictor.parts,) * (process == "mean")
        for kind, dynamics in predictor.systems.items():
            factor, diagonal = draws[kind][:2]
            for row, shock in enumerate(dynamics.shock_names):
                if (sd := given(f"{process}_{shock}_sd", shape, "0 or more")) is not None:
                    factor[:, row] *= (sd / np.linalg.norm(factor[:, row], axis=-1))[:, None]
            for name, state in dynamics.damped:
                if (damping := given(f"{process}_{name}_damping", shape, "between 0 and 1")) is not None:
                    diagonal[:, state] = damping
            initial = dynamics.initial_mean + (dynamics.initial_factor @ rng.normal(size=(*diagonal.shape, 1)))[..., 0]
            for name, summed in dynamics.outputs:
                if name in predictor.constant and (value := given(f"{process}_{name}", shape, "finite")) is not None:
                    initial[:, summed[0]] = value
            steps = _steps(rng, dynamics, predictor.tied, Draw(factor, diagonal, initial[None], None), 0)
            states, signal = map(np.concatenate, zip(*steps, strict=True))
            signals[process] += signal
            draws[kind] = Draw(factor, diagonal, states, None)
        if process == "mean" or not problem.static_precision:
            truth |= predictor.named(process, draws)

    log_mean, precision = log_closure(signals["mean"]), np.exp(-signals["dispersion"][:, 0])
    precision = precision[0] if problem.static_precision else precision
    if (known := given("precision", np.shape(precision), "positive")) is not None:
        precision = known
    if (known := given("mu", log_mean.shape, "between 0 and 1")) is not None:
        log_mean = log_closure(np.log(known))
    require_known("parameter", parameters, settable)
    return {"mu": np.exp(log_mean), "precision": precision} | truth, log_mean + np.log(precision)[..., None]
