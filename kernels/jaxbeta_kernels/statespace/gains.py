"""The half of the Kalman filter that does not depend on the values observed: covariances and gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.statespace.recursion import over_series
from jaxbeta_kernels.statespace.system import Steps
from jaxbeta_kernels.statespace.transition import advance, matmul, sandwich

Square = Float[Array, "state state"]


class Gains(NamedTuple):
    """Each observation's gain and variance, given all before it, and the covariance after each time's last."""

    gain: Float[Array, "time series state"]
    variance: Float[Array, "time series"]
    covariance: Float[Array, "time state state"]


def _observe(covariance: Square, observation: tuple[Array, Array]) -> tuple[Square, tuple[Array, Array]]:
    loading, noise = observation
    cross = (covariance * loading[:, None]).sum(0)
    variance = jnp.maximum((cross * loading).sum(), 0) + noise
    gain = cross / variance
    return covariance - gain[:, None] * cross[None], (gain, variance)


def _step(steps: Steps, covariance: Square, time: Array, loading: Array, noise: Array) -> Gains:
    factor = steps.shock_factor(time)
    predicted = sandwich(steps.transition(time), covariance) + matmul(factor, factor.T)
    covariance, (gain, variance) = over_series(_observe, predicted, (loading, noise))
    return Gains(gain, variance, covariance)


def gains(steps: Steps, *, known_start: bool, parallel: bool) -> Gains:
    """The gains of the system, or with `known_start` those given θ₀."""
    factor = steps.system.initial_factor
    start = jnp.zeros((len(factor),) * 2, factor.dtype) if known_start else matmul(factor, factor.T)
    inputs = steps.times, steps.loading, steps.noise_variance
    if parallel:
        return jax.vmap(_step, (None, 0, 0, 0, 0))(steps, _previous_covariances(steps, start), *inputs)

    def step(covariance: Square, now: tuple[Array, Array, Array]) -> tuple[Square, Gains]:
        result = _step(steps, covariance, *now)
        return result.covariance, result

    return jax.lax.scan(step, start, inputs)[1]


class _Span(NamedTuple):
    """A run of times, given the state before it: how the last state's mean depends on that state, the last state's
    covariance, and the information that the run's observations hold about that state."""

    dependence: Square
    covariance: Square
    information: Square


def _join(first: _Span, second: _Span) -> _Span:
    """Särkkä and García-Fernández's operator. I + C J is invertible whatever the ranks of C and J."""
    size, dtype = len(first.covariance), first.covariance.dtype
    coupling = jnp.eye(size, dtype=dtype) + matmul(first.covariance, second.information)
    dependence, covariance = jnp.hsplit(jnp.linalg.solve(coupling, jnp.hstack(first[:2])), 2)
    covariance = sandwich(second.dependence, covariance) + second.covariance
    information = matmul(dependence.T, matmul(second.information, first.dependence)) + first.information
    symmetric = ((matrix + matrix.T) / 2 for matrix in (covariance, information))
    return _Span(matmul(second.dependence, dependence), *symmetric)


def _previous_covariances(steps: Steps, start: Square) -> Float[Array, "time state state"]:
    """The filtered covariances at times 0 to T − 1, by an associative scan."""
    zero = jnp.zeros_like(start)

    def absorb(dependence: Square, observation: tuple[Array, Array]) -> tuple[Square, Array]:
        loading, gain = observation
        effect = matmul(loading, dependence)
        return dependence - jnp.outer(gain, effect), effect

    def span(time: Array, loading: Array, noise: Array) -> _Span:
        gain, variance, covariance = _step(steps, zero, time, loading, noise)
        matrix = jax.vmap(advance, (None, 1), 1)(steps.transition(time), jnp.eye(len(start), dtype=start.dtype))
        dependence, effects = over_series(absorb, matrix, (loading, gain))
        return _Span(dependence, covariance, matmul(effects.T, effects / variance[:, None]))

    spans = jax.vmap(span)(steps.times, steps.loading, steps.noise_variance)
    spans = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), _Span(zero, start, zero), spans)
    return jax.lax.associative_scan(jax.vmap(_join), spans).covariance
