"""The gradient of the likelihood of many small systems of one series each, for a sampler's innermost loop.

The formulas are those of `scores`. Here each entry of a mean or a covariance is a vector over the lanes, and products
with known zeros are left out, which for a few states is several times as quick.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import added, in_whole_vectors, is_parallel, once
from jaxbeta_kernels.statespace.information import Evolution, log_marginal_at_mode
from jaxbeta_kernels.statespace.transition import Sparse

Lanes = Float[Array, "time lane"]
Symmetric = dict[tuple[int, int], Array]
"""The entries on and below the diagonal."""


class _Variances(NamedTuple):
    """What the gradient is taken in: some of G's diagonal, the shocks' covariance, and the errors' variance."""

    dampings: dict[int, Float[Array, " lane"]]
    shocks: Symmetric
    errors: Lanes


def steering(
    evolution: Evolution,
    damped: Sequence[int],
    loaded: Sequence[int],
    loading: Float[Array, "time loaded lane"],
    values: Lanes,
    variances: Lanes,
) -> Float[Array, ""]:
    """A number with the log likelihood's gradient in the shocks, the variances, and the `damped` states' dampings.

    An infinite variance means missing.
    """
    if is_parallel():
        places = np.arange(len(evolution.initial_mean))[:, None] == np.array(loaded)
        spread = jnp.where(places[..., None], loading[:, None], 0).sum(2)
        return log_marginal_at_mode(evolution, spread, values, variances).sum()
    factor, shocks = evolution.shock_factor, Symmetric()
    precisions = jnp.ones_like(values[:, None] * factor[0]) if evolution.precisions is None else evolution.precisions
    for k, (targets, precision) in enumerate(zip(evolution.targets, jnp.unstack(precisions, axis=1), strict=True)):
        for i, j in ((i, j) for i in targets for j in targets if j <= i):
            shocks[i, j] = shocks.get((i, j), 0) + factor[i, k] * factor[j, k] / precision
    at = _Variances({n: evolution.transition.matrix[n, n] for n in damped}, shocks, variances)
    start = evolution.initial_mean, (evolution.initial_factor[:, None] * evolution.initial_factor).sum(2)
    by_state = dict(zip(loaded, loading.swapaxes(0, 1), strict=True))
    slopes = in_whole_vectors(_score)(*jax.lax.stop_gradient((start, evolution.transition, at, by_state, values)))
    return added(jax.tree.leaves(jax.tree.map(lambda slope, x: (slope * x).sum(), slopes, at)))


def _entry(matrix: Symmetric, i: int, j: int) -> Array:
    return matrix[max(i, j), min(i, j)]


class _Rows:
    """A sparse matrix, by the entries of each row."""

    def __init__(self, sparse: Sparse) -> None:
        columns = (np.flatnonzero(row).tolist() or [i] for i, row in enumerate(sparse.pattern))
        self.rows = [{j: sparse.matrix[i, j] for j in row} for i, row in enumerate(columns)]

    def times(self, vector: Sequence[Array]) -> list[Array]:
        return [added(g * vector[j] for j, g in row.items()) for row in self.rows]

    def around(self, matrix: Symmetric) -> tuple[list[list[Array]], Symmetric]:
        """The columns of G X, and G X G′."""
        states = range(len(self.rows))
        half = [self.times([_entry(matrix, i, j) for i in states]) for j in states]
        return half, {(i, j): added(g * half[k][i] for k, g in self.rows[j].items()) for i, j in matrix}


def _score(
    start: tuple[Array, Array], transition: Sparse, at: _Variances, loading: dict[int, Lanes], values: Lanes
) -> _Variances:
    ahead, back, states = _Rows(transition), _Rows(transition.T), range(len(start[0]))

    def forward(moments: tuple[list[Array], Symmetric], now: tuple) -> tuple[tuple, tuple]:
        (before, covariance), (shocks, errors, z, y) = moments, now
        mean, (half, covariance) = ahead.times(before), ahead.around(covariance)
        covariance = {pair: once(x + shocks[pair] if pair in shocks else x) for pair, x in covariance.items()}
        cross = [added(f * _entry(covariance, i, n) for n, f in z.items()) for i in states]
        precision = 1 / added([errors, *(f * cross[n] for n, f in z.items())])
        error, gain = y - added(f * mean[n] for n, f in z.items()), [c * precision for c in cross]
        mean = [m + k * error for m, k in zip(mean, gain, strict=True)]
        covariance = {(i, j): x - gain[i] * cross[j] for (i, j), x in covariance.items()}
        return (mean, covariance), ({j: (before[j], half[j]) for j in at.dampings}, gain, precision, precision * error)

    def backward(carry: tuple[list[Array], Symmetric, dict], now: tuple) -> tuple[tuple, tuple]:
        (r, n, by_dampings), ((before, k, precision, pull), z) = carry, now
        nk = [once(added(_entry(n, i, j) * k[j] for j in states)) for i in states]
        u, d = once(pull - added(k[i] * r[i] for i in states)), once(precision + added(k[i] * nk[i] for i in states))
        r = [r[i] + z[i] * u if i in z else r[i] for i in states]
        w = [d / 2 * z[i] - nk[i] if i in z else -nk[i] for i in states]
        n = {(i, j): once(added([x, *(z[a] * w[b] for a, b in ((i, j), (j, i)) if a in z)])) for (i, j), x in n.items()}
        excess = {(i, j): r[i] * r[j] - x for (i, j), x in n.items()}
        by_dampings = {
            j: added([by_dampings[j], r[j] * mean, *(_entry(excess, i, j) * half[i] for i in states)])
            for j, (mean, half) in before.items()
        }
        by_shocks = {(i, j): excess[i, j] / (1 + (i == j)) for i, j in at.shocks}
        return (back.times(r), back.around(n)[1], by_dampings), (by_shocks, (u * u - d) / 2)

    first = list(start[0]), {(i, j): start[1][i, j] for i in states for j in range(i + 1)}
    filtered = jax.lax.scan(forward, first, (at.shocks, at.errors, loading, values))[1]
    nothing = jax.tree.map(jnp.zeros_like, (*first, at.dampings))
    (*_, by_dampings), by_time = jax.lax.scan(backward, nothing, (filtered, loading), reverse=True)
    return _Variances(by_dampings, *by_time)
