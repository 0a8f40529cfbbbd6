"""A joint draw of the states given the observations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import at, matmul
from jaxbeta_kernels.statespace import start
from jaxbeta_kernels.statespace.passes import Passes
from jaxbeta_kernels.statespace.system import Steps, System, unfold


class StateDraw(NamedTuple):
    """The states θ₀, …, θ_T, and the standardised ε and w₁, …, w_T that give rise to them."""

    states: Float[Array, "time+1 state"]
    initial: Float[Array, " initial"]
    shocks: Float[Array, "time shock"]


@functools.partial(jax.jit, static_argnames="parallel")
def draw_states(
    key: PRNGKeyArray, system: System, observations: Float[Array, "time series"], *, parallel: bool = False
) -> StateDraw:
    """A draw from the distribution that forward filtering, backward sampling draws from. NaN means missing.

    No covariance is factorised, so any may be singular. A key gives the same draw with and without `parallel`.
    """
    steps = unfold(system, observations)
    (times, series), size, width = steps.values.shape, steps.initial_factor.shape[-1], steps.shock_factor.shape[-1]
    normals = jax.random.normal(key, (size + times * (width + series),), steps.values.dtype)
    shocks, noise = jnp.split(normals[size:].reshape(times, -1), [width], 1)
    return condition(steps, normals[:size], shocks, noise, parallel)


def condition(
    steps: Steps,
    initial: Float[Array, " initial"],
    shocks: Float[Array, "time shock"],
    noise: Float[Array, "time series"],
    parallel: bool,
) -> StateDraw:
    """Turn a draw of ε, w and e from the prior into one from the posterior: Durbin and Koopman's simulation smoother.

    The prior draw enters the filter as known pushes, so its path, which may stray far from the data, is never formed.
    """
    mean, factor = steps.initial_mean, steps.initial_factor
    passes = Passes.of(steps, known_start=steps.separate_start, parallel=parallel)
    push = jax.vmap(lambda time, shock: matmul(at(steps.shock_factor, time), shock))
    pull = jax.vmap(lambda time, score: matmul(score, at(steps.shock_factor, time)))
    pushes = push(steps.times, shocks)
    values = steps.values - jnp.where(steps.observed, jnp.sqrt(steps.noise_variance) * noise, 0)

    if steps.separate_start:
        prior = jnp.eye(len(initial) + 1, dtype=mean.dtype).at[:-1, -1].set(-initial)
        initial = start.mean(start.absorb(passes.forward_by_start(values, pushes)[1], prior))
    scores, surprises = passes.backward(passes.forward(mean + matmul(factor, initial), values, pushes)[1])
    if not steps.separate_start:
        initial += matmul(matmul(scores[0], steps.transition[0]), factor)
    shocks += pull(steps.times, scores)

    # Filtering the path's own signal makes no error but rounding's, which the gains damp and G alone would amplify.
    first, signal = mean + matmul(factor, initial), values - steps.noise_variance * surprises
    states, _ = passes.forward(first, signal, push(steps.times, shocks))
    return StateDraw(jnp.concatenate([first[None], states]), initial, shocks)
