"""Where a chain starts."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels.dirichlet import scales
from jaxbeta_kernels.dirichlet.density import Parts, log_softmax
from jaxbeta_kernels.dirichlet.problem import Problem, State
from jaxbeta_kernels.dirichlet.whitening import White, Whitening
from jaxbeta_kernels.metropolis import Scalar, normal_like

_LEAST_LOG_SHARE = -12.0


def rough_mean(problem: Problem) -> Parts:
    """The log shares, each averaged with its neighbours. A missing one takes its part's average."""
    seen, logs = ~jnp.isnan(problem.values.T), jnp.maximum(problem.values.T, _LEAST_LOG_SHARE)
    average = logs.sum(1, where=seen, keepdims=True) / jnp.maximum(seen.sum(1, keepdims=True, dtype=logs.dtype), 1)
    shares = jnp.pad(jnp.exp(jnp.where(seen, logs, average)), ((0, 0), (1, 1)), "edge")
    return log_softmax(jnp.log(shares[:, :-2] + 2 * shares[:, 1:-1] + shares[:, 2:]))


def _rough_dispersion(problem: Problem, mean: Parts) -> Scalar:
    """−log ζ, if about a third of the scatter that the rough mean leaves is the Dirichlet's own."""
    complete = ~jnp.isnan(problem.values).any(1)
    squares = 4 * ((jnp.exp(problem.values.T / 2) - jnp.exp(mean / 2)) ** 2).sum(0)
    variance = squares.sum(where=complete) / jnp.maximum(problem.freedom.sum(where=complete), 1)
    return jnp.log(jnp.where(variance > 1e-12, variance, 1e-3))


def starting_state(key: PRNGKeyArray, problem: Problem) -> State:
    """Scales spread over the bulk of their priors, and the mean that smooths the data at those."""
    predictors, rough = (problem.mean, problem.dispersion), rough_mean(problem)
    bulks = [predictor.prior.typical(rough.dtype) for predictor in predictors]
    jitters, level_jitter = normal_like(key, ([centre for centre, _ in bulks], rough[0, 0]))
    mean, dispersion = (
        predictor.blank(centre + 2 * spread * jnp.tanh(jitter))
        for predictor, (centre, spread), jitter in zip(predictors, bulks, jitters, strict=True)
    )
    dispersion = problem.dispersion.with_signal(dispersion)
    if problem.dispersion.moving.shiftable:
        dispersion = scales.shifted(problem, dispersion, _rough_dispersion(problem, rough) + 0.7 * level_jitter)
    whitening = Whitening(problem.mean, mean, problem.mean_scoring(rough, dispersion.signal))
    return State(whitening.unwhiten(White(mean.path, mean.coefficients.ravel())), dispersion)
