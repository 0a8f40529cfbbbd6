"""A model whose posterior is known and sampled exactly, and which can be made to err, fail or hang."""

import dataclasses
import itertools
import os
import time
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from scipy.special import expit

from jaxbeta.errors import InputError
from tests.toy import SPREAD, Toy

_CALLS = itertools.count()


class NormalMean(Toy):
    """The level is N(0, 1), and the logits scatter about it so that its posterior sd is the toy sampler's."""

    shift: float = 0.0
    simulates_below: float = 99.0
    resolves_below: float = 99.0
    finite_below: float = 99.0

    def resolve(self, rates):
        if rates.logits.mean() > self.resolves_below:
            raise InputError("These data are too high.")
        return self

    def problems(self, rates):
        shrunk = rates.logits.mean() * (1 - SPREAD**2) + self.shift
        centre = shrunk if shrunk < self.finite_below else np.nan
        return [{"centre": centre, "memory": self.memory, "logits": rates.logits[:, 0]}]

    def shown(self, posterior):
        return posterior[["level"]]

    def simulate(self, key, grid, parameters):
        if (signal := os.environ.get("HANG_AND_TOUCH")) and next(_CALLS) == 7:
            Path(signal).touch()
            time.sleep(600)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        level = parameters.get("level", rng.normal())
        if level > self.simulates_below:
            raise InputError("This level is too high.")
        logits = rng.normal(level, np.sqrt(len(grid.index) / (SPREAD**-2 - 1)), grid.values.shape)
        truth = xr.Dataset({"level": ("series", [level])}, {"series": list(grid.names)})
        return dataclasses.replace(grid, values=expit(logits), exact_logits=logits), truth
