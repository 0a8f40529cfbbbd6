"""Some dynamics with values for their unknowns, and the Kalman filter's system that a sum of them makes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float
from scipy.linalg import block_diag as constant_block_diag

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.statespace import kalman
from jaxbeta_kernels.statespace.transition import Sparse


class Rows(NamedTuple):
    """What changes with time in a part. Copies for several series are in a last axis.

    Attributes:
        shocks: The white variables behind the shocks.
        spreads: What multiplies the deviation of each Student t shock.
        covariates: The loadings of the regressors' states.
    """

    shocks: Float[Array, "time shock *copy"]
    spreads: Float[Array, "time heavy *copy"]
    covariates: Float[Array, "time #series regressor *copy"]


class Part(NamedTuple):
    """Dynamics with their scales, their start, and the white variables of a draw. Copies are in a first axis."""

    dynamics: Dynamics
    scales: Scales
    start: kalman.Start
    initial: Float[Array, "*copy state"]
    rows: Rows

    def block(self, row: Rows) -> "Block":
        """The part at the time of one of its rows."""
        dynamics = self.dynamics
        spreads = _placed(row.spreads, dynamics.heavy, np.ones(len(dynamics.driven)))
        factor = matmul(_selection(dynamics.driven, dynamics.size), dynamics.prior.factor(self.scales) * spreads)
        loading = _placed(row.covariates, dynamics.regressors, 1.0 * np.isin(range(dynamics.size), dynamics.loaded))
        return Block(dynamics.transition(self.scales), factor, loading, row.shocks)

    def variances(self, spreads: Float[Array, "heavy copy"]) -> Float[Array, "shock copy"]:
        """Those of the shocks of each copy, at a time with these spreads."""

        def one(dynamics: Dynamics, scales: Scales, spreads: Array) -> Array:
            spreads = _placed(spreads, dynamics.heavy, np.ones(len(dynamics.driven)))
            return ((dynamics.prior.factor(scales) * spreads) ** 2).sum(1)

        return jax.vmap(one, (0, 0, -1), -1)(self.dynamics, self.scales, spreads)

    def with_white(self, initial: Array, shocks: Array) -> "Part":
        """The part with other white variables."""
        return self._replace(initial=initial, rows=self.rows._replace(shocks=shocks))


COPIES = Part(0, 0, 0, 0, -1)  # type: ignore[arg-type]
"""The axes of a part's copies, for `vmap`."""


class Block(NamedTuple):
    """G, L and F of some states at one time, and the white variables behind their shocks."""

    transition: Sparse
    shock_factor: Float[Array, "state shock"]
    loading: Float[Array, "#series state"]
    shocks: Float[Array, " shock"]


def unit(rows: int, columns: int) -> Float[np.ndarray, "rows columns"]:
    """Ones on the diagonal, as a constant that takes the dtype of whatever it meets."""
    return np.eye(rows, columns, dtype=np.float32)


def _selection(places: Sequence[int], size: int) -> Float[np.ndarray, "size place"]:
    return unit(size, size)[:, list(places)]


def _placed(values: Float[Array, "... place"], places: Sequence[int], others: np.ndarray) -> Float[Array, "... size"]:
    """The constants `others`, with `values` in some places."""
    rest = np.where(np.isin(range(len(others)), places), 0, others).astype(np.float32)
    return matmul(values, _selection(places, len(others)).T) + rest


def beside(blocks: Sequence[Block]) -> Block:
    """The sum of independent blocks."""
    series = max(len(block.loading) for block in blocks)
    pattern = constant_block_diag(*(block.transition.pattern for block in blocks))
    return Block(
        Sparse(block_diag(*(block.transition.matrix for block in blocks)), pattern=pattern),
        block_diag(*(block.shock_factor for block in blocks)),
        jnp.concatenate([jnp.broadcast_to(b.loading, (series, b.loading.shape[1])) for b in blocks], axis=1),
        jnp.concatenate([block.shocks for block in blocks]),
    )


def copies(part: Part, row: Rows, weights: Float[np.ndarray, "copy series"]) -> list[Block]:
    """A block for each copy of a part, which each series sees with a constant weight."""
    stacked = jax.vmap(Part.block, (COPIES._replace(rows=None), -1))(part._replace(rows=None), row)  # type: ignore[arg-type]
    blocks = [jax.tree.map(lambda x, n=n: x[n], stacked) for n in range(len(weights))]
    return [b._replace(loading=b.loading * own[:, None]) for b, own in zip(blocks, weights, strict=True)]


def joint_start(parts: Sequence[Part]) -> tuple[kalman.Start, Float[Array, " state"]]:
    """The start of a sum of parts with all their copies, and its white variables."""
    factors = [f for part in parts for f in part.start.factor.reshape(-1, *part.start.factor.shape[-2:])]
    mean = jnp.concatenate([part.start.mean.ravel() for part in parts])
    return kalman.Start(mean, block_diag(*factors)), jnp.concatenate([part.initial.ravel() for part in parts])
