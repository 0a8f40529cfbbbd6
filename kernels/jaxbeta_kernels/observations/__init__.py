"""What a value says about its linear predictors: the densities that the samplers take."""

from jaxbeta_kernels.observations.base import Given, Observation
from jaxbeta_kernels.observations.beta import Beta
from jaxbeta_kernels.observations.binomial import BetaBinomial
from jaxbeta_kernels.observations.ordered import OrderedBeta
from jaxbeta_kernels.observations.rounded import RoundedBeta

__all__ = ["Beta", "BetaBinomial", "Given", "Observation", "OrderedBeta", "RoundedBeta"]
