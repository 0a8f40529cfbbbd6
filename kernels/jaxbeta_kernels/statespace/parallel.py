"""The filter's covariances by an associative scan, after Särkkä and García-Fernández."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import at, matmul, sandwich
from jaxbeta_kernels.statespace.gains import Gains, Square, initial_covariance, single_step
from jaxbeta_kernels.statespace.recursion import over_series
from jaxbeta_kernels.statespace.system import Steps


class _Span(NamedTuple):
    """A run of times, given the state before it: how the last state's mean depends on that state, the last state's
    covariance, and the information that the run's observations hold about that state."""

    dependence: Square
    covariance: Square
    information: Square


def _join(first: _Span, second: _Span) -> _Span:
    """Two runs as one. I + C J is invertible whatever the ranks of C and J."""
    size, dtype = len(first.covariance), first.covariance.dtype
    coupling = jnp.eye(size, dtype=dtype) + matmul(first.covariance, second.information)
    dependence, covariance = jnp.hsplit(jnp.linalg.solve(coupling, jnp.hstack(first[:2])), 2)
    covariance = sandwich(second.dependence, covariance) + second.covariance
    information = matmul(dependence.T, matmul(second.information, first.dependence)) + first.information
    symmetric = ((matrix + matrix.T) / 2 for matrix in (covariance, information))
    return _Span(matmul(second.dependence, dependence), *symmetric)


def parallel_gains(steps: Steps, *, known_start: bool) -> Gains:
    """The gains of `sequential_filter`, in a depth that grows as log T."""
    start = initial_covariance(steps, known_start)
    zero = jnp.zeros_like(start)

    def absorb(dependence: Square, observation: tuple[Array, Array]) -> tuple[Square, Float[Array, " state"]]:
        loading, gain = observation
        effect = matmul(loading, dependence)
        return dependence - jnp.outer(gain, effect), effect

    def span(time: Array) -> _Span:
        gain, scale, covariance = single_step(steps, zero, time)
        dependence, effects = over_series(absorb, at(steps.transition, time), (at(steps.loading, time), gain))
        effects *= scale[:, None]
        return _Span(dependence, covariance, matmul(effects.T, effects))

    spans = jax.vmap(span)(steps.times)
    spans = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), _Span(zero, start, zero), spans)
    previous = jax.lax.associative_scan(jax.vmap(_join), spans).covariance
    return jax.vmap(single_step, (None, 0, 0))(steps, previous, steps.times)
