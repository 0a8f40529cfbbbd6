"""Hamiltonian moves of each series' own scales, dampings, noise, static precision and weights, all series at once.

The white variables of the states are held, which is as good as integrating those out. The screen steers each
trajectory, and the exact density judges its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.compiler import fence, log
from jaxbeta_kernels.latent.integrated import integrated, is_small
from jaxbeta_kernels.latent.levels import BySeries, LevelChange
from jaxbeta_kernels.latent.metric import Free, Metric
from jaxbeta_kernels.latent.moves.screening import Screen
from jaxbeta_kernels.latent.own_scales import LogWeights, OwnScales, freedom
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter
from jaxbeta_kernels.latent.splitting import Position, jittered, trajectory, travel
from jaxbeta_kernels.latent.usual import Usual
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like
from jaxbeta_kernels.statespace.information import Path, States

Point = tuple[Free, LogWeights]
Drawn = tuple[Path, States]

_STEPS = 12
_STRONGEST = 12.0
"""The limit of the force on a scale, in units of its deviation (Roberts and Tweedie 1996). Far from the bulk of a long
series the screen's force is huge and partly wrong, and a chain that obeyed it would leap away or never move."""
_BOLDER = 1.7
"""Warm-up sees too little of a large panel's shared factors, and so finds them narrower than they are."""


class Turn(NamedTuple):
    """A trajectory's number of steps, and what it moves. With the panel's scales all series stand or fall together."""

    count: Int[Any, ""]
    panel: Bool[Any, ""]
    weights: Bool[Any, ""]


def turns(problem: Problem) -> Turn:
    """Those of a sweep, stacked."""
    assert problem.each is not None
    plan = [(_STEPS, is_small(problem), True)]
    plan += [(_STEPS, True, False)] * (bool(problem.each.pooled) and not is_small(problem))
    count, *moved = zip(*plan, strict=True)
    return Turn(np.array(count, np.int32), *np.array(moved))


class _Proposals:
    """Trajectories under the screen, from any point."""

    def __init__(self, problem: Problem, data: Data, state: State, usual: Usual, metric: Metric) -> None:
        self.problem, self.metric, self.first = problem, metric, OwnScales.of(problem, state)
        self.screen = Screen(problem, data, state, metric.scales(problem, metric.mean, self.first)[0], usual)
        # The weights' moves add most to the screen's error, and Gibbs steps move them too. So they go a little slower.
        self.widths = {name: jax.lax.rsqrt(df) for name, df in freedom(problem).items()}

    def decoded(self, point: Point) -> tuple[OwnScales, BySeries]:
        """The scales, and the prior density of their coordinates."""
        scales, log_slope = self.metric.scales(self.problem, point[0], self.first._replace(log_weights=point[1]))
        return scales, scales.log_prior(self.problem) + log_slope

    def _steering(self, point: Point) -> Scalar:
        scales, log_prior = self.decoded(point)
        return log_prior.sum() + self.screen.steering(scales)

    def propose(
        self, start: Point, turn: Turn, momentum: Position, size: BySeries, pace: BySeries
    ) -> tuple[Point, BySeries, Free]:
        """The end, the fall in kinetic energy, and the slope at the start. A series' own scales go at its `pace`."""
        small, series = is_small(self.problem), len(size)
        size = size[0] if small else size[:, None]

        def at(position: Position) -> Point:
            """Each series holds an equal part of the panel's coordinates."""
            panel, own = jnp.split(position.drifting[0][..., 0].T, [len(self.first.panel)], 1)
            panel = jnp.broadcast_to(panel.sum(0) * (1 if small else _BOLDER) / series**0.5, panel.shape)
            change = jnp.concatenate([turn.panel * panel, pace[:, None] * own], 1)
            moves = start[1], position.drifting[1], self.widths
            weights = jax.tree.map(lambda x, change, sd: x + turn.weights * sd * change, *moves)
            return start[0] + (self.metric.factor * change[:, None]).sum(2), weights

        def force(position: Position) -> tuple[Array, Position, Free]:
            point, pull_back = jax.vjp(at, position)
            gradient = jax.grad(self._steering)(point)
            on_scales, on_weights = pull_back(gradient)[0].drifting
            limited = Position((), (jnp.clip(on_scales, -_STRONGEST, _STRONGEST), on_weights))
            return jnp.zeros_like(size), limited, gradient[0]

        origin, blank = jax.tree.map(jnp.zeros_like, (momentum, start[0]))
        count = jnp.where(turn.count > 0, turn.count, -1)
        end, fall, slope = trajectory(force, origin, momentum, size, count, blank, most=_STEPS)
        return at(end), jnp.full(series, fall / series) if small else fall[:, 0], slope


