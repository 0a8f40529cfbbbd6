"""The posterior of a beta regression: logit μₜ = xₜ′β + νₜ and log ζₜ = zₜ′γ + eₜ, with optional normal νₜ and eₜ.

The unknowns are coordinates in which the designs are well scaled; `Problem.basis` turns them into (β, γ).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.beta import logit_log_density
from jaxbeta_kernels.newton import Maximum, maximise
from jaxbeta_kernels.regression.information import expected_information
from jaxbeta_kernels.regression.noise import NoisePrior, log_information, mean_effects


class Problem(NamedTuple):
    """One series and its priors. Leading axes of length 2 are for the logit mean and the log precision."""

    logit: Float[Array, " time"]
    """NaN at the times that have no term in the likelihood."""
    design: Float[Array, "2 time size"]
    offset: Float[Array, "2 time"]
    basis: Float[Array, "size size"]
    prior_factor: Float[Array, "size size"]
    """Under the prior, prior_factor @ coordinates − prior_shift is standard normal. Zeros make it flat."""
    prior_shift: Float[Array, " size"]
    start: Float[Array, " size"]
    intercept: Float[Array, " size"]
    """The change of coordinates that adds 1 to the precision's intercept."""
    noises: dict[str, NoisePrior]
    """Those that there are, of "mean" and "precision"."""


class State(NamedTuple):
    """A point of the posterior. The last two fields have a row for each noise, the mean's first."""

    coordinates: Float[Array, " size"]
    log_sd: Float[Array, " noise"]
    shocks: Float[Array, "noise time"]


def predictors(coordinates: Float[Array, " size"], problem: Problem) -> Float[Array, "2 time"]:
    """logit μₜ and log ζₜ before any noise, and zero where there is no term."""
    return jnp.where(jnp.isnan(problem.logit), 0, problem.offset + matmul(problem.design, coordinates))


def expand(state: State, problem: Problem) -> tuple[Float[Array, ""], dict[str, tuple[Array, Array]]]:
    """The log density of the state up to a constant, and the σ and the effects of each noise."""
    missing, noises = jnp.isnan(problem.logit), sorted(problem.noises)
    logit, (logit_mean, log_precision) = jnp.where(missing, 0, problem.logit), predictors(state.coordinates, problem)
    total = -0.5 * jnp.sum((matmul(problem.prior_factor, state.coordinates) - problem.prior_shift) ** 2)
    gap, effects = logit_mean - logit, {}
    for row, side in reversed(list(enumerate(noises))):  # The mean's effects depend on the precision's.
        sd, standard = problem.noises[side].sd(state.log_sd[row]), state.shocks[row]
        if side == "precision":
            log_precision += jnp.where(missing, 0, sd * standard)
        else:
            standard, gap, log_jacobian = mean_effects(
                standard, sd, gap, log_information(logit, log_precision), missing
            )
            logit_mean, total = logit + gap, total + log_jacobian
        total += problem.noises[side].log_density(state.log_sd[row]) - 0.5 * jnp.sum(standard**2)
        effects[side] = sd, sd * standard
    return total + jnp.sum(logit_log_density(logit, logit_mean, log_precision, gap), where=~missing), effects


def find_mode(problem: Problem, *, steps: int = 30, tolerance: float = 1e-2) -> Maximum:
    """The mode of the coordinates when there is no noise, and the expected information there, by Fisher scoring."""
    problem = problem._replace(noises={})

    def height(coordinates: Array) -> Array:
        return expand(State(coordinates, coordinates[:0], problem.offset[:0]), problem)[0]

    def information(coordinates: Array) -> Array:
        logit_mean, log_precision = predictors(coordinates, problem)
        counted = ~jnp.isnan(problem.logit)
        data = expected_information(logit_mean, log_precision, problem.design[0], problem.design[1], counted)
        return data + matmul(problem.prior_factor.T, problem.prior_factor)

    return maximise(height, problem.start, information=information, steps=steps, max_step=2.0, tolerance=tolerance)
