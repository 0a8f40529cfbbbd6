"""A linear system of states, driven by standard normal draws.

Throughout this package time is the last axis, so that elementwise work runs along a long axis and vectorises.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.hierarchical.priors import ScalePrior, Scales


def centred(x: Float[Array, "n series time"]) -> Float[Array, "n series time"]:
    """Less its mean over the series."""
    return x - total(x, 1)[:, None] / x.shape[1]


class Path(NamedTuple):
    """The standard normal draws behind a path of states, or behind one path for each series."""

    initial: Float[Array, "state *series 1"]
    shocks: Float[Array, "shock *series time"]

    @property
    def log_density(self) -> Float[Array, ""]:
        return -0.5 * ((self.initial**2).sum() + (self.shocks**2).sum())


class Transition:
    """G as a few diagonals and a few full rows, which is what trends, seasons and rotations are."""

    def __init__(self, matrix: Float[Array, "state state"], pattern: np.ndarray) -> None:
        full, index = pattern.sum(1) > 3, np.arange(len(pattern))
        self.rows = {int(row): matrix[row] for row in index[full]}
        banded = pattern & ~full[:, None]
        shifts = np.unique(-np.subtract(*np.nonzero(banded))).tolist() or [0]
        self.diagonals = {by: jnp.pad(jnp.diagonal(matrix, by), (max(-by, 0), max(by, 0))) * ~full for by in shifts}

        def sources(column: int) -> tuple[list[int], list[int]]:
            return (column - index[banded[:, column]]).tolist(), index[pattern[:, column] & full].tolist()

        self.runs = [(list(columns), *found) for found, columns in itertools.groupby(index.tolist(), sources)]

    def forward(self, x: Float[Array, " state"]) -> Float[Array, " state"]:
        """G x."""
        zero = jnp.zeros((), x.dtype)
        result = functools.reduce(
            jnp.add, (d * jax.lax.pad(x, zero, [(-by, by, 0)]) for by, d in self.diagonals.items())
        )
        for position, row in self.rows.items():
            result = jnp.where(np.arange(len(x)) == position, (row * x).sum(), result)
        return result

    def backward(self, x: Float[Array, "state column"]) -> Float[Array, "state column"]:
        """G′ x, a run of rows with the same sources at a time."""
        pieces = []
        for columns, shifts, rows in self.runs:
            first, stop = columns[0], columns[-1] + 1
            terms = [self.diagonals[by][first - by : stop - by, None] * x[first - by : stop - by] for by in shifts]
            terms += [self.rows[row][first:stop, None] * x[row] for row in rows]
            pieces.append(functools.reduce(jnp.add, terms or [jnp.zeros_like(x[first:stop])]))
        return jnp.concatenate(pieces)


class Dynamics(eqx.Module):
    """θ₀ = initial_mean + initial_factor ε₀ and θₜ = G θₜ₋₁ + shocks. A series sees some states, by its loadings.

    Attributes:
        matrix: G.
        pattern: Where G may be nonzero.
        loaded: The states that have a loading.
        outputs: The name of each path that a draw records, with the states that it is the sum of.
        driven: The state that each shock is added to.
        shock_names: The output that each shock drives.
        persistence: If the first state is a level that takes the first shock and feeds no other state, the share
            of it that survives a step; otherwise None. Moves can then add any path to it.
        shiftable: Whether a constant can be added to every series through the first initial state alone.
    """

    matrix: Float[Any, "state state"]
    pattern: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    loading: Float[Any, "loaded #series time"]
    loaded: tuple[int, ...] = eqx.field(static=True)
    initial_mean: Float[Any, " state"]
    initial_factor: Float[Any, "state state"]
    outputs: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    prior: ScalePrior
    driven: tuple[int, ...] = eqx.field(static=True)
    shock_names: tuple[str, ...] = eqx.field(static=True)
    persistence: Float[Any, ""] | None = None
    shiftable: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return len(self.pattern)

    @property
    def transition(self) -> Transition:
        return Transition(self.matrix, np.array(self.pattern))

    def impacts(self, scales: Scales) -> Float[Array, "shock state"]:
        """What each standard normal shock adds to the states."""
        selection = np.arange(self.size) == np.array(self.driven, int)[:, None]
        return total(jnp.where(selection[:, None], self.prior.factor(scales)[..., None], 0), 0)

    def start(self, initial: Float[Array, "state 1"]) -> Float[Array, " state"]:
        """θ₀."""
        return self.initial_mean + (self.initial_factor * initial[:, 0]).sum(-1)

    def states(self, scales: Scales, path: Path) -> Float[Array, "state *series time"]:
        """θ₁ to θ_T."""
        if path.initial.ndim == 3:
            return jax.vmap(self.states, (None, 1), 1)(scales, path)
        transition, impacts = self.transition, self.impacts(scales)

        def step(state: Array, shocks: Array) -> tuple[Array, Array]:
            state = transition.forward(state) + total(impacts * shocks[:, None], 0)
            return state, state

        return jax.lax.scan(step, self.start(path.initial), path.shocks.T)[1].T

    def signal(self, states: Float[Array, "state *series time"]) -> Float[Array, "#series time"]:
        """What the states add to each series."""
        return functools.reduce(jnp.add, (row * states[n] for n, row in zip(self.loaded, self.loading, strict=True)))

    def spread_out(self, x: Float[Array, "... loaded"]) -> Float[Array, "... state"]:
        """Numbers for the loaded states, with zeros for the others."""
        places = np.arange(self.size) == np.array(self.loaded)[:, None]
        return total(jnp.where(places, x[..., None], 0), -2)

    def blank(self, *series: int) -> Path:
        """A path of zeros, or one for each series."""
        time, dtype = self.loading.shape[-1], self.loading.dtype
        return Path(jnp.zeros((self.size, *series, 1), dtype), jnp.zeros((len(self.driven), *series, time), dtype))
