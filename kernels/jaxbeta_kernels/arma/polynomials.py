"""Polynomials in the lag operator: applying one to a series, and undoing a moving average."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.loops import lane_scan

Series = Float[Array, " time"]


def lag_sum(lags: tuple[int, ...], weights: Float[Array, " lag"], values: Series) -> Series:
    """Σⱼ weightsⱼ valuesₜ₋ⱼ, with zeros before the start."""
    terms = (weights[j] * jnp.pad(values, (lag, 0))[: len(values)] for j, lag in enumerate(lags))
    return sum(terms, jnp.zeros_like(values))


def _recursion(
    lags: tuple[int, ...], weights: Float[Array, " lag"], counted: Bool[Array, " time"], x: Series
) -> Series:
    """Times closer than the shortest lag do not depend on each other, so one step takes that many."""
    block, depth = min(lags), max(lags)

    def step(recent: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        past = sum(weights[j] * recent[depth - lag :][:block] for j, lag in enumerate(lags))
        errors = jnp.where(now[0] > 0, now[1] - past, 0)
        return jnp.concatenate([recent[block:], errors]), errors

    blocks = tuple(jnp.pad(series.astype(x.dtype), (0, -len(x) % block)).reshape(-1, block) for series in (counted, x))
    errors = lane_scan(step, jnp.zeros(depth, x.dtype), blocks)[1]
    return jnp.where(counted, errors.ravel()[: len(x)], x)


def moving_average_errors(
    lags: tuple[int, ...], weights: Float[Array, " lag"], counted: Bool[Array, " time"], values: Series
) -> Series:
    """rₜ = valuesₜ − Σⱼ weightsⱼ rₜ₋ⱼ at the `counted` times, and 0 at the others.

    This solves a triangular system, whose transpose is the same recursion backwards in time. So a gradient costs one
    more pass, and stores none of the steps.
    """
    if not lags:
        return jnp.where(counted, values, 0)
    solve = functools.partial(_recursion, lags, weights)
    return jax.lax.custom_linear_solve(
        lambda errors: errors + jnp.where(counted, lag_sum(lags, weights, jnp.where(counted, errors, 0)), 0),
        jnp.where(counted, values, 0),
        lambda _, x: solve(counted, x),
        lambda _, x: solve(counted[::-1], x[::-1])[::-1],
    )
