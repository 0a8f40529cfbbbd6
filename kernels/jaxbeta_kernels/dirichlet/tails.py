"""The gamma weights behind Student t shocks, with the shocks held."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbeta_kernels.dirichlet.predictor import Latent, Predictor
from jaxbeta_kernels.latent.blocks import HalfNormalBlock
from jaxbeta_kernels.latent.moves.tails import gamma_step
from jaxbeta_kernels.metropolis import normal_like

_ROUNDS = 4


def _owners(predictor: Predictor) -> Bool[np.ndarray, "scale part shock"]:
    """Which unknown half-normal deviation each Student t shock has, if any."""
    found = np.zeros((predictor.prior.count, predictor.parts, len(predictor.moving.driven)), bool)
    for shock in predictor.moving.heavy:
        if (position := predictor.moving.prior.position(shock)) >= 0:
            found[[row[position][0] for row in predictor.sources], range(predictor.parts), shock] = True
    return found


def move(key: PRNGKeyArray, predictor: Predictor, latent: Latent) -> Latent:
    """New weights given the shocks, by turns with a new factor for each deviation and the roots of its weights.

    The weights of a long series pin their deviation, and that factor frees it. Its square is gamma (Liu and Sabatti
    2000), and it leaves every shock, and the variance of every shock, as it is.
    """
    if not predictor.moving.heavy:
        return latent
    heavy, tied, df = (
        np.array(predictor.moving.heavy),
        np.array(predictor.tied)[:, None],
        predictor.moving.df[..., None],
    )
    owners, one = _owners(predictor), jnp.ones((), df.dtype)
    blocks = predictor.prior.by_scale
    widths = jnp.array([b.scale if isinstance(b, HalfNormalBlock) else one for b in blocks], df.dtype)
    once_each = df / jnp.where(tied, predictor.parts * one, 1)  # A weight that the parts share counts once.

    def by_scale(x: Float[Array, "part heavy time"]) -> Float[Array, " scale"]:
        return jnp.where(owners[..., heavy], x.sum(-1), 0).sum((1, 2))

    def step(now: Latent, normals: tuple[Array, Array]) -> tuple[Latent, None]:
        shocks = predictor.by_part(now.path.shocks).swapaxes(0, 1)
        squares = jnp.stack([shocks[:, shock] ** 2 for shock in heavy], 1)
        shape, rate = df + jnp.where(tied, predictor.parts * one, 1), df + jnp.where(tied, squares.sum(0), squares)
        weights = gamma_step(normals[0], now.weights, shape / 2, rate / 2)
        weights = jnp.where(tied, weights[0], weights)

        shape = 1 + by_scale(once_each * jnp.ones_like(weights))
        rate = (now.scales / widths) ** 2 + by_scale(once_each * weights)
        factors = jnp.where(owners.any((1, 2)), jnp.sqrt(gamma_step(normals[1], one, shape / 2, rate / 2)), 1)
        by_shock = jnp.where(owners, factors[:, None, None], 1).prod(0)[..., None]
        path = now.path._replace(shocks=(shocks / by_shock).swapaxes(0, 1).reshape(now.path.shocks.shape))
        return now._replace(scales=now.scales * factors, weights=weights * by_shock[:, heavy] ** 2, path=path), None

    template = [jnp.zeros((_ROUNDS, 3, *x.shape), x.dtype) for x in (latent.weights, latent.scales)]
    return jax.lax.scan(step, latent, tuple(normal_like(key, template)))[0]
