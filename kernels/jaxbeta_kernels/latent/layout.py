"""Which coordinates a problem's whitened posterior has. All of this follows from its structure alone."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem

# One filter for all of a process costs its series times the square of its states. It pays up to these sizes, of which
# the second is larger because the stages whiten offsets less well than independent states.
_JOINT_WITH_INDEPENDENT = 300
_JOINT_WITH_OFFSETS = 2500


def moving(problem: Problem) -> tuple[str, ...]:
    """The processes that have states to draw, in the order in which they are drawn."""
    return ("mean",) if problem.static_precision else ("dispersion", "mean")


def dynamics_of(problem: Problem, process: str) -> dict[str, Dynamics]:
    """A process's moving parts: "common", the offsets as "own", and the independent states as "each"."""
    found = problem.processes[process].parts
    return found | ({"each": problem.each.moving} if process == "mean" and problem.each else {})


def is_joint(problem: Problem, process: str) -> bool:
    """Whether one filter takes all the states of a process."""
    series, parts = problem.values.shape[1], dynamics_of(problem, process)
    copies = {"common": 1, "own": series - 1, "each": series}
    states = sum(copies[kind] * dynamics.size for kind, dynamics in parts.items())
    if problem.processes[process].known:
        return series == 1
    return series == 1 or series * states**2 <= (_JOINT_WITH_INDEPENDENT if "each" in parts else _JOINT_WITH_OFFSETS)


def shared_sizes(problem: Problem) -> dict[str, int]:
    """The panel's parameters, with the observation's last.

    The stages see a common coefficient only through the series' mean. If its covariate differs between them, the data
    pin it far better than that, so its start is a parameter.
    """
    sizes: dict[str, int] = {}
    for name in moving(problem):
        process = problem.processes[name]
        sizes |= {f"{name}_{kind}": dynamics.prior.count for kind, dynamics in process.parts.items()}
        by_series = process.common.loading.shape[1] > 1 and not is_joint(problem, name)
        sizes[f"{name}_coefficients"] = len(process.common.regressors) if by_series else 0
    sizes["pooled"] = len(problem.each.pooled) if problem.each else 0
    return sizes | {"observation": len(problem.observation.start())}


def series_sizes(problem: Problem) -> dict[str, int]:
    """The parameters of each series, with the level of its dispersion first and the observation's last."""
    each = problem.each
    return {
        "level": 1,
        "noise": problem.noise.count,
        "each": each.moving.prior.count if each else 0,
        "fixed": each.fixed.size if each and each.fixed else 0,
        "observation": len(problem.observation.series_start()),
    }


def named(vector: Float[Array, " size"], sizes: dict[str, int]) -> dict[str, Array]:
    """The pieces of a vector of parameters."""
    return dict(zip(sizes, jnp.split(vector, np.cumsum(list(sizes.values()))[:-1]), strict=True))


def white_variables(problem: Problem, process: str) -> dict[str, Any]:
    """Those of a process, at zero.

    Each part has "initial", "shocks" and the "weights" of its Student t shocks. A filter's observations are perturbed
    by "sites" if it is the last, and else by its part's "sites". Any noise has "noise" and perhaps "noise_weights".
    """
    (times, series), joint = problem.values.shape, is_joint(problem, process)
    zeros = functools.partial(jnp.zeros, dtype=problem.values.dtype)
    parts = dynamics_of(problem, process)
    copies = {"common": (), "own": (series - 1 if joint else series,), "each": (series,)}
    found: dict[str, Any] = {}
    for kind, dynamics in parts.items():
        if kind == "common" and problem.processes[process].known and not joint:
            continue
        weights = zeros((times, len(dynamics.heavy), *(copies[kind] if kind == "each" else ())))
        shocks = zeros((times, len(dynamics.driven), *copies[kind]))
        found[kind] = {"initial": zeros((*copies[kind], dynamics.size)), "shocks": shocks, "weights": weights}
        if not joint and kind != "each":
            found[kind]["sites"] = zeros((times, *(copies[kind] or (1,))))
        if not joint and kind != "each" and "each" in parts:
            found[kind]["nuisance_initial"] = zeros((*copies[kind], parts["each"].size))
            found[kind]["nuisance_shocks"] = zeros((times, len(parts["each"].driven), *copies[kind]))
    present = {
        "sites": joint or "each" in parts,
        "noise": process == "dispersion" or problem.has_noise,
        "noise_weights": f"{process}_noise" in problem.noise_df,
    }
    return found | {name: zeros((times, series)) for name, is_present in present.items() if is_present}
