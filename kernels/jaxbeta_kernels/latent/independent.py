"""The part of the mean in which each series has states, scales and dampings of its own."""

from typing import Any

import equinox as eqx
from jaxtyping import Float

from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


class Independent(eqx.Module):
    """One copy of some dynamics for each series: every array of `moving` and `fixed` has a first axis of series.

    Attributes:
        fixed: Seasons and coefficients that take no shocks. They are a regression, and stay out of the filter.
        effects: What each of their initial states adds to the signal.
        shared: The prior of the factors that all series share. Each multiplies one of their scales, the `pooled`.
    """

    moving: Dynamics
    fixed: Dynamics | None
    effects: Float[Any, "time #series state"] | None
    shared: ScalePrior
    pooled: tuple[int, ...] = eqx.field(static=True)
