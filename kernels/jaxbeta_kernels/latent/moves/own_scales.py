"""Metropolis steps on each series' own scales, dampings, noise and static precision, all series at once.

The white variables of its independent states are held, which is as good as integrating those out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.blocks import LogNormalBlock, Scales
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Independent, IndependentState, SeriesScales
from jaxbeta_kernels.latent.levels import LevelChange
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, normal_like, select
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter
from jaxbeta_kernels.statespace.information import Conditionals, Path

POWERS = (0.5, 2.0)
"""Of the deviations, in each round of steps."""


def prior(problem: Problem) -> ScalePrior:
    """Of what each series moves, with a first axis of series. A static precision is there as 1 / √ζ."""
    assert problem.each is not None
    blocks, series = problem.each.moving.prior.blocks, problem.mean.series
    if problem.static_precision:
        level = problem.dispersion.common  # The average of the series' independent constants.
        scatter = (
            *problem.noise.blocks,
            LogNormalBlock(level.initial_mean[0] / 2, level.initial_factor[0, 0] * series**0.5 / 2),
        )
        blocks += jax.tree.map(lambda x: jnp.broadcast_to(x, (series, *jnp.shape(x))), scatter)
    return ScalePrior(blocks)


def scales(problem: Problem, state: State) -> SeriesScales:
    """What each series moves."""
    assert state.each is not None
    if not problem.static_precision:
        return state.each.scales
    return jnp.concatenate([state.each.scales, state.noise_scales, jnp.exp(state.dispersion.signal[:, :1] / 2)], 1)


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
    """A step on each scale in each round and on each shared factor, about the `usual` signal; and their acceptance."""
    each, now, priors, first = problem.each, state.each, prior(problem), scales(problem, state)
    assert each is not None
    assert now is not None
    (rounds, series, count), own, pooled = steps["own_scales"].shape, now.scales.shape[1], len(each.pooled)
    if not count:
        return state, {}
    fixed = each.fixed_signal(now.coefficients)
    others, averages = state.mean.signal + fixed, (data.average(data.links), data.average(data.log_spread))

    def moved(scales: SeriesScales, shared: Scales) -> tuple[State, IndependentState]:
        found = now._replace(scales=scales[:, :own], shared=shared)
        if not problem.static_precision:
            return state, found
        signal = jnp.broadcast_to(2 * log(scales[:, -1:]), others.shape)
        return state.with_dispersion(signal)._replace(noise_scales=scales[:, own:-1]), found

    def condition(scales: SeriesScales, shared: Scales) -> tuple[Scatter, Conditionals]:
        whole, found = moved(scales, shared)
        scatter = Scatter(problem, data, whole)
        bias = data.observation.level_bias(averages[0], averages[1] - data.average(whole.dispersion.signal))
        approximation = scatter.approximation(usual + bias, state.mean_noise).less(others)
        return scatter, each.condition(each.scales(found), approximation.weight, approximation.linear)

    def place(scales: SeriesScales, shared: Scales) -> tuple[Path, Panel, Float[Array, " series"]]:
        scatter, conditionals = condition(scales, shared)
        path, states = conditionals.unwhiten(white)
        signal = each.moving_signal(states)
        sites = data.log_joint(scatter.sites(others + signal, state.mean_noise))
        sites = (sites + log(scatter.width) if problem.has_noise else sites).sum(1)
        prior = jax.vmap(ScalePrior.log_density)(priors, scales) + each.shared.log_density(shared) / series
        return path, signal, sites + prior + each.log_density(path) + conditionals.log_volume

    def step(current: tuple, turn: tuple[Array, ...]) -> tuple[tuple, Array]:
        (shared, height, (scales, *drawn)), (round_, which, which_shared, normals) = current, turn
        angles, chosen = jax.tree.map(lambda x: x[round_], (steps["own_scales"], bulks["own_scales"]))
        propose = jax.vmap(Bulk.propose, (0, 1, 0, 0, None, 0))
        proposed, log_ratio = propose(chosen, normals[2:], priors, scales, which, angles.sum(1, where=which))
        proposed, log_ratio = select(which.any(), (proposed, log_ratio), (scales, jnp.zeros_like(log_ratio)))
        angle, together = steps["shared_scales"].sum(where=which_shared), which_shared.any()
        offered, shared_ratio = bulks["shared_scales"].propose(normals[2:, 0], each.shared, shared, which_shared, angle)
        *new, new_height = place(proposed, jnp.where(together, offered, shared))
        log_ratio = jnp.where(together, (new_height - height).sum() + shared_ratio, log_ratio + new_height - height)
        accept = log_uniform(jnp.where(together, normals[:, :1], normals)) < log_ratio
        kept = jax.tree.map(lambda a, b: jnp.where(accept[:, None], a, b), [proposed, *new], [scales, *drawn])
        shared = jnp.where(together & accept[0], offered, shared)
        return (shared, jnp.where(accept, new_height, height), kept), acceptance(log_ratio)

    white, _ = condition(first, now.shared)[1].whiten(now.path)
    # A first step that moves nothing, from a density of zero, finds the present density, so that it compiles once.
    turns = np.arange(-1, rounds * count + pooled)[:, None]
    which = (turns >= 0) & (turns < rounds * count) & (turns % count == np.arange(count))
    plan = np.clip(turns[:, 0] // count, 0, rounds - 1), which, turns - rounds * count == np.arange(pooled)
    shapes = (len(turns), 2 + NORMALS, series), (3, pooled)
    normals, for_centring = normal_like(key, [jnp.zeros(shape, first.dtype) for shape in shapes])
    start = now.shared, jnp.full(series, -jnp.inf, first.dtype), [first, now.path, now.signal - fixed]
    (shared, _, (last, path, signal)), accepted = jax.lax.scan(step, start, (*plan, normals))

    whole, found = moved(last, shared)
    found = found._replace(path=path, signal=signal + fixed)
    whole = whole._replace(each=_recentred(for_centring, each, found) if pooled else found)
    if problem.static_precision:
        shift = (whole.dispersion.signal - state.dispersion.signal)[:, :1]
        whole = whole._replace(dispersion=LevelChange(problem.dispersion, state.dispersion, walk=False).apply(shift))
    by_series = accepted[1 : 1 + rounds * count].reshape(rounds, count, series).mT
    return whole, {"own_scales": by_series, "shared_scales": accepted[1 + rounds * count :, 0]}
