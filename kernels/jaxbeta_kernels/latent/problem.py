"""A latent Gaussian panel: its data and priors.

    y follows an observation with predictor η₁ and log precision −η₂,
    η₂ = dispersion signal + s₂ e₂,    η₁ = mean signal + b e₂ + s₁ e₁,

where e₁ and e₂ are standard normal, and [[s₂, 0], [b, s₁]] is the Cholesky factor of a series' noise covariance V.
A Student t shock or noise is normal given a gamma *weight*, which multiplies its precision.
"""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.latent.independent import Independent
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.process import Process
from jaxbeta_kernels.observations import Observation


class Problem(eqx.Module):
    """The data and the priors.

    Attributes:
        values: As the observation takes them, with NaN where they are missing.
        each: The part of the mean in which every series is independent of the others.
        noise: The prior of each series' V, for the dispersion's noise and then the mean's.
        noise_df: The degrees of freedom of "mean_noise" and "dispersion_noise", if they are not normal.
        origin: The time whose states a draw records in full, for forecasts.
        static_precision: Whether each series has one precision, with an independent prior.
        has_noise: Whether the mean has any.
    """

    values: Float[Any, "time series"]
    trials: Float[Any, "time series"] | None
    observation: Observation
    mean: Process
    each: Independent | None
    dispersion: Process
    noise: ScalePrior
    noise_df: dict[str, Float[Any, ""]]
    origin: Int[Any, ""]
    static_precision: bool = eqx.field(static=True)
    has_noise: bool = eqx.field(static=True)

    @property
    def static_prior(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The mean and the deviation of each series' dispersion, if that is static."""
        common = self.dispersion.common
        return common.initial_mean[0], common.initial_factor[0, 0] * self.dispersion.series**0.5

    @property
    def processes(self) -> dict[str, Process]:
        return {"mean": self.mean, "dispersion": self.dispersion}
