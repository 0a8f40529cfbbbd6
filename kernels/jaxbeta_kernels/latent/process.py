"""The linear predictor of the mean or of the dispersion: common states, plus states of each series' own."""

import equinox as eqx

from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


class Process(eqx.Module):
    """The common and own dynamics. The scales of the common one come first.

    Attributes:
        known: Whether there is nothing to draw, as when only the independent part of the mean has unknowns.
    """

    common: Dynamics
    own: Dynamics | None
    series: int = eqx.field(static=True)
    known: bool = eqx.field(static=True, default=False)

    @property
    def parts(self) -> dict[str, Dynamics]:
        return {"common": self.common} | ({"own": self.own} if self.own else {})

    @property
    def prior(self) -> ScalePrior:
        return ScalePrior(sum((part.prior.blocks for part in self.parts.values()), ()))

    def split(self, scales: Scales) -> list[Scales]:
        """The scales of each part."""
        return [scales[: self.common.prior.count], scales[self.common.prior.count :]][: len(self.parts)]
