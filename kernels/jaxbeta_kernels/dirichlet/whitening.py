"""White variables for all of a predictor's states: standard normal, if a Gaussian approximation is exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.dirichlet.density import Quadratic
from jaxbeta_kernels.dirichlet.predictor import Latent, Predictor
from jaxbeta_kernels.statespace.information import Conditionals, Path


class White(NamedTuple):
    """Those of the moving draws given the coefficients, and those of the coefficients."""

    path: Path
    coefficients: Float[Array, " coefficient"]


class Whitening:
    """The map at the scales and weights of `latent`.

    The fixed coefficients are standardised with the moving states integrated out, by passing each column of their
    design through the filter (de Jong 1991).
    """

    def __init__(self, predictor: Predictor, latent: Latent, quadratic: Quadratic) -> None:
        self.predictor, self.latent, design, count = predictor, latent, predictor.design[:-1], latent.coefficients.size
        columns = (design[:, :, None] * quadratic.matrix).reshape(count, *quadratic.linear.shape)
        columns = jnp.concatenate([columns, quadratic.less(predictor.design[-1]).linear[None]])

        def filtered(linear: Array) -> tuple[Conditionals, Path, Array]:
            found = predictor.condition(latent, quadratic._replace(linear=linear))
            return found._replace(centre=None, slope=None), found.centre, found.slope  # type: ignore[arg-type]

        shared, centres, slopes = jax.vmap(filtered, out_axes=(None, 0, 0))(columns)
        self.conditionals = shared._replace(centre=jax.tree.map(lambda x: x[-1], centres))
        self.effects = jax.tree.map(lambda x: x[:-1], centres)
        seen = jnp.einsum("ckt,dkt->ckd", design, columns, precision="highest").reshape(count, count + 1)
        rows = [x.reshape(count + 1, x[0].size) for x in jax.tree.map(jnp.divide, centres, shared.sd)]
        unexplained = seen - sum(matmul(x[:-1], x.T) for x in rows)
        # That difference loses digits to very precise data, so the prior's unit precision is raised by as much.
        prior = jnp.diag(1 + 30 * jnp.finfo(seen.dtype).eps * seen.diagonal())
        self.root = jnp.linalg.cholesky(unexplained[:, :-1] + prior).T
        self.spread = jax.scipy.linalg.solve_triangular(self.root, jnp.eye(count, dtype=seen.dtype))
        slope = unexplained[:, -1] - matmul(slopes[:-1], shared.evolution.initial_mean)
        self.centre = matmul(self.spread, matmul(slope, self.spread))

    def _given(self, coefficients: Float[Array, " coefficient"]) -> Conditionals:
        def shifted(centre: Array, effects: Array) -> Array:
            return centre - jnp.tensordot(coefficients, effects, 1, precision="highest")

        return self.conditionals._replace(centre=jax.tree.map(shifted, self.conditionals.centre, self.effects))

    def whiten(self) -> White:
        coefficients = self.latent.coefficients.ravel()
        path, _ = self._given(coefficients).whiten(self.latent.path)
        return White(path, matmul(self.root, coefficients - self.centre))

    def unwhiten(self, white: White) -> Latent:
        coefficients = self.centre + matmul(self.spread, white.coefficients)
        latent = self.latent._replace(coefficients=coefficients.reshape(self.latent.coefficients.shape))
        return self.predictor.placed(latent, *self._given(coefficients).unwhiten(white.path))


def rescaled(predictor: Predictor, latent: Latent, quadratic: Quadratic, white: Path) -> tuple[Latent, Array]:
    """The moving states that `white` stands for at the scales and coefficients of `latent`; and the log Jacobian."""
    conditionals = predictor.condition(latent, quadratic.less(predictor.fixed_signal(latent.coefficients)))
    return predictor.placed(latent, *conditionals.unwhiten(white)), conditionals.log_volume
