"""A composition over time, yₜ ~ Dirichlet(ζₜ softmax(mean's signal)) with −log ζₜ the dispersion's signal."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.dirichlet import density
from jaxbeta_kernels.dirichlet.density import Parts, Quadratic
from jaxbeta_kernels.dirichlet.predictor import Latent, Predictor

PROCESSES = ("mean", "dispersion")


class State(NamedTuple):
    """All the unknowns."""

    mean: Latent
    dispersion: Latent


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
    def freedom(self) -> Float[Array, " time"]:
        """One less than the parts that are observed."""
        return jnp.maximum((~jnp.isnan(self.values)).sum(1) - 1, 0).astype(self.values.dtype)

    def log_likelihood(self, mean: Parts, dispersion: Parts) -> Float[Array, ""]:
        """Of these two signals."""
        return density.log_density(self.values.T, mean, -dispersion[0]).sum()

    def mean_scoring(self, usual: Parts, dispersion: Parts) -> Quadratic:
        """The Gaussian approximation for the mean's signal, about the `usual` one."""
        return density.scoring(self.values.T, usual, -dispersion[0])
