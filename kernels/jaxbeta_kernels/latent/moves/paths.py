"""Redrawing a process's states, with its scales held."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.latent import splitting
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.moves.scales import Likelihood
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.whitening import Approximation, Point, Whitening
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like
from jaxbeta_kernels.statespace.information import Path


def _rotate(white: Path, fresh: Path, angle: Scalar, normal: Scalar) -> Path:
    """A partial refreshment that keeps the standard normal distribution. A right angle is a new draw.

    One time in ten the angle is much smaller, which frees a chain from a place where the approximation is poor.
    """
    angle = jnp.where(normal < -1.3, angle / 4, angle)
    return jax.tree.map(lambda old, new: jnp.cos(angle) * old + jnp.sin(angle) * new, white, fresh)


def refresh(
    fresh: Path,
    normals: Float[Array, "turn 3"],
    whitening: Whitening,
    likelihood: Likelihood,
    start: Point,
    angle: Scalar,
) -> tuple[Point, Scalar, Scalar]:
    """Redraw the states of the joint filter, in part or whole, once for each row of these standard normal draws.

    Returns the point, its likelihood and the mean acceptance probability.
    """

    def step(current: tuple[tuple, Scalar], now: tuple[Path, Array, Scalar]) -> tuple[tuple, Scalar]:
        ((white, _, _), height), (fresh, normals, angle) = current, now
        white = white._replace(joint=_rotate(white.joint, fresh, angle, normals[2]))
        at = whitening.unwhiten(start.at.scales, white, start.filters).at
        known = likelihood(at.signal)
        new_height = known + whitening.log_prior(at) - white.joint.log_density
        moved = select(log_uniform(normals) < new_height - height, ((white, at, known), new_height), current)
        return moved, acceptance(new_height - height)

    # A first turn by no angle, from a density of zero, finds the present density, so that it compiles only once.
    nothing = jnp.full_like(angle, -jnp.inf)
    fresh, normals = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), (fresh, normals))
    turns = fresh, normals, jnp.where(jnp.arange(len(normals)) > 0, angle, 0)
    ((white, at, known), _), accepted = jax.lax.scan(step, ((start.white, start.at, nothing), nothing), turns)
    return Point(white, at, start.filters), known, accepted[1:].mean()


def travel(
    key: PRNGKeyArray, whitening: Whitening, likelihood: Likelihood, start: Point, step: Scalar
) -> tuple[Point, Scalar, Scalar]:
    """As `refresh`, by a Hamiltonian trajectory. It costs more, and goes further if the data are far from normal."""

    def place(white: Path) -> Point:
        return whitening.unwhiten(start.at.scales, start.white._replace(joint=white), start.filters)

    def log_density(white: Path) -> Scalar:
        at = place(white).at
        return likelihood(at.signal) + whitening.log_prior(at)

    white, accepted = splitting.travel(key, log_density, start.white.joint, step)
    now = place(white)
    return now, likelihood(now.at.signal), accepted


def refresh_pairs(
    key: PRNGKeyArray,
    process: Process,
    approximation: Approximation,
    site_log_densities: Callable[[Panel], Panel],
    state: ProcessState,
    angle: Scalar,
) -> tuple[ProcessState, Scalar]:
    """Pair the series at random, and redraw the difference between each pair's own states, which keeps their sum."""
    assert process.own is not None
    own, scales, pairs = process.own, process.split(state.scales)[1], process.series // 2
    signs = jnp.asarray([[0.5**0.5], [-(0.5**0.5)]], angle.dtype)
    template = own.blank(pairs), jnp.zeros((3, pairs), angle.dtype), jnp.zeros(process.series + 2, angle.dtype)
    fresh, normals, shuffle = normal_like(key, template)

    # Half the time, series that are missing at some time pair with each other: nothing else moves them apart.
    time = (jax.scipy.special.ndtr(shuffle[0]) * state.signal.shape[1]).astype(jnp.int32)
    order = jnp.argsort(shuffle[2:] + 100 * (shuffle[1] > 0) * (approximation.weight[:, time] > 0))
    members = order[process.series % 2 :].reshape(pairs, 2)

    def propose(pair: Array, fresh: Path, normal: Scalar) -> tuple[Path, Panel, Scalar]:
        dynamics = dataclasses.replace(own, loading=own.loading[:, pair % own.loading.shape[1]] * signs)
        path, weight = jax.tree.map(lambda x: total(x[:, pair] * signs, 1), state.own), approximation.weight[pair]
        before = dynamics.signal(dynamics.states(scales, path))
        linear = approximation.linear[pair] - weight * (state.signal[pair] - before)
        conditionals = dynamics.condition(scales, dynamics.information(weight), linear)
        white, _ = conditionals.whiten(path)
        turned = _rotate(white, fresh, angle, normal)
        new, states = conditionals.unwhiten(turned)
        change = jax.tree.map(lambda new, old: (new - old)[:, None] * signs, new, path)
        log_ratio = own.log_density(new) - own.log_density(path) + white.log_density - turned.log_density
        return change, dynamics.signal(states) - before, log_ratio

    change, signal_change, log_ratio = jax.vmap(propose, (0, 1, 0), (1, 0, 0))(members, fresh, normals[2])
    new, old = jax.lax.map(site_log_densities, jnp.stack([state.signal.at[members].add(signal_change), state.signal]))
    log_ratio += (new - old).sum(1)[members].sum(1)
    accept = (log_uniform(normals) < log_ratio)[:, None, None]
    paths = jax.tree.map(lambda x, d: x.at[:, members].add(jnp.where(accept, d, 0)), state.own, change)
    signal = state.signal.at[members].add(jnp.where(accept, signal_change, 0))
    return state._replace(own=paths, signal=signal), acceptance(log_ratio).mean()