class _Exact:
    """The map from white variables to states at some scales, and the exact density there."""

    def __init__(self, problem: Problem, data: Data, state: State, usual: Usual) -> None:
        self.scatter, self.system, self.noise = (
            Scatter(problem, data, state),
            integrated(problem, state),
            state.mean_noise,
        )
        self.conditionals = self.system.condition(usual.approximation(self.scatter, state))

    def place(self, white: Path) -> tuple[BySeries, Drawn]:
        """The log density but for the scales' prior, and what the white variables stand for."""
        scatter, (path, states) = self.scatter, self.conditionals.unwhiten(white)
        sites = scatter.data.log_joint(scatter.sites(self.system.signal(states), self.noise))
        sites = (sites + log(scatter.width) if scatter.has_noise else sites).sum(1)
        draws = self.system.log_density(path) + self.conditionals.log_volume
        return sites + draws * draws.size / len(sites), (path, states)


class _Carry(NamedTuple):
    point: Point
    drawn: Drawn
    height: BySeries
    white: Path
    travelled: Scalar


def move(
    key: PRNGKeyArray,
    problem: Problem,
    data: Data,
    state: State,
    usual: Usual,
    metric: Metric,
    steps: dict[str, Array],
) -> tuple[State, dict[str, Array], Free]:
    """The state after the trajectories, their acceptance, and the slope at the start.

    A small panel first redraws its white variables, since no other move does so for its common states.
    """
    proposals, small, (key, travel_key) = (
        _Proposals(problem, data, state, usual, metric),
        is_small(problem),
        jax.random.split(key),
    )
    path, free = integrated(problem, state).path, metric.free(problem, proposals.first)
    # With the shared factors the screen's errors add up over the series, and are largest where trajectories are short.
    slower = steps["own_scales"][0] / (4 * len(free) ** 0.5)

    def step(now: _Carry, inputs: tuple[Turn, BySeries, Position, Array]) -> tuple[_Carry, tuple[BySeries, Free]]:
        turn, length, momentum, normals = inputs
        normals, is_first = jnp.where(turn.panel, normals[:, :1], normals), fence(turn.count) == 0
        size = jittered(length / jnp.maximum(turn.count, 1), normals[2])
        point, fall, slope = proposals.propose(now.point, turn, momentum, size, jnp.where(turn.weights, 1, slower))
        scales, log_prior = proposals.decoded(point)
        exact = _Exact(problem, data, scales.placed(problem, state), usual)

        def begin() -> tuple[Path, Scalar]:
            white = exact.conditionals.whiten(path)[0]
            if not small:
                return white, now.travelled
            return travel(travel_key, lambda x: exact.place(x)[0].sum(), white, steps["trajectory"])

        white, travelled = jax.lax.cond(is_first, begin, lambda: (now.white, now.travelled))
        height, drawn = exact.place(white)
        log_ratio = height + log_prior - now.height + fall
        log_ratio = jnp.where(turn.panel, log_ratio.sum(), log_ratio)
        accept = (log_uniform(normals) < log_ratio) | is_first
        chosen = accept[0] if small else accept[:, None]
        point, drawn = select(chosen, (point, drawn), now[:2])
        height = jnp.where(accept, height + log_prior, now.height)
        return _Carry(point, drawn, height, white, travelled), (acceptance(log_ratio), slope)

    zeros, plan = jnp.zeros_like(free[:, 0]), turns(problem)
    template = Position((), (free.T[..., None], proposals.first.log_weights)), jnp.stack([zeros] * 3)
    draws = normal_like(key, jax.tree.map(lambda x: jnp.stack([x] * len(plan.count)), template))
    # A first turn of no steps finds the white variables and the present density, which so compile once.
    inputs: Any = jax.tree.map(
        lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x]), (plan, steps["own_scales"], *draws)
    )
    states = jnp.zeros((*path.initial.shape[:-1], usual.signal.shape[1]), free.dtype)
    start = _Carry((free, proposals.first.log_weights), (path, states), zeros, path, zeros[0])
    last, found = jax.lax.scan(step, start, inputs)

    moved = integrated(problem, proposals.decoded(last.point)[0].placed(problem, state)).placed(*last.drawn)
    if problem.static_precision:
        shift = (moved.dispersion.signal - state.dispersion.signal)[:, :1]
        moved = moved._replace(dispersion=LevelChange(problem.dispersion, state.dispersion, walk=False).apply(shift))
    # If rounding has broken the map to white variables, the first turn has lost the states.
    moved = select(jnp.isfinite(last.height).all(), moved, state)
    return moved, {"own_scales": found[0][1:]} | ({"trajectory": last.travelled} if small else {}), found[1][1]
