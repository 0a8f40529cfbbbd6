"""White variables for all of a predictor's states: standard normal, if a Gaussian approximation is exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import cholesky_and_inverse, matmul
from jaxbeta_kernels.dirichlet.density import Quadratic
from jaxbeta_kernels.dirichlet.predictor import Latent, Predictor
from jaxbeta_kernels.statespace.information import Conditionals, Evidence, Path, condition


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
        (parts, times), by_time = quadratic.linear.shape, design.transpose(2, 0, 1)
        columns = (quadratic.matrix.T[:, :, None] * by_time[:, None]).reshape(times, parts, count)
        columns = jnp.concatenate([columns, quadratic.less(predictor.design[-1]).linear.T[..., None]], -1)
        evolution, (matrix, vectors) = predictor.evolution(latent), predictor.evidence(quadratic.matrix, columns)
        # The columns are lanes, which share all but their centres.
        lanes = condition(jax.tree.map(lambda x: x[..., None], evolution), Evidence(matrix[..., None], vectors))
        gains, log_volume, slope = jax.tree.map(lambda x: x[..., -1], (lanes.gains, lanes.log_volume, lanes.slope))
        centre, sd = jax.tree.map(lambda x: x[:, -1], (lanes.centre, lanes.sd))
        self.conditionals = lanes._replace(
            evolution=evolution, gains=gains, centre=centre, sd=sd, log_volume=log_volume, slope=slope
        )
        # With time first, as the filter left them.
        self.centres = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), lanes.centre)
        rows = [(x / sd.T[..., None]).reshape(-1, count + 1) for x, sd in zip(self.centres, sd, strict=True)]
        seen = jnp.einsum("tck,tkd->ckd", by_time, columns, precision="highest").reshape(count, count + 1)
        unexplained = seen - sum(matmul(x.T, x)[:-1] for x in rows)
        # That difference loses digits to very precise data, so the prior's unit precision is raised by as much.
        prior = jnp.diag(1 + 30 * jnp.finfo(seen.dtype).eps * seen.diagonal())
        self.root, self.spread = (x.T for x in cholesky_and_inverse(unexplained[:, :-1] + prior))
        slope = unexplained[:, -1] - matmul(evolution.initial_mean, lanes.slope[:, :-1])
        self.centre = matmul(self.spread, matmul(slope, self.spread))

    def _given(self, coefficients: Float[Array, " coefficient"]) -> Conditionals:
        multiples = jnp.append(-coefficients, 1)
        return self.conditionals._replace(centre=jax.tree.map(lambda x: matmul(x, multiples).T, self.centres))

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
    linear = quadratic.less(predictor.fixed_signal(latent.coefficients)).linear
    matrix, vectors = predictor.evidence(quadratic.matrix, linear.T[..., None])
    conditionals = condition(predictor.evolution(latent), Evidence(matrix, vectors[..., 0]))
    return predictor.placed(latent, *conditionals.unwhiten(white)), conditionals.log_volume
