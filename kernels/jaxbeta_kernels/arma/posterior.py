"""The posterior of g(μₜ) = α + xₜ′β + Σ φᵢ (g(yₜ₋ᵢ) − xₜ₋ᵢ′β) + Σ θⱼ rₜ₋ⱼ, where rₜ = g(yₜ) − g(μₜ).

A *position* is the intercept, β, φ, θ and the log precision, end to end. Its intercept is that of g(y) and x less their
means, which unlike α hardly depends on φ. The map between the two is a shear, and has no Jacobian.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arma.links import to_logit
from jaxbeta_kernels.arma.polynomials import lag_sum, moving_average_errors
from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.beta import log_shares, logit_log_density
from jaxbeta_kernels.loops import elementwise
from jaxbeta_kernels.newton import Maximum, fisher_scoring
from jaxbeta_kernels.regression.information import expected_information

Position = Float[Array, " size"]


class Parts(NamedTuple):
    """A position, or anything laid out like one on its last axis."""

    intercept: Float[Any, "..."]
    slopes: Float[Any, "... column"]
    ar: Float[Any, "... ar"]
    ma: Float[Any, "... ma"]
    log_precision: Float[Any, "..."]

    @classmethod
    def of(cls, position: Float[Any, "... size"], ar: int, ma: int) -> "Parts":
        """The parts, of which `ar` and `ma` are the numbers of lags."""
        cuts = slice(1, -1 - ma - ar), slice(-1 - ma - ar, -1 - ma), slice(-1 - ma, -1)
        return cls._make(position[..., cut] for cut in (0, *cuts, -1))


class Problem(eqx.Module):
    """One series, and the independent normal priors of its parameters."""

    logit: Float[Array, " time"]
    """logit y, and NaN at the times that have no term in the likelihood. Their r is 0."""
    linked: Float[Array, " time"]
    """g(y) − `level`, and 0 where it is missing."""
    design: Float[Array, "column time"]
    """x − `centres`, and 0 where it is missing."""
    level: Float[Array, ""]
    centres: Float[Array, " column"]
    prior_centres: Float[Array, " column"]
    """The intercept's prior is that of α in the model of x less these."""
    prior_mean: Position
    prior_sd: Position
    """Infinity makes a prior flat. Zero holds a parameter at its mean, and leaves its coordinate a standard normal."""
    start: Position
    """Where `find_mode` starts. The sampler takes it for the mode."""
    ar: tuple[int, ...] = eqx.field(static=True)
    ma: tuple[int, ...] = eqx.field(static=True)
    link: str = eqx.field(static=True)

    def parts(self, position: Position) -> Parts:
        """The parts, with those that are held at their values."""
        return Parts.of(jnp.where(self.prior_sd > 0, position, self.prior_mean), len(self.ar), len(self.ma))


def parameters(position: Position, problem: Problem, origin: Float[Array, " column"] | float = 0.0) -> Position:
    """α, β, φ, θ and the log precision, in the model of x less `origin`."""
    intercept, slopes, ar, ma, log_precision = problem.parts(position)
    intercept += (problem.level - jnp.sum((problem.centres - origin) * slopes)) * (1 - ar.sum())
    return jnp.concatenate([intercept[None], slopes, ar, ma, log_precision[None]])


def _means(position: Position, problem: Problem) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """logit μ and logit μ − logit y, both 0 where there is no term."""
    parts, counted = problem.parts(position), ~jnp.isnan(problem.logit)
    deviations = problem.linked - matmul(parts.slopes, problem.design)
    unexplained = deviations - parts.intercept - lag_sum(problem.ar, parts.ar, deviations)
    errors, logit = moving_average_errors(problem.ma, parts.ma, counted, unexplained), jnp.nan_to_num(problem.logit)
    if problem.link == "logit":
        return logit - errors, -errors
    logit_mean = jnp.where(counted, to_logit(problem.link, problem.level + problem.linked - errors), 0)
    return logit_mean, logit_mean - logit


def _standardised(position: Position, problem: Problem) -> Position:
    """What is standard normal under the prior."""
    free, gaps = problem.prior_sd > 0, parameters(position, problem, problem.prior_centres) - problem.prior_mean
    return jnp.where(free, gaps / jnp.where(free, problem.prior_sd, 1), position)


def log_prior(position: Position, problem: Problem) -> Float[Array, ""]:
    """Up to a constant."""
    return -0.5 * jnp.sum(_standardised(position, problem) ** 2)


def _log_density(logit: Array, logit_mean: Array, log_precision: Array, gap: Array) -> Array:
    return logit_log_density(logit, logit_mean, log_precision, gap) - sum(log_shares(logit))


def log_density(position: Position, problem: Problem) -> Float[Array, ""]:
    """`log_prior` plus the log density of the y that have a term, given the others."""
    (logit_mean, gap), logit = _means(position, problem), jnp.nan_to_num(problem.logit)
    terms = elementwise(_log_density, logit, logit_mean, position[-1], gap)
    return jnp.sum(terms, where=~jnp.isnan(problem.logit)) + log_prior(position, problem)


def information(position: Position, problem: Problem) -> Float[Array, "size size"]:
    """The sum of each term's expected information given the past, and the prior's."""
    slopes, logit_mean = jax.jacfwd(lambda x: 2 * (_means(x, problem)[0],), has_aux=True)(position)
    last = jnp.eye(len(position), dtype=position.dtype)[-1:]
    prior = jax.jacfwd(_standardised)(position, problem)
    data = expected_information(logit_mean, position[-1:], slopes, last, ~jnp.isnan(problem.logit))
    return data + matmul(prior.T, prior)


@jax.default_matmul_precision("highest")
def find_mode(problem: Problem, *, steps: Any = 200, tolerance: Any = 1e-2) -> Maximum:
    """The mode uphill of `problem.start`, by Fisher scoring. There may be others."""
    # Where an AR and an MA root nearly cancel, the likelihood is a ridge, along which a full step would go too far.
    lags = len(problem.ar) + len(problem.ma)
    limits = jnp.array([jnp.inf] * (1 + len(problem.design)) + [0.3] * lags + [2], problem.start.dtype)
    height, curvature = (functools.partial(function, problem=problem) for function in (log_density, information))
    return fisher_scoring(height, curvature, problem.start, steps=steps, max_step=limits, tolerance=tolerance)
