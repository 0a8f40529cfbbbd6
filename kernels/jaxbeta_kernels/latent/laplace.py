"""A differentiable approximation to the marginal likelihood, for empirical Bayes and for use in other models."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels import beta
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.latent.start import Guess
from jaxbeta_kernels.latent.system import as_system
from jaxbeta_kernels.statespace import log_likelihood


class Marginal(NamedTuple):
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    """Whether one more step would move no logit mean by a hundredth of its observation's deviation."""


def laplace_marginal(
    problem: Problem,
    scales: Scales,
    noise_sd: Float[Array, "#series"],
    log_precision: Float[Array, "*#time #series"],
    *,
    steps: int = 30,
) -> Marginal:
    """Laplace's approximation to the log density of the data, with the mean's states and noise integrated out.

    The mode of the logit means is found by Newton's method, a Kalman pass a step. It and the determinant use the
    expected information, as the observed one can be negative. Derivatives pass through the mode implicitly.

    Args:
        problem: The data and the mean's components. The priors of the scales and of the dispersion are not used.
        scales: The mean's unknown shock deviations: the trend's, the other common ones, and then the offsets'.
        noise_sd: √V of the mean.
        log_precision: log ζ.
        steps: The number of Newton steps.
    """
    problem = jax.tree.map(jnp.asarray, problem)
    data, log_precision = Data(problem), jnp.broadcast_to(log_precision, problem.values.shape).T

    def approximation(eta: Panel) -> tuple[Panel, Panel]:
        """Normal observations of η with the slope and the information of the true ones, and their variances."""
        variance = 1 / beta.mean_information(eta, log_precision)
        return eta + variance * jax.grad(lambda x: beta.log_density(data.links, x, log_precision).sum())(eta), variance

    def normal_marginal(values: Panel, variance: Panel) -> Float[Array, ""]:
        system = as_system(problem.mean, scales, variance + jnp.reshape(noise_sd, (-1, 1)) ** 2)
        return log_likelihood(system, jnp.where(data.observed, values, jnp.nan).T)

    def newton_step(eta: Panel) -> Panel:
        values, variance = approximation(eta)
        smoothed = values + variance * jax.grad(normal_marginal)(values, variance)
        return jnp.where(data.observed, smoothed, 0) - eta

    def climb(step: object, eta: Panel) -> tuple[Panel, Array]:
        def shortened(eta: Panel, count: Array) -> tuple[Panel, Array]:
            change = newton_step(eta)
            # Full steps can cycle where the observed information is over twice the expected.
            length = jnp.where(count % 3 == 2, 0.4, 1).astype(eta.dtype)
            return eta + length * jnp.tanh(change), (change**2 * beta.mean_information(eta, log_precision)).max()

        eta, remaining = jax.lax.scan(shortened, eta, jnp.arange(steps))
        return eta, remaining[-1]

    def iterate(linear: Callable[[Panel], Panel], vector: Panel) -> Panel:
        return jax.scipy.sparse.linalg.gmres(linear, vector, tol=100 * float(jnp.finfo(vector.dtype).eps), maxiter=3)[0]

    def tangent_solve(linear: Callable[[Panel], Panel], vector: Panel) -> Panel:
        return jax.lax.custom_linear_solve(linear, vector, iterate, iterate)

    start = jnp.where(data.observed, Guess.of(data).mean, 0)
    mode, remaining = jax.lax.custom_root(newton_step, start, climb, tangent_solve, has_aux=True)
    values, variance = approximation(mode)
    normal = -0.5 * ((values - mode) ** 2 / variance + jnp.log(2 * math.pi * variance))
    correction = (beta.log_density(data.links, mode, log_precision) - normal).sum(where=data.observed)
    return Marginal(normal_marginal(values, variance) + correction, remaining < 1e-4)
