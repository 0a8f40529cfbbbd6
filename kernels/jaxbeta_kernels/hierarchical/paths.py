"""Moves of a process's states and scales."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.hierarchical import guide
from jaxbeta_kernels.hierarchical.dynamics import Path
from jaxbeta_kernels.hierarchical.frame import Frame, Guides, StandIn, White, information
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.hierarchical.process import Panel, Process, ProcessState
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like, select, stride

Target = Callable[[ProcessState], Float[Array, ""]]
"""The exact log density, as a function of one process."""


def _rotate(white: Path, fresh: Path, angle: Float[Array, ""]) -> Path:
    """A partial refreshment that keeps the standard normal distribution. A right angle is a new draw."""
    return jax.tree.map(lambda old, new: jnp.cos(angle) * old + jnp.sin(angle) * new, white, fresh)


def _vary(angle: Float[Array, ""], normal: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The angle, or now and then a much smaller one, which frees a chain from where the stand-in is poor."""
    return angle * jnp.where(normal < -1.3, 0.25, 1).astype(angle.dtype)


def refresh(
    key: PRNGKeyArray,
    frame: Frame,
    target: Target,
    state: ProcessState,
    white: White,
    guides: Guides,
    angle: Float[Array, ""],
) -> tuple[ProcessState, White, Float[Array, ""]]:
    """Redraw the states of the joint guide, in part or whole. Returns the acceptance probability too."""
    fresh, normals = normal_like(key, (white.joint, jnp.zeros(3, angle.dtype)))
    turned = white._replace(joint=_rotate(white.joint, fresh, _vary(angle, normals[2])))
    proposed = frame.recolour(state.scales, guides, turned)
    both = jax.lax.map(target, jax.tree.map(lambda *pair: jnp.stack(pair), proposed, state))
    log_ratio = both[0] - both[1] + white.joint.log_density - turned.joint.log_density
    return *select(log_uniform(normals) < log_ratio, (proposed, turned), (state, white)), acceptance(log_ratio)


def move_scales(
    key: PRNGKeyArray, frame: Frame, target: Target, state: ProcessState, white: White, guides: Guides, steps: Scales
) -> tuple[ProcessState, Scales]:
    """A Metropolis step on each scale with the white variables held: as good as integrating the states out."""
    if not len(steps):
        return state, steps
    normals = normal_like(key, jnp.zeros((4, len(steps)), steps.dtype))

    def step(current: tuple[ProcessState, Array], now: tuple[Array, Array]) -> tuple[tuple[ProcessState, Array], Array]:
        proposed, guides = frame.colour(current[0].scales + now[0], white)
        height = target(proposed) + frame.log_volume(guides)
        return select(now[1] < height - current[1], (proposed, height), current), acceptance(height - current[1])

    start = state, target(state) + frame.log_volume(guides)
    (state, _), accepted = jax.lax.scan(step, start, (jnp.diag(steps * stride(normals)), log_uniform(normals[2:])))
    return state, accepted


def refresh_pairs(
    key: PRNGKeyArray,
    process: Process,
    stand_in: StandIn,
    site_log_densities: Callable[[Panel], Panel],
    state: ProcessState,
    angle: Float[Array, ""],
) -> tuple[ProcessState, Float[Array, ""]]:
    """Pair the series at random, and redraw the difference between each pair's own states, which keeps their sum."""
    assert process.own is not None and state.own is not None  # noqa: PT018
    own, scales, pairs = process.own, process.split(state.scales)[1], process.series // 2
    signs = jnp.asarray([0.5**0.5, -(0.5**0.5)], angle.dtype)
    batch = jax.tree.map(lambda x: jnp.zeros((pairs, *x.shape), x.dtype), own.blank())
    template = batch, jnp.zeros((3, pairs), angle.dtype), jnp.zeros(process.series + 2, angle.dtype)
    fresh, normals, shuffle = normal_like(key, template)

    # Half the time, series that are missing at some time pair with each other: nothing else moves them apart.
    time = (jax.scipy.special.ndtr(shuffle[0]) * len(state.signal)).astype(jnp.int32)
    order = jnp.argsort(shuffle[2:] + 100 * (shuffle[1] > 0) * (stand_in.weight[time] > 0))
    members = order[process.series % 2 :].reshape(pairs, 2)

    def propose(pair: Array, fresh: Path, normal: Array) -> tuple[Path, Panel, Array]:
        loading = own.loading[:, pair % own.loading.shape[1]] * signs[:, None]
        dynamics, weight = dataclasses.replace(own, loading=loading), stand_in.weight[:, pair]
        path = jax.tree.map(lambda x: (x[..., pair, :] * signs[:, None]).sum(-2), state.own)
        states = dynamics.states(scales, path)
        pull = stand_in.pull[:, pair] - weight * (state.signal[:, pair] - dynamics.signal(states))
        pair_guide = guide.build(dynamics, scales, information(loading, weight), (loading * pull[..., None]).sum(1))
        white = guide.whiten(pair_guide, path, states)
        turned = _rotate(white, fresh, _vary(angle, normal))
        new_path, new_states = guide.colour(dynamics, pair_guide, turned)
        change = jax.tree.map(lambda new, old: (new - old)[..., None, :] * signs[:, None], new_path, path)
        log_ratio = new_path.log_density - path.log_density + white.log_density - turned.log_density
        return change, dynamics.signal(new_states - states), log_ratio

    change, signal_change, log_ratio = jax.vmap(propose, out_axes=(Path(0, 1), 1, 0))(members, fresh, normals[2])
    signal = state.signal.at[:, members].add(signal_change)
    log_ratio += (site_log_densities(signal) - site_log_densities(state.signal)).sum(0)[members].sum(1)
    accept = (log_uniform(normals) < log_ratio)[:, None]
    paths = jax.tree.map(lambda x, d: x.at[..., members, :].add(jnp.where(accept[..., None], d, 0)), state.own, change)
    signal = state.signal.at[:, members].add(jnp.where(accept, signal_change, 0))
    return state._replace(own=paths, signal=signal), acceptance(log_ratio).mean()
