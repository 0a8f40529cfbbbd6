"""The Kalman filter's recursion, written over lanes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import at, matmul
from jaxbeta_kernels.compiler import barrier
from jaxbeta_kernels.statespace import lanes
from jaxbeta_kernels.statespace.recursion import MOST_UNROLLED
from jaxbeta_kernels.statespace.system import Steps
from jaxbeta_kernels.statespace.transition import Sparse, apply

Square = Float[Array, "state state"]
Moments = Float[Array, "state state+1 lane"]
"""The covariance with the mean as a last column, so that one update serves both."""


class Gains(NamedTuple):
    """Each observation's gain and 1 / √variance given all before it (0 if missing), and the filtered covariances."""

    gain: Float[Array, "time series state"]
    scale: Float[Array, "time series"]
    covariance: Float[Array, "time state state"]


def _predict(steps: Steps, moments: Moments, time: Array, evolution: Array) -> Moments:
    matrix = at(steps.transition, time)
    transition = Sparse(matrix, pattern=steps.pattern) if steps.pattern else matrix
    # No observation damps the asymmetry that rounding leaves, so it would grow with the powers of G.
    covariance = (moments[:, :-1] + moments[:, :-1].swapaxes(0, 1)) / 2
    half = jnp.concatenate([apply(transition, covariance, 1), moments[:, -1:]], 1)
    return apply(transition, half) + at(evolution, time)


def _load(loading: Float[Array, "series state #lane"], x: Float[Array, "state column lane"]) -> Array:
    """F X. Only for a loading that many lanes share does a matrix product pay."""
    if loading.shape[-1] < x.shape[-1]:
        return jnp.tensordot(loading[..., 0], x, 1, precision="highest")
    return (loading[:, :, None] * x).sum(1)


def _observe(moments: Moments, observations: tuple[Array, ...]) -> tuple[Moments, tuple[Array, ...]]:
    """Take a few observations one at a time on the rows of [F C | F m − y], and then update C and m once."""
    loading, noise, values, observed = observations
    cross = _load(loading, moments)
    rows = list(jnp.concatenate([cross[:, :-1], cross[:, -1:] - values[:, None]], 1))
    scales = []
    for i in range(len(rows)):
        joint = _load(loading, rows[i][:-1, None])[:, 0]
        scales.append(jnp.where(observed[i], jax.lax.rsqrt(jnp.maximum(joint[i], 0) + noise[i]), 0))
        for j in range(i + 1, len(rows)):
            rows[j] -= joint[j] * scales[i] ** 2 * rows[i]
    scale = jnp.stack(scales)
    # Without the barrier XLA repeats the elimination for every entry of C.
    whitened = barrier(jnp.stack([row * each for row, each in zip(rows, scales, strict=True)]))
    moments -= sum(row[:-1, None] * row[None] for row in whitened)
    return moments, (whitened[:, :-1] * scale[:, None], scale, -whitened[:, -1])


def _step(steps: Steps, evolution: Array, moments: Moments, time: Array) -> tuple[Moments, tuple[Gains, Array]]:
    moments = _predict(steps, moments, time, evolution)
    parts = tuple(at(part, time) for part in (steps.loading, steps.noise_variance, steps.values, steps.observed))
    if len(parts[0]) <= MOST_UNROLLED:
        moments, (gain, scale, errors) = _observe(moments, parts)
    else:
        moments, singly = jax.lax.scan(_observe, moments, tuple(part[:, None] for part in parts))
        gain, scale, errors = (part[:, 0] for part in singly)
    return moments, (Gains(gain, scale, moments[:, :-1]), errors)


@lanes.vmapped_as_lanes
def _run(steps: Steps, evolution: Array, start: Moments) -> tuple[Gains, Array]:
    start = jnp.broadcast_to(start, (*start.shape[:-1], lanes.count((steps, evolution, start))))
    return jax.lax.scan(functools.partial(_step, steps, evolution), start, steps.times)[1]


def _evolution(steps: Steps) -> Float[Array, "#time state state+1"]:
    return jnp.pad(matmul(steps.shock_factor, steps.shock_factor.mT), ((0, 0), (0, 0), (0, 1)))


def initial_covariance(steps: Steps, known_start: bool) -> Square:
    """The covariance of θ₀, or zero for a filter that is given θ₀."""
    covariance = matmul(steps.initial_factor, steps.initial_factor.T)
    return jnp.zeros_like(covariance) if known_start else covariance


def sequential_filter(steps: Steps, *, known_start: bool) -> tuple[Gains, Float[Array, "time series"]]:
    """The gains, and each observation's error of prediction in units of its standard deviation."""
    return _run(
        steps, _evolution(steps), jnp.column_stack([initial_covariance(steps, known_start), steps.initial_mean])
    )


def single_step(steps: Steps, covariance: Square, time: Array) -> Gains:
    """One time's gains, from the covariance before it."""
    step = lanes.in_one_lane(functools.partial(_step, time=time))
    return step(steps, _evolution(steps), jnp.pad(covariance, ((0, 0), (0, 1))))[1][0]
