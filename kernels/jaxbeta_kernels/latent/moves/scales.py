"""Moves of a process's scales: with the white variables held, or with the shocks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent.dynamics import Panel, centred
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, select
from jaxbeta_kernels.latent.priors import ScalePrior, Scales
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.whitening import Point, Whitening

Scalar = Float[Array, ""]
Likelihood = Callable[[Panel], Scalar]
"""All of the exact log density but a process's prior, as a function of its signal."""

Normals = Float[Array, "normal scale"]
_FREEDOM = 4
_WIDEST_ANGLE = 2.2


def _rooted(prior: ScalePrior, scales: Scales) -> Scales:
    """The square root of each signed deviation, which is nearly normal even where the deviation may vanish."""
    return jnp.where(prior.signed, jnp.sqrt(jnp.abs(scales)), scales)


class Bulk(NamedTuple):
    """Where warm-up found each scale, once it is `_rooted`."""

    mean: Scales
    variance: Scales

    @classmethod
    def typical(cls, prior: ScalePrior, dtype: jnp.dtype) -> "Bulk":
        centre, spread = prior.typical(dtype)
        return cls(_rooted(prior, centre), (_rooted(prior, centre + spread) - _rooted(prior, centre)) ** 2)

    def seen(self, prior: ScalePrior, scales: Scales) -> "Bulk":
        """What these scales add to the running averages."""
        return Bulk(_rooted(prior, scales), (_rooted(prior, scales) - self.mean) ** 2)


def template(angles: Scales) -> Normals:
    """The shape of the standard normal draws that `move` takes."""
    return jnp.stack([angles] * (_FREEDOM + 5))


def _propose(normals: Normals, prior: ScalePrior, scales: Scales, bulk: Bulk, angles: Scales) -> tuple[Scales, Scales]:
    """Turn each scale by its angle about a Student's t fitted to its bulk; and the log Hastings ratios.

    A small angle is a random walk, a right angle is close to a new draw, and a wider one leans to the other side of the
    bulk. Short steps are needed wherever the other unknowns hold a scale far from its bulk, so angles vary, and shrink
    while another scale is out in a tail. Each proposal is therefore valid only while the other scales stay as they are.
    """
    sd, start = jnp.sqrt(bulk.variance), _rooted(prior, scales)
    old = (start - bulk.mean) / sd
    spread = jnp.sqrt((_FREEDOM + old**2) / (normals[2:] ** 2).sum(0))
    others = jnp.where(jnp.eye(len(old), dtype=bool), 0, old**2).max(1)
    angles = jnp.minimum(angles * (1 + 0.7 * jnp.tanh(normals[1])), _WIDEST_ANGLE) / jnp.maximum(others / 4, 1)
    new = jnp.cos(angles) * old + jnp.sin(angles) * spread * normals[0]
    end = bulk.mean + sd * new
    log_ratios = (_FREEDOM + 1) / 2 * jnp.log((_FREEDOM + new**2) / (_FREEDOM + old**2))
    log_ratios += jnp.log(jnp.where(prior.signed, jnp.maximum(end, 0) / start, 1))
    return jnp.where(prior.signed, jnp.copysign(end**2, scales), end), log_ratios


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

    The white variables are held, which is as good as integrating the states out where the approximation is exact.
    """
    if not len(angles):
        return now, angles

    def step(current: tuple[tuple, Scalar], which: tuple[Array, Scalar]) -> tuple[tuple, Scalar]:
        (at, _), height = current
        proposals, log_ratios = _propose(normals[2:], whitening.process.prior, at.scales, bulk, angles)
        new = whitening.unwhiten(jnp.where(which[0], proposals, at.scales), now.white)
        new_height = likelihood(new.at.signal) + whitening.log_prior(new.at)
        log_ratio = new_height - height + log_ratios.sum(where=which[0])
        return select(which[1] < log_ratio, ((new.at, new.filters), new_height), current), acceptance(log_ratio)

    each = jnp.eye(len(angles), dtype=bool), log_uniform(normals)
    (end, _), accepted = jax.lax.scan(step, ((now.at, now.filters), known + whitening.log_prior(now.at)), each)
    return Point(now.white, *end), accepted


def draw_given_shocks(key: PRNGKeyArray, process: Process, state: ProcessState, parts: tuple[str, ...]) -> ProcessState:
    """Gibbs steps on the scales of these parts. Own shocks sum to zero, so they count for one series fewer."""
    scales, times = process.split(state.scales), state.signal.shape[1]
    for number, (name, part) in enumerate(process.parts.items()):
        if name in parts:
            path, count = getattr(state, name), times * (process.series - 1 if name == "own" else 1)
            scales[number], shocks = part.prior.update(
                jax.random.fold_in(key, number), scales[number], path.shocks.T, count
            )
            state = state._replace(**{name: path._replace(shocks=centred(shocks.T) if name == "own" else shocks.T)})
    return state._replace(scales=jnp.concatenate(scales))
