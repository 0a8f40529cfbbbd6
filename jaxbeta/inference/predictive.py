"""Distributions of the observations over a grid of times and series, on the model's scale."""

import abc

import numpy as np
from jaxtyping import Float


class Predictive(abc.ABC):
    """What forecasts, scores and residuals need of a model."""

    @property
    @abc.abstractmethod
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """Simulated observations."""

    @abc.abstractmethod
    def mean(self) -> Float[np.ndarray, "time series"]:
        """The expected observation."""

    @abc.abstractmethod
    def quantile(self, probability: float) -> Float[np.ndarray, "time series"]:
        """The value that an observation stays below with this probability."""

    @abc.abstractmethod
    def log_density(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """The log density at `values`, NaN where they are missing."""

    @abc.abstractmethod
    def cdf(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        """The probability of an observation at or below `values`, NaN where they are missing."""
