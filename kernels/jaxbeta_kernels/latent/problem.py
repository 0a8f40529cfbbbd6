"""A latent Gaussian panel: its data and priors, and its unknowns.

    y follows an observation with predictor η₁ and log precision −η₂,
    η₂ = dispersion signal + s₂ e₂,    η₁ = mean signal + b e₂ + s₁ e₁,

where e₁ and e₂ are standard normal, and [[s₂, 0], [b, s₁]] is the Cholesky factor of a series' noise covariance V.
A Student t shock or noise is normal given a gamma *weight*, which multiplies its precision.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.observations import Observation

NoiseScales = Float[Array, "series scale"]
Weights = dict[str, Array]
"""By part, such as "mean_common", "mean_each" or "mean_noise". Parts that are normal have none."""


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
        moves_gaps: Whether the mean's signal takes steps of its own where data are missing. A large panel needs them.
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
    moves_gaps: bool = eqx.field(static=True)

    @property
    def processes(self) -> dict[str, Process]:
        return {"mean": self.mean, "dispersion": self.dispersion}

    def given(self, weights: Weights) -> "Problem":
        """The problem whose shocks are normal, with these weights."""

        def weighted(owner: Any, names: dict[str, str]) -> Any:
            found = {field: name for field, name in names.items() if name in weights}
            parts = {f: dataclasses.replace(getattr(owner, f), weights=weights[name]) for f, name in found.items()}
            return dataclasses.replace(owner, **parts) if parts else owner

        processes = {
            name: weighted(process, {part: f"{name}_{part}" for part in process.parts})
            for name, process in self.processes.items()
        }
        return dataclasses.replace(self, **processes, each=weighted(self.each, {"moving": "mean_each"}))


class State(NamedTuple):
    """All the unknowns."""

    mean: ProcessState
    each: IndependentState | None
    dispersion: ProcessState
    noise_scales: NoiseScales
    mean_noise: Panel
    """e₁, standardised given the observation."""
    dispersion_noise: Panel
    """e₂."""
    weights: Weights
    parameters: Float[Array, " parameter"]
    """The observation's own."""

    @property
    def signal(self) -> Panel:
        """The mean's, in all."""
        return self.mean.signal if self.each is None else self.mean.signal + self.each.signal

    def with_dispersion(self, signal: Panel) -> "State":
        """With another signal but the same draws: fit only for evaluating the sites."""
        return self._replace(dispersion=self.dispersion._replace(signal=signal))
