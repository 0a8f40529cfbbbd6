"""One Hamiltonian trajectory of the dispersion's white variables, its noise, and the noise scales."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState, velocity_verlet
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.hierarchical.frame import Frame, Split
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.model import State
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like, select
from jaxbeta_kernels.hierarchical.scatter import Follower, NoiseScales

# The variables are close to standard normal, so a quarter of a turn makes them independent of where they started.
_LENGTH = 1.5
_MOST_LEAPFROGS = 16


class Position(NamedTuple):
    white: Split
    dispersion_noise: Panel
    noise_scales: NoiseScales
    """Their change, in units of their widths."""
    gaps: Panel | None
    """Likewise for the mean's signal where data are missing."""


class End(NamedTuple):
    """Where a trajectory ended, and the follower's cost there."""

    state: State
    likelihood: Float[Array, ""]
    gaps: Panel | float
    noise_gradient: NoiseScales
    """The gradient in the noise scales at the start, from which their widths are tuned."""


def _kinetic(momentum: Position) -> Float[Array, ""]:
    return 0.5 * jax.tree.reduce(jnp.add, jax.tree.map(lambda x: (x**2).sum(), momentum))


def move(
    key: PRNGKeyArray, follower: Follower, state: State, frame: Frame, widths: NoiseScales, step_size: Float[Array, ""]
) -> tuple[End, Float[Array, ""]]:
    """The end, and the acceptance probability."""
    (white, at, guides), gap_widths = frame.whiten(state.dispersion), follower.gap_widths()

    def place(position: Position, signal: Panel) -> tuple[State, Panel | float]:
        moved = state.with_signals(dispersion=signal)._replace(
            dispersion_noise=position.dispersion_noise, noise_scales=state.noise_scales + widths * position.noise_scales
        )
        return moved, 0.0 if gap_widths is None or position.gaps is None else gap_widths * position.gaps

    def log_density(position: Position) -> Float[Array, ""]:
        coloured, _ = frame.colour(at.scales, position.white, guides)
        return frame.log_prior(coloured) + follower.cost(*place(position, coloured.signal)).total

    origin = Position(white, state.dispersion_noise, *jax.tree.map(jnp.zeros_like, (widths, gap_widths)))
    momentum, normals = normal_like(key, (origin, jnp.zeros(3, step_size.dtype)))
    leapfrog, leapfrogs = (
        velocity_verlet(log_density, _kinetic),
        jnp.minimum(jnp.ceil(_LENGTH / step_size), _MOST_LEAPFROGS),
    )
    if follower.problem.static_precision:  # Other moves do all but the gaps.
        leapfrogs = jnp.where(follower.data.observed.all(), 0, jnp.minimum(leapfrogs, 4))
    step_size = jnp.minimum(step_size, _LENGTH) * (1 + 0.3 * jnp.tanh(normals[2]))

    def step(count: Array, carry: tuple[IntegratorState, tuple]) -> tuple[IntegratorState, tuple]:
        """The first step has length zero and finds the density and gradient at the start, so they compile once."""
        now = leapfrog(carry[0], jnp.where(count > 0, step_size, 0))
        return now, select(count > 0, carry[1], (now.logdensity, now.logdensity_grad.noise_scales))

    zero = jnp.zeros_like(step_size)
    start = IntegratorState(origin, momentum, zero, jax.tree.map(jnp.zeros_like, origin)), (zero, widths)
    last, (before, gradient) = jax.lax.fori_loop(jnp.int32(0), leapfrogs.astype(jnp.int32) + 1, step, start)
    log_ratio = last.logdensity - before + _kinetic(momentum) - _kinetic(last.momentum)
    position, height = select(log_uniform(normals) < log_ratio, (last.position, last.logdensity), (origin, before))
    coloured, _ = frame.colour(at.scales, position.white, guides)
    moved, gaps = place(position, coloured.signal)
    moved = moved._replace(dispersion=frame.state(coloured))
    return End(moved, height - frame.log_prior(coloured), gaps, gradient / widths), acceptance(log_ratio)
