"""The posterior of a beta regression: logit μₜ = xₜ′β + νₜ and log ζₜ = zₜ′γ + eₜ, with optional normal νₜ and eₜ.

The unknowns are coordinates in which the designs are well scaled; `Problem.basis` turns them into (β, γ). The
observation's own unknowns, such as cutpoints, follow them as further coordinates.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.loops import elementwise
from jaxbeta_kernels.newton import Maximum, approach, maximise
from jaxbeta_kernels.observations import Beta, BetaBinomial, Given, Observation, OrderedBeta, RoundedBeta
from jaxbeta_kernels.observations.base import ONE_SIDED
from jaxbeta_kernels.regression.information import expected_information
from jaxbeta_kernels.regression.noise import NoisePrior, log_information, mean_effects


class Problem(NamedTuple):
    """One series and its priors. Leading axes of length 2 are for the logit mean and the log precision."""

    logit: Float[Array, " time"]
    """The values as the observation takes them, and NaN at the times that have no term in the likelihood."""
    design: Float[Array, "2 time size"]
    offset: Float[Array, "2 time"]
    basis: Float[Array, "size size"]
    prior_factor: Float[Array, "size size"]
    """Under the prior, prior_factor @ coordinates − prior_shift is standard normal. Zeros make every prior flat."""
    prior_shift: Float[Array, " size"]
    start: Float[Array, " size"]
    intercept: Float[Array, " size"]
    """The change of coordinates that adds 1 to the precision's intercept."""
    noises: dict[str, NoisePrior]
    """Those that there are, of "mean" and "precision"."""
    observation: Observation = Beta()
    trials: Float[Array, " time"] | None = None

    @property
    def scatters_as_beta(self) -> bool:
        """Whether the values between the bounds are beta."""
        return isinstance(self.observation, Beta) and not isinstance(self.observation, BetaBinomial | RoundedBeta)

    def split(self, coordinates: Float[Array, " coordinate"]) -> tuple[Float[Array, " size"], Float[Array, " own"]]:
        """The coordinates of the coefficients, and the observation's own unknowns."""
        return coordinates[: len(self.start)], coordinates[len(self.start) :]


class State(NamedTuple):
    """A point of the posterior. The last two fields have a row for each noise, the mean's first."""

    coordinates: Float[Array, " coordinate"]
    log_sd: Float[Array, " noise"]
    shocks: Float[Array, "noise time"]


def predictors(coordinates: Float[Array, " coordinate"], problem: Problem) -> Float[Array, "2 time"]:
    """logit μₜ and log ζₜ before any noise, and zero where there is no term."""
    return jnp.where(
        jnp.isnan(problem.logit), 0, problem.offset + matmul(problem.design, problem.split(coordinates)[0])
    )


def _filled(problem: Problem) -> tuple[Float[Array, " time"], Float[Array, " time"] | None]:
    """The values and the trials, with a possible pair where there is no term, lest a NaN reach the gradient."""
    missing, trials = jnp.isnan(problem.logit), problem.trials
    if problem.observation.takes_logits:
        return jnp.where(missing, 0, problem.logit), None if trials is None else jnp.where(missing, 1, trials)
    first = jnp.argmin(missing)
    values = jnp.where(missing, jnp.nan_to_num(jnp.asarray(problem.logit)[first], nan=1.0), problem.logit)
    return values, None if trials is None else jnp.where(missing, jnp.asarray(trials)[first], trials)


def _log_information(values: Float[Array, " time"], at_link: Given, problem: Problem) -> Float[Array, " time"]:
    if not problem.scatters_as_beta:
        return jnp.log(jnp.maximum(problem.observation.peak(values, at_link)[1], ONE_SIDED))
    between = log_information(at_link.predictor, at_link.log_precision)
    return jnp.where(jnp.isinf(values), math.log(ONE_SIDED), between)


class _Sites(NamedTuple):
    """All that a time's term depends on. `counted` is 1 or 0, and the noises are by name."""

    values: Array
    counted: Array
    given: Given
    sds: dict[str, Array]
    shocks: dict[str, Array]


