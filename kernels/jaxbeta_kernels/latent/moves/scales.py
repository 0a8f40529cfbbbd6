"""Moves of a process's scales: with the white variables held, or with the shocks."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.dynamics import Panel, centred
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.whitening import Point, Whitening
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform

Likelihood = Callable[[Panel], Scalar]
"""All of the exact log density but a process's prior, as a function of its signal."""

Normals = Float[Array, "scale normal"]


def template(angles: Scales) -> Normals:
    """The shape of the standard normal draws that `move` takes."""
    return jnp.zeros((len(angles), 2 + NORMALS), angles.dtype)


def move(
    normals: Normals,
    whitening: Whitening,
    likelihood: Likelihood,
    now: Point,
    known: Scalar,
    bulk: Bulk,
    angles: Scales,
) -> tuple[Point, Scales]:
    """A Metropolis step on each scale, from `now`, whose likelihood is `known`; and the acceptance probabilities.

    The white variables are held (Murray and Adams 2010), which is as good as integrating the states out where the
    approximation is exact.
    """
    if not len(angles):
        return now, angles

    def step(current: tuple[tuple, Scalar], turn: tuple[Array, Array, Scalar]) -> tuple[tuple, Scalar]:
        ((at, _), height), (which, normals, angle) = current, turn
        proposed, log_ratio = bulk.propose(normals[2:], whitening.process.prior, at.scales, which, angle)
        new = whitening.unwhiten(proposed, now.white)
        new_height = likelihood(new.at.signal) + whitening.log_prior(new.at)
        log_ratio += new_height - height
        moved = select(log_uniform(normals) < log_ratio, ((new.at, new.filters), new_height), current)
        return moved, acceptance(log_ratio)

    turns = jnp.eye(len(angles), dtype=bool), normals, angles
    (end, _), accepted = jax.lax.scan(step, ((now.at, now.filters), known + whitening.log_prior(now.at)), turns)
    return Point(now.white, *end), accepted


def draw_given_shocks(key: PRNGKeyArray, process: Process, state: ProcessState, parts: tuple[str, ...]) -> ProcessState:
    """Gibbs steps on the scales of these parts. Own shocks sum to zero, so they count for one series fewer."""
    scales, times = process.split(state.scales), state.signal.shape[1]
    for number, (name, part) in enumerate(process.parts.items()):
        if name in parts:
            path, count = getattr(state, name), times * (process.series - 1 if name == "own" else 1)
            roots = jnp.sqrt(part.precisions).T[:, None] if name == "own" else jnp.sqrt(part.precisions).T
            scales[number], shocks = part.prior.update(
                jax.random.fold_in(key, number), scales[number], path.shocks.T * roots, count
            )
            shocks /= roots
            state = state._replace(**{name: path._replace(shocks=centred(shocks.T) if name == "own" else shocks.T)})
    return state._replace(scales=jnp.concatenate(scales))
