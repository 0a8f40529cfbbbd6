"""Adding to each series' signal through the common level and the series' own, and what that costs in the prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxbeta_kernels.compiler import is_parallel, total
from jaxbeta_kernels.latent.blocks import Scales, lower_solve
from jaxbeta_kernels.latent.dynamics import Dynamics, Panel, centred
from jaxbeta_kernels.latent.process import Process, ProcessState

BySeries = Float[Array, " series"]


class Cost(NamedTuple):
    """A log density that couples the series only through sums: Σᵢ separateᵢ + ½ Σₙ ±‖Σᵢ sharedₙᵢ‖².

    The `common` shared terms have the minus sign, and the `own` ones the plus.
    """

    separate: BySeries
    common: tuple[Float[Array, "series _"], ...] = ()
    own: tuple[Float[Array, "series _"], ...] = ()

    def __add__(self, other: "Cost") -> "Cost":  # type: ignore[override]
        return Cost(self.separate + other.separate, self.common + other.common, self.own + other.own)

    @property
    def total(self) -> Float[Array, ""]:
        common, own = (sum((total(x, 0) ** 2).sum() for x in terms) for terms in self[1:])
        return self.separate.sum() + 0.5 * (own - common)


def accept_in_turn(
    current: Cost, proposed: Cost, log_uniforms: BySeries
) -> tuple[Bool[Array, " series"], Cost, BySeries]:
    """Metropolis decisions on one proposal a series, each given those before it; the new cost; the log ratios."""
    signs = [-1] * len(current.common) + [1] * len(current.own)

    def decide(sums: list[Array], now: tuple[Cost, Array]) -> tuple[list[Array], Array]:
        terms = list(zip(signs, sums, now[0].common + now[0].own, strict=True))
        log_ratio = now[0].separate + sum(sign * (change * (old + change / 2)).sum() for sign, old, change in terms)
        return [jnp.where(now[1] < log_ratio, old + change, old) for _, old, change in terms], log_ratio

    changes = jax.tree.map(jnp.subtract, proposed, current)
    sums = [total(x, 0) for x in current.common + current.own]
    log_ratios = jax.lax.scan(decide, sums, (changes, log_uniforms), unroll=4 if is_parallel() else 1)[1]
    accept = log_uniforms < log_ratios
    return accept, choose(accept, proposed, current), log_ratios


def choose(accept: Bool[Array, " series"], proposed: PyTree, current: PyTree) -> PyTree:
    """For each series, its row of the proposed arrays or of the current ones."""
    return jax.tree.map(lambda new, old: jnp.where(accept, new.T, old.T).T, proposed, current)


def _separable(process: Process) -> bool:
    return process.own is not None or process.series == 1


def can_walk(process: Process) -> bool:
    """Whether any path can be added to each series."""
    return _separable(process) and all(part.walks for part in process.parts.values())


def can_shift(process: Process) -> bool:
    """Whether a constant can be added to each series."""
    return _separable(process) and all(part.shiftable for part in process.parts.values())


class LevelChange:
    """Changes the signal of one state of a process through one direction in the draws of each part.

    A walk adds any path, through the shocks. A shift adds a constant, of shape (series, 1), through the start.
    """

    def __init__(self, process: Process, state: ProcessState, *, walk: bool) -> None:
        self.state, self.field, self.series = state, "shocks" if walk else "initial", process.series
        parts = process.parts.values()
        scales = process.split(state.scales)
        self.persistences = [
            part.transition(x).matrix[0, 0] if walk else None for part, x in zip(parts, scales, strict=True)
        ]
        self.directions = list(map(_level_draws, parts, scales) if walk else map(_start_draws, parts))
        self.lengths = [jnp.sqrt(total(direction**2, 0)) for direction in self.directions]
        self.draws = [
            total(getattr(path, self.field).T * direction, -1).T / length
            for path, direction, length in zip(state.paths, self.directions, self.lengths, strict=True)
        ]
        for number, part in enumerate(parts):
            if walk and part.weights is not None:  # Heavy tails go with uncorrelated shocks, so only the first moves.
                root = jnp.sqrt(part.precisions[0])
                self.lengths[number], self.draws[number] = self.lengths[number] * root, self.draws[number] * root

    def _steps(self, change: Panel) -> list[Panel]:
        previous = jnp.pad(change[:, :-1], ((0, 0), (1, 0)))
        return [change if persistence is None else change - persistence * previous for persistence in self.persistences]

    def stiffness(self, together: Array | float = 1.0) -> Array:
        """The prior precision of one signal given those at other times, when `together` series walk at once."""
        common, *own = (length**2 for length in self.lengths)
        return 2 * (common * together / self.series**2 + sum(own) * (1 - 1 / self.series))

    def apply(self, change: Panel) -> ProcessState:
        """The state whose signal is greater by `change`."""
        common, *own = (d[:, None, None] * step for d, step in zip(self.directions, self._steps(change), strict=True))
        changes = [total(common, 1) / self.series, *map(centred, own)]
        pairs = zip(self.state.paths, changes, strict=True)
        paths = [path._replace(**{self.field: getattr(path, self.field) + x}) for path, x in pairs]
        return ProcessState(self.state.scales, paths[0], paths[1] if own else None, self.state.signal + change)

    def cost(self, change: Panel, sites: Panel | float = 0.0) -> Cost:
        """What `apply` adds to the log prior, plus log densities at the same `sites`."""
        common, *own = (length * step for length, step in zip(self.lengths, self._steps(change), strict=True))
        separate = sites - self.draws[0] * common / self.series - sum(x * (self.draws[1] + x / 2) for x in own)
        return Cost(separate.sum(1), (common / self.series,), tuple(x / self.series**0.5 for x in own))


def _level_draws(dynamics: Dynamics, scales: Scales) -> Float[Array, " shock"]:
    """The shocks' draws that add one to the level and nothing to other states."""
    size, unit = dynamics.prior.columns[0].stop, jnp.eye(len(dynamics.driven), dtype=scales.dtype)[0]
    return jnp.concatenate([lower_solve(dynamics.prior.factor(scales)[:size, :size], unit[:size]), unit[size:]])


def _start_draws(dynamics: Dynamics) -> Float[Array, " state"]:
    return jnp.eye(dynamics.size, dtype=dynamics.matrix.dtype)[0] / dynamics.initial_factor[0, 0]
