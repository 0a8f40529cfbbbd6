"""The base of the models that are fitted by MCMC."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from jaxtyping import Float, PyTree

from jaxbeta.data.rates import Rates
from jaxbeta.inference.model import Groups, Model
from jaxbeta_kernels.sampler import Sampler

Draws = dict[str, Float[np.ndarray, "chain draw ..."]]
"""What `Sampler.record` gave for one problem."""


class SampledModel(Model):
    """A model says what to sample and how to label it; the chain runner does the rest.

    A recorded quantity named "log_likelihood" is labelled like any other, with dims (time, series), and then moved
    to its own group. Convergence is judged on what `summary` lists.
    """

    warmup: ClassVar[int] = 500
    """The sweeps of warm-up unless the settings say otherwise."""

    @abc.abstractmethod
    def sampler(self, name: str | None) -> Sampler:
        """The sampler of this name, or the default."""

    @abc.abstractmethod
    def problems(self, rates: Rates) -> list[PyTree]:
        """What the sampler takes: one problem for the panel, or one a series. The runner casts floats to the dtype."""

    @abc.abstractmethod
    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        """The posterior, from the draws of each problem, with dims chain, draw and then time, series or others."""

    @abc.abstractmethod
    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """Each observation's logit mean and log precision, as arrays that broadcast to (sample, time, series)."""
