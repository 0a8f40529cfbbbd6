"""Filtered and smoothed means and covariances.

Both are found given θ₀, whose own uncertainty is then added as a square. A vague prior therefore costs no accuracy.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.statespace import start
from jaxbeta_kernels.statespace.gains import Square, gains
from jaxbeta_kernels.statespace.passes import Passes
from jaxbeta_kernels.statespace.recursion import over_series
from jaxbeta_kernels.statespace.system import System, unfold
from jaxbeta_kernels.statespace.transition import matmul, retreat, sandwich


class Filtered(NamedTuple):
    """The moments of θₜ given y₁, …, yₜ, and the log density of those observations, for t = 1, …, T."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]
    log_likelihood: Float[Array, " time"]


class Smoothed(NamedTuple):
    """The moments of θ₀, …, θ_T given all the observations."""

    mean: Float[Array, "time+1 state"]
    covariance: Float[Array, "time+1 state state"]


def _marginal(root: start.Root, mean: Float[Array, "state initial+1"], covariance: Square) -> tuple[Array, Square]:
    """Integrate ε out of a mean that is affine in it."""
    spread = start.spread(root, mean[:, :-1])
    covariance += matmul(spread, spread.T)
    return matmul(mean[:, :-1], start.mean(root)) + mean[:, -1], (covariance + covariance.T) / 2


@functools.partial(jax.jit, static_argnames="parallel")
def kalman_filter(system: System, observations: Float[Array, "time series"], *, parallel: bool = False) -> Filtered:
    """The Kalman filter. NaN means missing, so rows of NaN at the end give forecasts of the state."""
    steps = unfold(system, observations)
    passes = Passes(steps, gains(steps, known_start=True, parallel=parallel), parallel)
    means, errors = passes.forward_by_start(steps.values)
    prior = jnp.eye(errors.shape[-1], dtype=errors.dtype)
    if parallel:
        roots = jnp.zeros((len(errors), *prior.shape), prior.dtype).at[0].set(prior)
        roots = _cumulative_roots(jax.vmap(start.absorb)(errors, roots))
    else:
        _, roots = jax.lax.scan(lambda root, now: (start.absorb(now, root),) * 2, prior, errors)
    scales = jnp.log(2 * math.pi * passes.gains.variance).sum(1, where=steps.observed)
    log_likelihood = -(jax.vmap(start.deviance)(roots) + scales.cumsum()) / 2
    return Filtered(*jax.vmap(_marginal)(roots, means, passes.gains.covariance), log_likelihood)


def _cumulative_roots(roots: Array) -> Array:
    return jax.lax.associative_scan(jax.vmap(start.absorb), roots)


@jax.jit
def smooth(system: System, observations: Float[Array, "time series"]) -> Smoothed:
    """The fixed-interval smoother, by Durbin and Koopman's r and N, which inverts no covariance."""
    steps = unfold(system, observations)
    passes = Passes(steps, gains(steps, known_start=True, parallel=False), False)
    means, errors = passes.forward_by_start(steps.values)

    def observe(information: Square, observation: tuple[Array, ...]) -> tuple[Square, None]:
        loading, gain, variance = observation
        kept = jnp.eye(len(gain), dtype=gain.dtype) - jnp.outer(loading, gain)
        return sandwich(kept, information) + jnp.outer(loading, loading) / variance, None

    def step(carry: tuple[Array, Square], now: tuple) -> tuple[tuple[Array, Square], tuple[Array, Square]]:
        time, mean, covariance, scores, observations = now
        smoothed = mean + matmul(covariance, carry[0]), covariance - sandwich(covariance, carry[1])
        information, _ = over_series(observe, carry[1], observations, reverse=True)
        back = functools.partial(jax.vmap(retreat, (None, 1), 1), steps.transition(time))
        return (back(scores), back(back(information).T)), smoothed

    gain, variance, covariances = passes.gains
    inputs = steps.times, means, covariances, jax.vmap(passes.backward, -1, -1)(errors), (steps.loading, gain, variance)
    zero = jnp.zeros_like(covariances[0])
    _, given_start = jax.lax.scan(step, (jnp.zeros_like(means[0]), zero), inputs, reverse=True)
    first = jnp.column_stack([steps.system.initial_factor, steps.system.initial_mean]), zero
    given_start = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, given_start)
    return Smoothed(*jax.vmap(_marginal, (None, 0, 0))(start.absorb(errors), *given_start))
