"""What a model provides to the verbs. Every method but `resolve` is called on a resolved model."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.components.spec import Spec
from jaxbeta.data.rates import Rates, Support
from jaxbeta.inference.predictive import Predictive
from jaxbeta.inference.settings import Settings

Groups = dict[str, xr.Dataset]
"""What inference found, as the groups of `fit.nc`: "posterior", "log_likelihood", "sample_stats" and so on."""


class Model(Spec):
    """The base of every model. Its methods run inside the precision context of the fit's dtype."""

    @property
    def support(self) -> Support:
        """Whether observations must lie between the bounds."""
        return "unit"

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the data that the model reads as covariates."""
        return ()

    @abc.abstractmethod
    def resolve(self, rates: Rates) -> Self:
        """This model with every default filled in from `rates`, or an `InputError` if it cannot fit them."""

    @classmethod
    @abc.abstractmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        """Fit each model to its data. The jobs have one structure and one shape, and share a compilation."""

    @abc.abstractmethod
    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        """The distribution of the times that `extended` has beyond `rates`, the fitted data."""

    @abc.abstractmethod
    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        """The distribution that each observation's residual is taken from; for a filter, one step ahead."""

    @abc.abstractmethod
    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        """The mean, median, lower and upper limit of the mean of the observations, given all the data."""

    @abc.abstractmethod
    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        """A row a parameter, starting with the columns mean, sd, lower and upper."""

    @abc.abstractmethod
    def faults(self, groups: Groups) -> list[str]:
        """Each reason not to trust the fit, with its remedy. A fit without any has converged."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        """Data on the times and series of `grid`, and the true values, named and labelled as in the posterior.

        `parameters` fixes some of those values; the rest come from the prior.
        """
