"""Sums of dynamics, with their copies for the series, as one `System` for the Kalman functions."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.process import Process
from jaxbeta_kernels.statespace import Sparse, System, Varying

States = Float[Array, "time state"]


class Copies(NamedTuple):
    """Independent copies of some dynamics, whose states follow one another.

    Attributes:
        dynamics: With a first axis of copies in every array.
        weights: How much of each copy a series sees, or None for one copy that all series share.
    """

    dynamics: Dynamics
    scales: Float[Array, "copy scale"]
    weights: Float[np.ndarray, "copy series"] | None

    def by_series(self, states: Float[Array, "time copy state"]) -> Float[Array, "time *series state"]:
        """The states as the series see them."""
        return states[:, 0] if self.weights is None else matmul(self.weights.T.astype(states.dtype), states)


def copies_of(process: Process, scales: Scales) -> list[Copies]:
    """The common states, and the own states as orthonormal contrasts between the series, so that they sum to zero."""
    found = []
    for (name, dynamics), own_scales in zip(process.parts.items(), process.split(scales), strict=True):
        weights = scipy.linalg.helmert(process.series) if name == "own" else None
        count = 1 if weights is None else len(weights)
        repeated = jax.tree.map(lambda x, n=count: jnp.broadcast_to(x, (n, *jnp.shape(x))), dynamics)
        found.append(Copies(repeated, jnp.tile(own_scales, (count, 1)), weights))
    return found


def _on_diagonal(blocks: Float[Array, "copy row column"]) -> Float[Array, "copy*row copy*column"]:
    copies, rows, columns = blocks.shape
    is_own = np.eye(copies, dtype=bool)[:, None, :, None]
    return jnp.where(is_own, blocks[:, :, None], 0).reshape(copies * rows, copies * columns)


def _transition(part: Copies) -> Float[Array, "state state"]:
    return _on_diagonal(jax.vmap(Dynamics.transition)(part.dynamics, part.scales).matrix)


def _shock_factor(part: Copies) -> Float[Array, "state shock"]:
    factors = jax.vmap(lambda dynamics, scales: dynamics.prior.factor(scales))(part.dynamics, part.scales)
    selection = np.eye(part.dynamics.size, dtype=factors.dtype)[:, list(part.dynamics.driven)]
    return _on_diagonal(matmul(selection, factors))


def _loading(part: Copies, series: int) -> Float[Array, "time series state"]:
    dynamics = part.dynamics
    selection = np.eye(dynamics.size, dtype=part.scales.dtype)[list(dynamics.loaded)]
    loading = matmul(dynamics.loading.transpose(3, 2, 0, 1), selection)
    weights = np.ones((1, series)) if part.weights is None else part.weights
    return (loading * weights.T[..., None].astype(loading.dtype)).reshape(len(loading), series, -1)


def system_of(parts: Sequence[Copies], noise_variance: Float[Array, "time series"]) -> System:
    """The sum of the parts' signals, plus normal noise."""
    pattern = scipy.linalg.block_diag(*(part.dynamics.pattern for part in parts for _ in range(len(part.scales))))
    return System(
        initial_mean=jnp.concatenate([part.dynamics.initial_mean.ravel() for part in parts]),
        initial_factor=block_diag(*(_on_diagonal(part.dynamics.initial_factor) for part in parts)),
        transition=Sparse(block_diag(*map(_transition, parts)), pattern=pattern),
        shock_factor=block_diag(*map(_shock_factor, parts)),
        loading=Varying(jnp.concatenate([_loading(part, noise_variance.shape[1]) for part in parts], axis=-1)),
        noise_variance=Varying(noise_variance),
    )


def signal(parts: Sequence[Copies], states: States, series: int) -> Float[Array, "time series"]:
    """What the states of `system_of` add to each series."""
    loading = jnp.concatenate([_loading(part, series) for part in parts], axis=-1)
    return (loading * states[:, None]).sum(-1)


def split(parts: Sequence[Copies], joint: Float[Array, "time joint"], shocks: bool = False) -> list[Array]:
    """The states of `system_of`, or its shocks, for each part by time, copy, and state or shock."""
    shapes = [(len(part.scales), len(part.dynamics.driven) if shocks else part.dynamics.size) for part in parts]
    ends = list(itertools.accumulate(copies * size for copies, size in shapes))
    pieces = jnp.split(joint, ends[:-1], axis=1)
    return [piece.reshape(len(joint), *shape) for piece, shape in zip(pieces, shapes, strict=True)]
