"""What a value says about its linear predictors: the densities that the samplers take."""

from jaxbeta_kernels.observations.base import Given, Observation
from jaxbeta_kernels.observations.beta import Beta

__all__ = ["Beta", "Given", "Observation"]