def _sites(state: State, problem: Problem) -> _Sites:
    values, trials = _filled(problem)
    predictor, log_precision = predictors(state.coordinates, problem)
    given = Given(predictor, log_precision, trials, problem.observation.named(problem.split(state.coordinates)[1]))
    rows = list(enumerate(sorted(problem.noises)))
    sds = {side: problem.noises[side].sd(state.log_sd[row]) for row, side in rows}
    counted = (~jnp.isnan(problem.logit)).astype(predictor.dtype)
    return _Sites(values, counted, given, sds, {side: state.shocks[row] for row, side in rows})


def _terms(sites: _Sites, problem: Problem) -> tuple[Array, dict[str, Array]]:
    """The log density of each time's value and shocks, and its noises in units of their σ."""
    values, counted, given, sds, shocks = sites
    link = problem.observation.link(values, given.trials)
    gap, standard, total = given.predictor - link, dict(shocks), jnp.zeros_like(link)
    if "precision" in sds:
        given = given._replace(log_precision=given.log_precision + counted * sds["precision"] * shocks["precision"])
    if "mean" in sds:
        information = _log_information(values, given._replace(predictor=link), problem)
        standard["mean"], gap, total = mean_effects(shocks["mean"], sds["mean"], gap, information, counted == 0)
        given = given._replace(predictor=link + gap)
    total += jnp.where(counted == 0, 0, problem.observation.log_likelihood(values, given, gap))
    return total - 0.5 * sum(noise**2 for noise in standard.values()), standard


def log_density(state: State, problem: Problem) -> Float[Array, ""]:
    """Up to a constant."""
    coefficients, own = problem.split(state.coordinates)
    total = -0.5 * jnp.sum((matmul(problem.prior_factor, coefficients) - problem.prior_shift) ** 2)
    if len(own):
        total += jnp.where(jnp.any(problem.prior_factor != 0), problem.observation.log_prior(own), 0)
    for row, side in enumerate(sorted(problem.noises)):
        total += problem.noises[side].log_density(state.log_sd[row])
    return total + elementwise(lambda site: _terms(site, problem)[0], _sites(state, problem)).sum()


def effects(state: State, problem: Problem) -> dict[str, tuple[Float[Array, ""], Float[Array, " time"]]]:
    """The σ and the effects of each noise."""
    sites = _sites(state, problem)
    return {side: (sites.sds[side], sites.sds[side] * noise) for side, noise in _terms(sites, problem)[1].items()}


@jax.default_matmul_precision("highest")
def find_mode(problem: Problem, *, steps: int = 30, tolerance: float = 1e-2, rough: bool = False) -> Maximum:
    """The mode of the coordinates when there is no noise, and the information there.

    For the beta that is the expected information, and the method is Fisher scoring. Any other observation gets the
    observed information. A `rough` search of it compiles in half the time, and its matrix is always positive definite.
    """
    problem = problem._replace(noises={})

    def height(coordinates: Array) -> Array:
        return log_density(State(coordinates, coordinates[:0], problem.offset[:0]), problem)

    def information(coordinates: Array) -> Array:
        logit_mean, log_precision = predictors(coordinates, problem)
        counted = ~jnp.isnan(problem.logit)
        data = expected_information(logit_mean, log_precision, problem.design[0], problem.design[1], counted)
        return data + matmul(problem.prior_factor.T, problem.prior_factor)

    if problem.scatters_as_beta and not isinstance(problem.observation, OrderedBeta):
        return maximise(height, problem.start, information=information, steps=steps, max_step=2.0, tolerance=tolerance)
    start = jnp.concatenate([problem.start, jnp.asarray(problem.observation.start(), problem.start.dtype)])
    if not rough:
        return maximise(height, start, steps=steps, max_step=2.0, tolerance=tolerance)
    top = approach(height, start, False, steps=4 * steps, max_step=2.0)
    curvatures, axes = jnp.linalg.eigh(top.information)
    sizes = jnp.maximum(jnp.abs(curvatures), 10 * jnp.finfo(curvatures.dtype).eps * jnp.abs(curvatures).max())
    return top._replace(information=matmul(axes * sizes, axes.T))
