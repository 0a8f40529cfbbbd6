"""The three kinds of move, which serve the mean and the dispersion alike. The exact density judges each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxbeta_kernels.dirichlet.density import Parts
from jaxbeta_kernels.dirichlet.predictor import Latent, Predictor
from jaxbeta_kernels.dirichlet.whitening import Whitening
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.bulk import NORMALS, Bulk
from jaxbeta_kernels.latent.metropolis import Scalar, acceptance, log_uniform, normal_like, select
from jaxbeta_kernels.latent.moves.tails import _gamma_step
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.splitting import LENGTH, Position, half_square, trajectory
from jaxbeta_kernels.statespace.information import Path

_MOST_STEPS = 12


def tails(key: PRNGKeyArray, predictor: Predictor, latent: Latent) -> Latent:
    """The gamma weights of Student t shocks, given the shocks."""
    if not predictor.moving.heavy:
        return latent
    squares = predictor.by_part(latent.path.shocks)[np.array(predictor.moving.heavy)].swapaxes(0, 1) ** 2
    tied, df = np.array(predictor.tied)[:, None], predictor.moving.df[..., None]
    shape, rate = jnp.where(tied, df + predictor.parts, df + 1) / 2, (df + jnp.where(tied, squares.sum(0), squares)) / 2
    weights = _gamma_step(normal_like(key, jnp.stack([squares] * 3)), latent.weights, shape, rate)
    return latent._replace(weights=jnp.where(tied, weights[0], weights))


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
    # One time in ten the steps are much shorter, which frees a chain from a place where the approximation is poor.
    step = step * jnp.where(normals[2] < -1.3, 0.2, 1 + 0.2 * jnp.tanh(normals[2]))
    end, log_ratio, _ = trajectory(lambda x: (*jax.value_and_grad(excess)(x), ()), origin, momentum, step, count)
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
    """A Metropolis step on each scale: what the last accepted ones stand for, and the acceptance probabilities.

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

    normals = normal_like(key, jnp.zeros((prior.count, 2 + NORMALS), angles.dtype))
    end, accepted = jax.lax.scan(step, start, (jnp.eye(prior.count, dtype=bool), normals, angles))
    return end[1], accepted
