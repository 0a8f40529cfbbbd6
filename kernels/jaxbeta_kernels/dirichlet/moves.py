"""The moves of the states and of the scales, which serve the mean and the dispersion alike."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.dirichlet.density import Parts
from jaxbeta_kernels.dirichlet.predictor import Latent
from jaxbeta_kernels.dirichlet.whitening import Whitening
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.splitting import LENGTH, Position, half_square, jittered, trajectory
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like
from jaxbeta_kernels.statespace.information import Path

_MOST_STEPS = 12
_FEW_SCALES = 8


def states(
    key: PRNGKeyArray, whitening: Whitening, likelihood: Callable[[Parts], Scalar], step: Scalar
) -> tuple[Latent, Path, Scalar]:
    """A Hamiltonian trajectory of the white variables: the states, their white path, and the acceptance probability.

    Where the approximation is good, it is one step and a new draw.
    """

    def excess(position: Position) -> Scalar:
        latent = whitening.unwhiten(position.turning)
        return likelihood(latent.signal) + whitening.predictor.log_prior(latent) + half_square(position.turning)

    origin = Position(whitening.whiten())
    momentum, normals = normal_like(key, (origin, jnp.stack([step] * 3)))
    count = jnp.clip(jnp.round(LENGTH / step), 1, _MOST_STEPS).astype(jnp.int32)
    step = jittered(step, normals[2])
    end, log_ratio, _ = trajectory(
        lambda x: (*jax.value_and_grad(excess)(x), ()), origin, momentum, step, count, most=_MOST_STEPS
    )
    white = select(log_uniform(normals) < log_ratio, end, origin).turning
    return whitening.unwhiten(white), white.path, acceptance(log_ratio)


def scales(
    key: PRNGKeyArray,
    place: Callable[[Scales], tuple[PyTree, Scalar]],
    start: tuple[Scales, PyTree, Scalar],
    prior: ScalePrior,
    bulk: Bulk,
    angles: Scales,
) -> tuple[PyTree, Float[Array, " scale"]]:
    """Metropolis steps on each scale: what the last accepted ones stand for, and the acceptance probabilities.

    `place` gives what some scales stand for and its log density, and `start` is the present scales with those two.
    """
    if not prior.count:
        return start[1], angles

    def step(now: tuple[Scales, PyTree, Scalar], turn: tuple[Array, Array, Scalar]) -> tuple[tuple, Scalar]:
        which, normals, angle = turn
        proposed, log_ratio = bulk.propose(normals[2:], prior, now[0], which, angle)
        new = proposed, *place(proposed)
        log_ratio += new[2] - now[2]
        return select(log_uniform(normals) < log_ratio, new, now), acceptance(log_ratio)

    # A few scales take two rounds, which then cost little beside the move of the states.
    order = np.tile(np.arange(prior.count), 2 if prior.count <= _FEW_SCALES else 1)
    normals = normal_like(key, jnp.zeros((len(order), 2 + NORMALS), angles.dtype))
    end, accepted = jax.lax.scan(step, start, (jnp.eye(prior.count, dtype=bool)[order], normals, angles[order]))
    return end[1], accepted.reshape(-1, prior.count).mean(0)
