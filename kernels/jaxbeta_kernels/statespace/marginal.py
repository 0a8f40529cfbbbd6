"""The likelihood of many small systems of one series each, for a sampler's innermost loop."""

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import is_parallel, log
from jaxbeta_kernels.statespace.information import Evolution, log_marginal_at_mode

Lanes = Float[Array, "time lane"]


def _sum(terms: Iterable[Array], zero: Array) -> Array:
    return functools.reduce(jnp.add, list(terms) or [zero])


def log_marginal(
    evolution: Evolution,
    loaded: Sequence[int],
    loading: Float[Array, "time loaded lane"],
    values: Lanes,
    variances: Lanes,
) -> Float[Array, " lane"]:
    """Σ log N(error; variance) + ½ log 2π over the Kalman filter's predictions. An infinite variance means missing.

    Each entry of the mean and the covariance is a vector of its own, and products with known zeros are left out. For
    a few states that takes half the time of the same filter on arrays.
    """
    if is_parallel():
        places = np.arange(len(evolution.initial_mean))[:, None] == np.array(loaded)
        spread = jnp.where(places[..., None], loading[:, None], 0).sum(2)
        return log_marginal_at_mode(evolution, spread, values, variances)
    matrix, factor, zero = evolution.transition.matrix, evolution.shock_factor, jnp.zeros_like(values[0])
    rows = [
        {j: matrix[i, j] for j in np.flatnonzero(row).tolist()} for i, row in enumerate(evolution.transition.pattern)
    ]
    pairs = [(i, j) for i in range(len(rows)) for j in range(i + 1)]
    added = {
        (i, j): {
            k: factor[i, k] * factor[j, k] for k, targets in enumerate(evolution.targets) if {i, j} <= set(targets)
        }
        for i, j in pairs
    }

    def entry(covariance: dict, i: int, j: int) -> Array:
        return covariance[max(i, j), min(i, j)]

    def step(moments: tuple[list[Array], dict], now: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (mean, covariance), (loads, value, variance, spreads) = moments, now
        mean = [_sum((g * mean[j] for j, g in row.items()), zero) for row in rows]
        covariance = {
            (i, j): _sum(
                [g * h * entry(covariance, a, b) for a, g in rows[i].items() for b, h in rows[j].items()]
                + [x if spreads is None else x * spreads[k] for k, x in added[i, j].items()],
                zero,
            )
            for i, j in pairs
        }
        seen = list(zip(loaded, loads, strict=True))
        cross = [_sum((f * entry(covariance, i, n) for n, f in seen), zero) for i in range(len(rows))]
        precision = 1 / _sum([variance, *(f * cross[n] for n, f in seen)], zero)
        error = value - _sum((f * mean[n] for n, f in seen), zero)
        mean = [m + c * precision * error for m, c in zip(mean, cross, strict=True)]
        return (mean, {(i, j): covariance[i, j] - cross[i] * cross[j] * precision for i, j in pairs}), (
            precision,
            error,
        )

    start = evolution.initial_factor
    first = list(evolution.initial_mean), {(i, j): (start[i] * start[j]).sum(0) for i, j in pairs}
    spreads = None if evolution.precisions is None else 1 / evolution.precisions
    precisions, errors = jax.lax.scan(step, first, (loading, values, variances, spreads))[1]
    return 0.5 * (log(jnp.where(variances < jnp.inf, precisions, 1)) - precisions * errors**2).sum(0)
