"""A differentiable approximation to the marginal likelihood, for empirical Bayes and for use in other models.

It is Durbin and Koopman's (1997) approximating Gaussian model, found by Kalman passes.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.given import BySite, GivenScales, shortened
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.system import named_states, system_of
from jaxbeta_kernels.statespace import System, log_likelihood, smooth

_NODES = 48


class _Pair(NamedTuple):
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]


@jax.tree_util.register_pytree_node_class
class Marginal(_Pair):
    """The pair (log_likelihood, converged), with the approximate posterior as further attributes.

    Attributes:
        converged: Whether one more step would move no predictor by a hundredth of its observation's deviation.
        states: The mode of the mean's states, named as in a fit's posterior.
        predictor: The mode of the linear predictors, offset and noise included.
        mean: The mean of a new value at each time, if the predictor is normal about that mode with the
            approximation's variance. Where the data end in rows of NaN, it is the mean of the forecast.
    """

    states: dict[str, Float[Array, "time *series"]]
    predictor: Float[Array, "time series"]
    mean: Float[Array, "time series"]

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, vars(self)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple) -> Self:
        marginal = cls(*children[:2])
        vars(marginal).update(children[2])
        return marginal


class _Normal(NamedTuple):
    """Normal observations of the predictors, with the slope and the information of the true ones at some point."""

    values: Panel
    variance: Panel

    @classmethod
    def at(cls, given: GivenScales, predictor: Panel) -> Self:
        slope, information = given.scoring(predictor)
        # A value that only bounds its predictor may have no information, which a variance cannot express.
        least = math.sqrt(jnp.finfo(predictor.dtype).eps)
        variance = 1 / jnp.where(given.observed, jnp.maximum(information, least), 1)
        return cls(predictor + variance * slope, variance)

    def model(self, given: GivenScales) -> tuple[System, Float[Array, "time series"]]:
        system = system_of(given.dynamics, given.scales, self.variance + given.noise_sd**2)
        return system, jnp.where(given.observed, self.values - given.offset, jnp.nan).T


def _mode(given: GivenScales, steps: int) -> tuple[Panel, Float[Array, ""]]:
    """The mode of the observed predictors, and the largest square of the last step in units of a deviation."""

    def newton_step(eta: Panel) -> Panel:
        values, variance = _Normal.at(given, eta)
        slope = jax.grad(lambda values: log_likelihood(*_Normal(values, variance).model(given)))(values)
        return jnp.where(given.observed, values + variance * slope, 0) - eta

    def climb(_: object, eta: Panel) -> tuple[Panel, Array]:
        def step(eta: Panel, turn: Array) -> tuple[Panel, Array]:
            change = newton_step(eta)
            return eta + shortened(change, turn), (change**2 / _Normal.at(given, eta).variance).max()

        eta, remaining = jax.lax.scan(step, eta, jnp.arange(steps))
        return eta, remaining[-1]

    def iterate(linear: Callable[[Panel], Panel], vector: Panel) -> Panel:
        return jax.scipy.sparse.linalg.gmres(linear, vector, tol=100 * float(jnp.finfo(vector.dtype).eps), maxiter=3)[0]

    def tangent_solve(linear: Callable[[Panel], Panel], vector: Panel) -> Panel:
        return jax.lax.custom_linear_solve(linear, vector, iterate, iterate)

    return jax.lax.custom_root(newton_step, given.guess(), climb, tangent_solve, has_aux=True)


def _posterior(given: GivenScales, normal: _Normal) -> dict[str, Any]:
    system, values = normal.model(given)
    states, covariance = (moment[1:] for moment in smooth(system, values))
    loading, noise = system.loading.values, given.noise_sd**2  # type: ignore[union-attr]
    signal = given.dynamics.signal(states.T) + given.offset
    kept = jnp.where(given.observed, normal.variance / (normal.variance + noise), 1)
    predictor = kept * signal + (1 - kept) * normal.values
    variance = kept**2 * (matmul(loading, covariance) * loading).sum(-1).T + kept * noise
    sd = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))
    nodes, weights = (jnp.asarray(x, sd.dtype)[:, None, None] for x in np.polynomial.hermite_e.hermegauss(_NODES))
    mean = (weights * jax.vmap(given.expected)(predictor + sd * nodes)).sum(0) / weights.sum()
    return {"states": named_states(given.problem, states.T), "predictor": predictor.T, "mean": mean.T}


@functools.partial(jax.jit, static_argnames="steps")
def _marginal(given: GivenScales, steps: int) -> Marginal:
    mode, remaining = _mode(given, steps)
    normal = _Normal.at(given, mode)
    replaced = -0.5 * ((normal.values - mode) ** 2 / normal.variance + jnp.log(2 * math.pi * normal.variance))
    value = log_likelihood(*normal.model(given)) + (given.log_likelihood(mode) - replaced.sum(where=given.observed))
    return Marginal.tree_unflatten(None, (value, remaining < 1e-4, _posterior(given, normal)))


def laplace_marginal(
    problem: Problem,
    scales: Scales,
    noise_sd: Float[Array, "#series"] | float,
    log_precision: BySite,
    *,
    steps: int = 30,
    offset: BySite = 0.0,
    parameters: Mapping[str, Any] | None = None,
) -> Marginal:
    """Laplace's approximation to the log density of the data, with the mean's states and noise integrated out.

    The mode of the predictors is found by Fisher scoring, a Kalman pass a step. It and the determinant use the
    curvature that the observation offers, as the observed one can be negative. Derivatives pass through the mode
    implicitly.

    Args:
        problem: The data and the mean's components. The priors of the scales and of the dispersion are not used.
        scales: The mean's unknown shock deviations and then dampings: the common ones with the trends' first, the
            offsets', and last each of the independent ones for every series. A wrong number of them is refused with
            a list of their names.
        noise_sd: √V of the mean.
        log_precision: log ζ.
        steps: The number of steps towards the mode.
        offset: A known term of the predictors.
        parameters: The observation's own unknowns by name, such as "lower_cutpoint".
    """
    return _marginal(GivenScales.of(problem, scales, noise_sd, log_precision, offset, parameters), steps)
