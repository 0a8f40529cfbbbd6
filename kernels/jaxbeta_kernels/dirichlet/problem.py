"""A composition over time, yₜ ~ Dirichlet(ζₜ softmax(mean's signal)) with −log ζₜ the dispersion's signal."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxbeta_kernels.dirichlet.predictor import Predictor
from jaxbeta_kernels.latent.pseudo import Sites

PROCESSES = ("mean", "dispersion")


class Problem(eqx.Module):
    """The data and the priors.

    Attributes:
        values: The logarithms of the shares, with NaN where they are missing. Those of a time sum to one.
        origin: The time whose states a draw records in full, for forecasts.
        static_precision: Whether the dispersion is one constant.
    """

    values: Float[Any, "time part"]
    mean: Predictor
    dispersion: Predictor
    origin: Int[Any, ""]
    static_precision: bool = eqx.field(static=True)

    @property
    def moving(self) -> dict[str, Predictor]:
        """The processes that have states to draw."""
        return {"mean": self.mean} | ({} if self.static_precision else {"dispersion": self.dispersion})

    @property
    def sites(self) -> Sites:
        """A site for each share."""
        observed = ~jnp.isnan(self.values)
        values = jnp.where(observed, self.values, 0)
        return Sites(values, None, values, observed.astype(values.dtype))

    @property
    def rows(self) -> Sites:
        """A site for each time, which is what the dispersion sees."""
        observed = self.sites.observed.max(1, keepdims=True)
        return Sites(0 * observed, None, 0 * observed, observed)
