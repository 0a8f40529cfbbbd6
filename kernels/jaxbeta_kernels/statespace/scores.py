"""The gradient of a panel's log likelihood in its variances and dampings, by one pass of the disturbance smoother.

The formulas are those of Koopman and Shephard (1992), with each time's values taken one after another. For a score of
states they take half the time of differentiating the filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import grown
from jaxbeta_kernels.compiler import added, once, spare
from jaxbeta_kernels.statespace.transition import Sparse, apply


class Variances(NamedTuple):
    """What the gradient is taken in: G's diagonal, and the variances of independent shocks and errors."""

    dampings: Float[Array, " state"]
    shocks: Float[Array, "time state"]
    errors: Float[Array, "time series"]


def score(
    start: tuple[Float[Array, " state"], Float[Array, "state state"]],
    transition: Sparse,
    at: Variances,
    loading: Float[Array, "time series state"],
    loaded: Sequence[Sequence[int]],
    values: Float[Array, "time series"],
) -> Variances:
    """From the mean and covariance of θ₀, and the states that each series sees. An infinite variance means missing."""
    more = spare(size := len(start[0]))
    start = grown(start[0], more), grown(start[1], more, 2)
    transition, loading = transition.grown(more), grown(loading, more)
    back, diagonal = transition.T, np.eye(size + more, dtype=bool)

    def seen(rows: Array, series: int, x: Array) -> Array:
        return added(rows[series, state] * x[state] for state in loaded[series])

    def forward(moments: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (before, covariance), (shocks, errors, z, y) = moments, now
        half, mean = apply(transition, covariance), apply(transition, before)
        covariance = apply(transition, half.T) + jnp.where(diagonal, shocks, 0)
        updates: list[tuple[Array, ...]] = []
        for i in range(len(loaded)):
            cross = once(added([seen(z, i, covariance), *(-k * seen(z, i, c) for c, k, *_ in updates)]))
            precision, error = 1 / (errors[i] + seen(z, i, cross)), y[i] - seen(z, i, mean)
            gain = cross * precision
            mean += gain * error
            updates.append((cross, gain, precision, error))
        covariance -= added(k[:, None] * c for c, k, *_ in updates)
        return (mean, covariance), (before, half, *map(jnp.stack, list(zip(*updates, strict=True))[1:]))

    def backward(carry: tuple[Array, ...], now: tuple) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        """r and N are the slope of the later values' log likelihood in the predicted state, and its variance."""
        (r, n, by_dampings), ((before, half, gains, precisions, errors), z) = carry, now
        products = once(added(gains[:, j, None] * row for j, row in enumerate(n)))
        by_errors: list[Array] = []
        updates: dict[int, Array] = {}  # N grows by z w′ + w z′ for each.
        for i in reversed(range(len(loaded))):
            k = gains[i]
            nk = once(added([products[i], *(z[j] * (w * k).sum() + w * seen(z, j, k) for j, w in updates.items())]))
            u, d = errors[i] * precisions[i] - (k * r).sum(), precisions[i] + (k * nk).sum()
            r, updates[i] = r + z[i] * u, once(d / 2 * z[i] - nk)
            by_errors.insert(0, u * u - d)
        r = once(r)
        n += added(z[j][:, None] * w + w[:, None] * z[j] for j, w in updates.items())
        by_dampings += (r[:, None] * r - n) * half + jnp.where(diagonal, r * before, 0)
        earlier = apply(back, r), apply(back, apply(back, n).T), by_dampings
        return earlier, (r * r - jnp.diagonal(n), jnp.stack(by_errors))

    filtered = jax.lax.scan(forward, start, (grown(at.shocks, more), at.errors, loading, values))[1]
    nothing = tuple(map(jnp.zeros_like, (*start, start[1])))
    (*_, by_dampings), (by_shocks, by_errors) = jax.lax.scan(backward, nothing, (filtered, loading), reverse=True)
    return Variances(by_dampings.sum(0)[:size], by_shocks[:, :size] / 2, by_errors / 2)
