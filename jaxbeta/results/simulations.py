"""Data sets from a model that has been prepared once."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxbeta import streams
from jaxbeta.arithmetic import arithmetic
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, count, note
from jaxbeta.inference.model import Model

MOST_SIMULATED = 10**8


class Simulation(NamedTuple):
    """Simulated `data`, ready to fit, and the `truth` behind them, named and labelled as in the posterior."""

    data: Rates
    truth: xr.Dataset


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A resolved model, and the data that gave it its times, series and default priors."""

    model: Model
    template: Rates
    parameters: Mapping[str, Any]
    dtype: str

    @functools.cached_property
    def _grid(self) -> Rates:
        """A filter sets its default priors only when it runs, so it still needs the values."""
        grid = self.template if self.model.sequential else self.template.hide_from(0)
        return dataclasses.replace(grid, notes=(), trials=grid.trials if self.model.counts(self.template) else None)

    def __call__(self, seed: int) -> Simulation:
        with arithmetic(self.dtype):
            key = streams.stream(count("seed", seed, 0), streams.SIMULATION)
            return Simulation(*self.model.simulate(key, self._grid, self.parameters))

    def paths(self, draws: int, seed: int) -> Float[np.ndarray, "draw time series"]:
        """The values of many simulations. Some may fail, as a vague prior's do; if all do, that is the error."""
        shape, seed = self.template.values.shape, count("seed", seed, 0)
        draws = count("draws", draws, 1, max(MOST_SIMULATED // self.template.values.size, 1))
        with arithmetic(self.dtype):
            key = streams.stream(seed, streams.SIMULATION)
            if not self.parameters and (found := self.model.prior_paths(key, self._grid, draws)) is not None:
                return found
        values, failures = np.full((draws, *shape), np.nan), []
        for row, own in zip(values, np.random.SeedSequence(seed).generate_state(draws).tolist(), strict=True):
            try:
                row[:] = self(own).data.values
            except InputError as error:
                failures.append(str(error))
        if len(failures) == draws:
            raise InputError(failures[0])
        if failures:
            note(f"{len(failures):,} of the {draws:,} paths are NaN, and left out of the bands. {failures[0]}")
        return values
