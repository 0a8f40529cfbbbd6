"""The posterior of a beta autoregression: yₜ ~ Beta(μₜζ, (1 − μₜ)ζ) with μₜ = α₀ + α₁yₜ₋₁ + … + αₖyₜ₋ₖ.

With the slack 1 − Σα as a last weight, μₜ is a weighted average of 1, the lags and 0. So is 1 − μₜ, of their
complements, and neither loses digits near a bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.autoregression.priors import Order, Prior, Shares, in_use
from jaxbeta_kernels.beta import logit_log_density
from jaxbeta_kernels.loops import elementwise


class Problem(NamedTuple):
    """One series and its priors."""

    logit: Float[Array, " time"]
    """NaN at the times that have no term in the likelihood."""
    regressors: Float[Array, "2 time share"]
    """1, the lags and 0, and then their complements. They are finite at every time."""
    orders: Int[Array, " candidate"]
    """The orders in question, which are consecutive."""
    log_order_prior: Float[Array, " candidate"]
    """Each order's log probability, less the log of the integral of `prior` over that order."""
    prior: Prior
    precision_shape: Float[Array, ""]
    precision_rate: Float[Array, ""]


class State(NamedTuple):
    """A point of the posterior. `Prior.weights` turns the shares into coefficients."""

    order: Order
    shares: Shares
    precision: Float[Array, ""]


def means(shares: Shares, problem: Problem) -> Float[Array, "2 time"]:
    """μₜ and 1 − μₜ."""
    return matmul(problem.regressors, problem.prior.weights(shares))


def log_likelihood(state: State, problem: Problem) -> Float[Array, " time"]:
    """The log density of each logit y, and zero where there is no term."""
    mu, nu = means(state.shares, problem)
    missing, log_precision = jnp.isnan(problem.logit), jnp.log(state.precision)

    def term(logit: Array, odds: Array) -> Array:
        return logit_log_density(logit, jnp.log(odds), log_precision)

    return jnp.where(missing, 0, elementwise(term, jnp.where(missing, 0, problem.logit), mu / nu))


def log_posterior(state: State, problem: Problem) -> Float[Array, ""]:
    """The log density of the order, the shares and the precision, up to one constant. It is −∞ off the simplex."""
    inside = jnp.all(state.shares > 0, where=in_use(state.order, len(state.shares)))
    prior = (
        problem.log_order_prior[state.order - problem.orders[0]]
        + problem.prior.log_density(*state)
        + (problem.precision_shape - 1) * jnp.log(state.precision)
        - problem.precision_rate * state.precision
    )
    return jnp.where(inside, prior + log_likelihood(state, problem).sum(), -jnp.inf)
