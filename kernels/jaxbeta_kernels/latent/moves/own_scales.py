"""Metropolis steps on each series' own scales, dampings, noise and static precision, all series at once.

The white variables of its independent states are held, which is as good as integrating those out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.levels import BySeries, LevelChange
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, normal_like
from jaxbeta_kernels.latent.moves.screening import POWERS, Screen, Turn, mean_acceptance, turns
from jaxbeta_kernels.latent.own_scales import OwnScales, own_prior
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter
from jaxbeta_kernels.statespace.information import Conditionals, Path


def _recentred(normals: Float[Array, "3 shared"], each: Independent, state: IndependentState) -> IndependentState:
    """New shared factors that leave each series' deviations as they are. This centred step is interwoven with the
    non-centred ones (Yu and Meng 2011), so that one of them suits any amount of data."""
    blocks: Any = [block for block in each.moving.prior.blocks for _ in range(block.count)]
    means, sds = (jnp.stack([getattr(blocks[n], name) for n in each.pooled], 1) for name in ("mean", "sd"))
    precision = (sds**-2).sum(0)
    errors = jnp.log(state.scales[:, np.array(each.pooled)]) - means
    change = (errors / sds**2).sum(0) / precision + normals[2] * jax.lax.rsqrt(precision)
    log_ratio = change - 0.5 * state.shared**2 * jnp.expm1(2 * change)
    factors = jnp.exp(jnp.where(log_uniform(normals) < log_ratio, change, 0))
    return state._replace(scales=each.scales(state._replace(shared=1 / factors)), shared=state.shared * factors)


def move(
    key: PRNGKeyArray,
    problem: Problem,
    data: Data,
    state: State,
    usual: Panel,
    bulks: dict[str, Bulk],
    steps: dict[str, Array],
) -> tuple[State, dict[str, Array]]:
    """A few screened proposals about the `usual` signal, each judged by the exact density; and their acceptance."""
    each, now, first, prior = problem.each, state.each, OwnScales.of(problem, state), own_prior(problem)
    assert each is not None
    assert now is not None
    if not prior.count:
        return state, {}
    fixed, plan, series = each.fixed_signal(now.coefficients), turns(problem), len(first.each)
    others, averages = state.mean.signal + fixed, (data.average(data.links), data.average(data.log_spread))
    centres = jax.vmap(lambda prior, mean: prior.unpowered(mean, POWERS[0], mean)[0])(
        prior, bulks["own_scales"].mean[0]
    )
    screen = Screen(problem, data, state, first._replace(each=centres), usual, others)

    def condition(scales: OwnScales) -> tuple[Scatter, Conditionals]:
        moved = scales.placed(problem, state)
        assert moved.each is not None
        scatter = Scatter(problem, data, moved)
        bias = data.observation.level_bias(averages[0], averages[1] - data.average(moved.dispersion.signal))
        approximation = scatter.approximation(usual + bias, state.mean_noise).less(others)
        return scatter, each.condition(each.scales(moved.each), approximation.weight, approximation.linear)

    def place(scales: OwnScales) -> tuple[Path, Panel, BySeries]:
        scatter, conditionals = condition(scales)
        path, states = conditionals.unwhiten(white)
        signal = each.moving_signal(states)
        sites = data.log_joint(scatter.sites(others + signal, state.mean_noise))
        sites = (sites + log(scatter.width) if problem.has_noise else sites).sum(1)
        return path, signal, sites + scales.log_prior(problem) + each.log_density(path) + conditionals.log_volume

    def step(current: tuple, now: tuple[Turn, BySeries, Array]) -> tuple[tuple, tuple[Array, Array]]:
        (scales, height, drawn), (turn, reach, normals) = current, now
        angles, bulk = jax.tree.map(lambda x: x[turn.bulk], (steps["screened"], bulks["own_scales"]))
        proposed, log_ratio, inner = screen.propose(
            normals, turn, scales, (bulk, bulks["shared_scales"]), angles * reach[:, None]
        )
        *new, new_height = place(proposed)
        log_ratio += new_height - height
        log_ratio, uniform = jnp.where(turn.together, log_ratio.sum(), log_ratio), log_uniform(normals[0, 1:])
        accept = (jnp.where(turn.together, uniform[0], uniform) < log_ratio) | (turn.count == 0)
        own, *drawn = jax.tree.map(
            lambda a, b: jnp.where(accept[:, None], a, b), [proposed.each, *new], [scales.each, *drawn]
        )
        scales = OwnScales(own, jnp.where(accept[0], proposed.shared, scales.shared))
        return (scales, jnp.where(accept, new_height, height), drawn), (acceptance(log_ratio), inner)

    white, _ = condition(first)[1].whiten(now.path)
    shapes = (len(plan.count), plan.steps.shape[1] + 1, 2 + NORMALS, series), (3, len(each.pooled))
    normals, for_centring = normal_like(key, [jnp.zeros(shape, usual.dtype) for shape in shapes])
    start: tuple = first, jnp.zeros(series, usual.dtype), [now.path, now.signal - fixed]
    (last, _, (path, signal)), (outer, inner) = jax.lax.scan(step, start, (plan, steps["own_scales"], normals))

    moved = last.placed(problem, state)
    assert moved.each is not None
    found = moved.each._replace(path=path, signal=signal + fixed)
    moved = moved._replace(each=_recentred(for_centring, each, found) if each.pooled else found)
    if problem.static_precision:
        shift = (moved.dispersion.signal - state.dispersion.signal)[:, :1]
        moved = moved._replace(dispersion=LevelChange(problem.dispersion, state.dispersion, walk=False).apply(shift))
    return moved, {"own_scales": outer.at[0].set(outer[1]), "screened": mean_acceptance(plan, inner)}
