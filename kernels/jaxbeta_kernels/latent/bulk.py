"""Proposals for a few correlated scales, about the bulk of the posterior as warm-up found it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.arrays import cholesky_and_inverse
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.metropolis import Scalar

_FREEDOM = 4
_WIDEST_ANGLE = 2.2
_WIDER = 1.25
"""Warm-up sees too little of a slow scale, and a proposal that is too narrow costs more than one too wide."""
NORMALS = _FREEDOM + 3
"""The standard normal draws that a proposal takes."""

Square = Float[Array, "scale scale"]


class Bulk(NamedTuple):
    """The running moments of some scales, with each deviation raised to `power`.

    The square root of a deviation is nearly normal even where it may vanish.
    """

    power: Scalar
    mean: Scales
    covariance: Square
    factor: Square
    inverse: Square

    @classmethod
    def typical(cls, prior: ScalePrior, dtype: jnp.dtype, power: Scalar | float = 0.5) -> "Bulk":
        centre, spread = prior.typical(dtype)
        mean, beside = (prior.powered(x, power)[0] for x in (centre, centre + spread))
        sd = jnp.abs(beside - mean)
        return cls(jnp.asarray(power, dtype), mean, jnp.diag(sd**2), jnp.diag(sd), jnp.diag(1 / sd))

    def about_dampings(self, prior: ScalePrior, scales: Scales) -> "Bulk":
        """Centred on these dampings. Their distance from the mean would pass for a correlation with the deviations."""
        places = np.array(prior.dampings, int)
        return self._replace(mean=self.mean.at[places].set(scales[places]))

    def after(self, prior: ScalePrior, scales: Scales, memory: Scalar) -> "Bulk":
        """With these scales as the share `memory` of the moments. Proposals trust them less while that is large."""
        if not len(scales):
            return self
        error = prior.powered(scales, self.power)[0] - self.mean
        covariance = self.covariance + memory * (error[:, None] * error - self.covariance)
        unit = jnp.eye(len(scales), dtype=scales.dtype)
        # A damping that has not yet left its start would seem well known, and so stay there.
        spreads = jnp.where(np.isin(range(len(scales)), prior.dampings), prior.typical(scales.dtype)[1], 0)
        doubt = jnp.minimum(40 * memory, 1) ** 2 * spreads
        trusted = covariance * (unit + (1 - unit) / (1 + 10 * memory)) + jnp.diag(doubt**2)
        factor, inverse = cholesky_and_inverse(_WIDER**2 * trusted)
        return Bulk(self.power, self.mean + memory * error, covariance, factor, inverse)

    def propose(
        self,
        normals: Float[Array, " normal"],
        prior: ScalePrior,
        scales: Scales,
        which: Bool[Array, " scale"],
        angle: Scalar,
    ) -> tuple[Scales, Scalar]:
        """Turn one standardised scale by an angle about Student's t, with the later ones following it; and the log
        Hastings ratio. The turn is a preconditioned Crank-Nicolson step (Cotter and others 2013).

        A small angle is a random walk, a right angle is close to a new draw, and a wider one leans to the other side
        of the bulk. Short steps are needed wherever the other unknowns hold a scale far from its bulk, so angles vary,
        and the shortest shrink further while another scale is out in a tail.
        """
        start, log_slope = prior.powered(scales, self.power)
        standardised = (self.inverse * (start - self.mean)).sum(1)
        old, others = standardised.sum(where=which), jnp.where(which, 0, standardised**2).max(initial=0)
        spread = jnp.sqrt((_FREEDOM + old**2) / (normals[2:] ** 2).sum())
        angle = jnp.minimum(angle * (1 + 0.7 * jnp.tanh(normals[1])), _WIDEST_ANGLE)
        angle /= jnp.where(normals[1] < -0.8, jnp.maximum(others / 4, 1), 1)
        new = jnp.cos(angle) * old + jnp.sin(angle) * spread * normals[0]
        proposed, valid = prior.unpowered(start + self.factor.sum(1, where=which) * (new - old), self.power, scales)
        log_ratio = (_FREEDOM + 1) / 2 * jnp.log((_FREEDOM + new**2) / (_FREEDOM + old**2))
        log_ratio += log_slope - prior.powered(proposed, self.power)[1]
        return jnp.where(valid, proposed, scales), jnp.where(valid, log_ratio, -jnp.inf)
