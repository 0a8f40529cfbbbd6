"""Filtered and smoothed means and covariances.

Both are found given θ₀, whose own uncertainty is then added as a square. A vague prior therefore costs no accuracy.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import at, matmul, sandwich
from jaxbeta_kernels.statespace import start
from jaxbeta_kernels.statespace.gains import Square
from jaxbeta_kernels.statespace.likelihood import log_constants
from jaxbeta_kernels.statespace.passes import Passes
from jaxbeta_kernels.statespace.recursion import over_series
from jaxbeta_kernels.statespace.system import System, unfold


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
    # A second solve could run beside the first, and two large batches of them hang JAX on a CPU of two cores.
    return mean[:, -1] - matmul(spread, root[:-1, -1]), (covariance + covariance.T) / 2


@functools.partial(jax.jit, static_argnames="parallel")
def kalman_filter(system: System, observations: Float[Array, "time series"], *, parallel: bool = False) -> Filtered:
    """The Kalman filter. NaN means missing, so rows of NaN at the end give forecasts of the state."""
    steps = unfold(system, observations)
    passes = Passes.of(steps, known_start=True, parallel=parallel)
    means, errors = passes.forward_by_start(steps.values)
    prior = jnp.eye(errors.shape[-1], dtype=errors.dtype)
    if parallel:
        roots = jnp.zeros((len(errors), *prior.shape), prior.dtype).at[0].set(prior)
        roots = jax.lax.associative_scan(jax.vmap(start.absorb), jax.vmap(start.absorb)(errors, roots))
    else:
        _, roots = jax.lax.scan(lambda root, now: (start.absorb(now, root),) * 2, prior, errors)
    log_likelihood = log_constants(passes.gains, steps).sum(1).cumsum() - jax.vmap(start.deviance)(roots) / 2
    return Filtered(*jax.vmap(_marginal)(roots, means, passes.gains.covariance), log_likelihood)


@jax.jit
def smooth(system: System, observations: Float[Array, "time series"]) -> Smoothed:
    """The fixed-interval smoother, by Durbin and Koopman's r and N, which inverts no covariance."""
    steps = unfold(system, observations)
    passes = Passes.of(steps, known_start=True, parallel=False)
    means, errors = passes.forward_by_start(steps.values)

    def observe(information: Square, observation: tuple[Array, ...]) -> tuple[Square, None]:
        loading, gain, scale = observation
        kept = jnp.eye(len(gain), dtype=gain.dtype) - jnp.outer(loading, gain)
        return sandwich(kept, information) + jnp.outer(loading, loading) * scale**2, None

    def step(carry: tuple[Array, Square], now: tuple) -> tuple[tuple[Array, Square], tuple[Array, Square]]:
        time, mean, covariance, scores, gain, scale = now
        smoothed = mean + matmul(covariance, carry[0]), covariance - sandwich(covariance, carry[1])
        information, _ = over_series(observe, carry[1], (at(steps.loading, time), gain, scale), reverse=True)
        back = at(steps.transition, time).T
        return (matmul(back, scores), sandwich(back, information)), smoothed

    gain, scale, covariances = passes.gains
    inputs = steps.times, means, covariances, jax.vmap(passes.backward, -1, -1)(errors)[0], gain, scale
    zero = jnp.zeros_like(covariances[0])
    _, given_start = jax.lax.scan(step, (jnp.zeros_like(means[0]), zero), inputs, reverse=True)
    first = jnp.column_stack([steps.initial_factor, steps.initial_mean]), zero
    given_start = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, given_start)
    return Smoothed(*jax.vmap(_marginal, (None, 0, 0))(start.absorb(errors), *given_start))
