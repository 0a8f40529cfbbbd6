"""Adding to each series' signal through the common level and the series' own, and what that costs in the prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.hierarchical.dynamics import Dynamics, Path
from jaxbeta_kernels.hierarchical.priors import Scales, lower_solve
from jaxbeta_kernels.hierarchical.process import Panel, Process, ProcessState

BySeries = Float[Array, " series"]


class Cost(NamedTuple):
    """A change in the log prior: Σᵢ separateᵢ + ½ Σₙ couplingₙ (Σᵢ sharedₙᵢ)²."""

    separate: BySeries
    shared: Float[Array, "term series"]
    coupling: Float[Array, " term"]

    def __add__(self, other: "Cost") -> "Cost":  # type: ignore[override]
        joined = (jnp.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return Cost(self.separate + other.separate, *joined)

    @classmethod
    def alone(cls, separate: BySeries) -> "Cost":
        return cls(separate, separate[None][:0], separate[:0])


def accept_in_turn(
    current: Cost, proposed: Cost, log_uniforms: BySeries
) -> tuple[Bool[Array, " series"], Cost, BySeries]:
    """Metropolis decisions on one proposal a series, each given those before it; the new cost; the log ratios."""

    def decide(total: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gain, change, log_uniform = now
        log_ratio = gain + (current.coupling * change * (total + 0.5 * change)).sum()
        return jnp.where(log_uniform < log_ratio, total + change, total), log_ratio

    changes = proposed.separate - current.separate, (proposed.shared - current.shared).T, log_uniforms
    log_ratios = jax.lax.scan(decide, current.shared.sum(1), changes)[1]
    accept = log_uniforms < log_ratios
    kept = (jnp.where(accept, new, old) for new, old in zip(proposed[:2], current[:2], strict=True))
    return accept, Cost(*kept, current.coupling), log_ratios


def _separable(process: Process) -> bool:
    return process.own is not None or process.series == 1


def can_walk(process: Process) -> bool:
    """Whether any path can be added to each series."""
    return _separable(process) and all(part.persistence is not None for part in process.parts.values())


def can_shift(process: Process) -> bool:
    """Whether a constant can be added to each series."""
    return _separable(process) and all(part.shiftable for part in process.parts.values())


def _direction(dynamics: Dynamics, scales: Scales) -> Float[Array, " shock"]:
    """The draws that add one to the level and nothing to other states."""
    size, unit = dynamics.prior.columns[0].stop, jnp.eye(len(dynamics.driven), dtype=scales.dtype)[0]
    solved = lower_solve(dynamics.prior.factor(scales)[:size, :size], unit[:size])
    return jnp.concatenate([solved, unit[size:]])


def _directions(process: Process, state: ProcessState) -> list[Float[Array, " shock"]]:
    return [_direction(*pair) for pair in zip(process.parts.values(), process.split(state.scales), strict=False)]


def _steps(dynamics: Dynamics, change: Panel) -> Panel:
    return change - dynamics.persistence * jnp.pad(change[:-1], ((1, 0), (0, 0)))


def stiffness(process: Process, state: ProcessState, together: Array | float = 1.0) -> Array:
    """The prior precision of one signal given those at other times, when `together` series move at once."""
    common, *own = ((direction**2).sum() for direction in _directions(process, state))
    return 2 * (common * together / process.series**2 + sum(own) * (1 - 1 / process.series))


def _add(state: ProcessState, field: str, changes: list[Array], signal_change: Array) -> ProcessState:
    """Add the mean of the first change to the common draws, and the second, centred, to the own draws."""

    def added(path: Path, change: Array) -> Path:
        return path._replace(**{field: getattr(path, field) + change})

    own = state.own and added(state.own, changes[1] - changes[1].mean(-2, keepdims=True))
    return ProcessState(state.scales, added(state.common, changes[0].mean(-2)), own, state.signal + signal_change)


def walk(process: Process, state: ProcessState, change: Panel) -> ProcessState:
    """The state whose signal is greater by `change`."""
    pairs = zip(process.parts.values(), _directions(process, state), strict=True)
    return _add(state, "shocks", [_steps(part, change)[..., None] * direction for part, direction in pairs], change)


def shift(process: Process, state: ProcessState, change: BySeries) -> ProcessState:
    """The state whose signal is greater by a constant in each series."""
    units = [
        jnp.eye(1, len(p.initial_mean), dtype=change.dtype) / p.initial_factor[0, 0] for p in process.parts.values()
    ]
    return _add(state, "initial", [change[:, None] * unit for unit in units], change)


def _cost(draws: list[Array], changes: list[Panel]) -> Cost:
    """The cost of `_add`, given the draws and the changes along one unit direction, as (term, series)."""
    common, ones = changes[0] / changes[0].shape[1], jnp.ones_like(changes[0][:, 0])
    cost = Cost(-(draws[0][:, None] * common).sum(0), common, -ones)
    if len(changes) == 1:
        return cost
    own = changes[1]
    return cost + Cost(-(own * (draws[1] + 0.5 * own)).sum(0), own, ones / own.shape[1])


def walk_cost(process: Process, state: ProcessState, change: Panel) -> Cost:
    """What `walk` adds to the log prior."""
    draws, changes = [], []
    for part, path, direction in zip(process.parts.values(), state[1:3], _directions(process, state), strict=False):
        length = jnp.linalg.norm(direction)
        draws.append((path.shocks * direction).sum(-1) / length)
        changes.append(_steps(part, change) * length)
    return _cost(draws, changes)


def shift_cost(process: Process, state: ProcessState, change: BySeries) -> Cost:
    """What `shift` adds to the log prior."""
    draws = [path.initial[None, ..., 0] for path in (state.common, state.own) if path is not None]
    return _cost(draws, [change[None] / part.initial_factor[0, 0] for part in process.parts.values()])
