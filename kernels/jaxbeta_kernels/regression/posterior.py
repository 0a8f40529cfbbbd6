"""The posterior of a beta regression: logit μₜ = xₜ′β and log ζₜ = zₜ′γ + σεₜ, with εₜ standard normal.

The unknowns are coordinates in which the designs are well scaled; `Problem.basis` turns them into (β, γ).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.beta import logit_log_density
from jaxbeta_kernels.newton import Maximum, maximise
from jaxbeta_kernels.regression.information import expected_information


class NoisePrior(NamedTuple):
    """The density of log σ, proportional to σ^power exp(−upper σ² − lower / σ²). A positive `known` replaces σ."""

    power: Float[Array, ""]
    upper: Float[Array, ""]
    lower: Float[Array, ""]
    known: Float[Array, ""]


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
    noise: NoisePrior | None


class State(NamedTuple):
    """A point of the posterior. Without noise, the last two fields are empty."""

    coordinates: Float[Array, " size"]
    log_sd: Float[Array, " one"]
    shocks: Float[Array, " time"]


def without_noise(coordinates: Float[Array, " size"]) -> State:
    """The state of a model with no noise in its precision."""
    return State(coordinates, coordinates[:0], coordinates[:0])


def noise_sd(state: State, prior: NoisePrior) -> Float[Array, ""]:
    """σ."""
    return jnp.where(prior.known > 0, prior.known, jnp.exp(state.log_sd[0]))


def predictors(state: State, problem: Problem) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """logit μₜ and log ζₜ."""
    logit_mean, log_precision = problem.offset + jnp.matmul(problem.design, state.coordinates, precision="highest")
    if problem.noise is not None:
        log_precision += noise_sd(state, problem.noise) * state.shocks
    return logit_mean, log_precision


def log_likelihood(state: State, problem: Problem) -> Float[Array, " time"]:
    """The log density of each logit y, and zero where there is no term."""
    missing = jnp.isnan(problem.logit)
    safe = (jnp.where(missing, 0, x) for x in (problem.logit, *predictors(state, problem)))
    return jnp.where(missing, 0, logit_log_density(*safe))


def log_posterior(state: State, problem: Problem) -> Float[Array, ""]:
    """The log density of the state, up to a constant."""
    standard = jnp.matmul(problem.prior_factor, state.coordinates, precision="highest") - problem.prior_shift
    total = log_likelihood(state, problem).sum() - 0.5 * (jnp.sum(standard**2) + jnp.sum(state.shocks**2))
    if (noise := problem.noise) is not None:
        log_sd = state.log_sd[0]
        total += noise.power * log_sd - noise.upper * jnp.exp(2 * log_sd) - noise.lower * jnp.exp(-2 * log_sd)
    return total


def find_mode(problem: Problem, *, steps: int = 30, tolerance: float = 1e-2) -> Maximum:
    """The mode of the coordinates when there is no noise, and the expected information there, by Fisher scoring."""
    problem = problem._replace(noise=None)

    def information(coordinates: Array) -> Array:
        logit_mean, log_precision = predictors(without_noise(coordinates), problem)
        counted = ~jnp.isnan(problem.logit)
        data = expected_information(logit_mean, log_precision, problem.design[0], problem.design[1], counted)
        return data + jnp.matmul(problem.prior_factor.T, problem.prior_factor, precision="highest")

    return maximise(
        lambda coordinates: log_posterior(without_noise(coordinates), problem),
        problem.start,
        information=information,
        steps=steps,
        max_step=2.0,
        tolerance=tolerance,
    )
