"""Where the model's parameters lie in a position, and the log density that the priors give them.

The data tie the parts' copies of one coefficient together, and hardly relate a season's coefficients to each other. So
each of those takes the place of a series in the metric. All else, a covariate's coefficients too, is in its one dense
block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.dirichlet.predictor import Coefficients, PartScales, Predictor, interleaved
from jaxbeta_kernels.dirichlet.problem import Problem
from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import coordinates, layout
from jaxbeta_kernels.latent.joint import Scalar
from jaxbeta_kernels.loops import lane_map


class Parameters(NamedTuple):
    """The scales and the coefficients are by process.

    Attributes:
        level: The dispersion if it is static, and otherwise a stand-in for its mean over time.
    """

    level: Scalar
    scales: dict[str, PartScales]
    coefficients: dict[str, Coefficients]
    log_prior: Scalar


def _seasonal(problem: Problem, process: str) -> np.ndarray:
    """Which of a process's coefficients are a season's of the mean."""
    fixed = getattr(problem, process).fixed
    return ~np.isin(range(fixed.size), fixed.regressors) & (process == "mean") if fixed else np.zeros(0, bool)


def _shared_sizes(problem: Problem) -> dict[str, int]:
    sizes = {"level": 1}
    for name, predictor in problem.moving.items():
        sizes[f"{name}_scales"] = predictor.factors.count + predictor.prior.count
        sizes[f"{name}_coefficients"] = int((~_seasonal(problem, name)).sum()) * predictor.parts
    return sizes


def typical(problem: Problem, level: Scalar, log_knee: Scalar) -> Position:
    """A position with this level of the dispersion, and all else in the middle of its prior."""
    shared = jnp.pad(coordinates.of_dispersion(level, log_knee)[None], (0, sum(_shared_sizes(problem).values()) - 1))
    seasons = _seasonal(problem, "mean").sum()
    series = jnp.zeros((seasons, problem.mean.parts) if seasons else (1, 0), level.dtype)
    white = {name: predictor.white_variables() for name, predictor in problem.moving.items()}
    for name, predictor in problem.moving.items():
        white[name]["sites"] = jnp.zeros((len(problem.values), max(predictor.parts - 1, 1)), level.dtype)
    return Position(shared, series, white)


def static_prior(dispersion: Predictor) -> tuple[Scalar, Scalar]:
    """The mean and the deviation of a static dispersion."""
    return dispersion.moving.initial_mean[0, 0], dispersion.moving.initial_factor[0, 0, 0]


def parameters(problem: Problem, position: Position, log_knee: Scalar) -> Parameters:
    """The parameters at a position. `log_knee` is that of the dispersion's coordinate."""
    free = layout.named(position.shared, _shared_sizes(problem))

    def of_scales(free: dict[str, Array]) -> tuple[Scalar, dict[str, PartScales], Scalar]:
        level, log_prior = coordinates.dispersion(free["level"][0], log_knee)
        if problem.static_precision:
            mean, sd = static_prior(problem.dispersion)
            log_prior -= 0.5 * ((level - mean) / jnp.where(sd > 0, sd, 1)) ** 2
            level = jnp.where(sd > 0, level, mean)
        scales = {}
        for name, predictor in problem.moving.items():
            scales[name], term = predictor.scales(free[f"{name}_scales"])
            log_prior += term
        return level, scales, log_prior

    # As a map over one row, all these small operations are one kernel.
    level, scales, log_prior = jax.tree.map(lambda x: x[0], lane_map(of_scales, {k: x[None] for k, x in free.items()}))

    coefficients = {}
    for name, predictor in problem.moving.items():
        others = free[f"{name}_coefficients"].reshape(-1, predictor.parts)
        coefficients[name] = interleaved(position.series, others, _seasonal(problem, name))
        log_prior -= 0.5 * (coefficients[name] ** 2).sum()
    return Parameters(level, scales, coefficients, log_prior)
