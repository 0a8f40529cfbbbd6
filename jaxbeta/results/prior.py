"""What a model's prior says of the data, before it has seen them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxbeta.data.rates import Rates
from jaxbeta.inference.diagnostics.summary import BAND, band
from jaxbeta.inference.sampling.outcome import grid
from jaxbeta.results import frames
from jaxbeta.results.simulations import Simulator


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PriorPredictive:
    """Data sets simulated from a prior, on the user's scale.

    Attributes:
        draws: The paths, by draw, time and series. One that could not be computed is NaN.
        data: The data whose times and series they have. Without data, every value is missing.
    """

    draws: xr.DataArray
    data: Rates

    @classmethod
    def of(cls, simulator: Simulator, draws: int, seed: int) -> Self:
        """So many paths from a simulator."""
        values, rates = simulator.paths(draws, seed), simulator.template
        coords = {"draw": pd.RangeIndex(len(values), name="draw"), **grid(rates)}
        return cls(xr.DataArray(rates.to_user_scale(values), coords, list(coords), name="y"), rates)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The band of the paths: time, series, mean, median, lower and upper."""
        frames.check_interval(level)
        columns = dict(zip(BAND, band(self.draws.dropna("draw", how="all").to_numpy(), level), strict=True))
        return frames.tidy(self.data.index, self.data.names, columns)

    def plot(self, *, series: str | Sequence[str] | None = None, level: float = 0.95, paths: int = 8) -> Any:
        """A Matplotlib figure of the bands, the first few `paths`, and any data."""
        from jaxbeta.plots import gallery  # Matplotlib is slow to import.

        return gallery.prior(self, series, level, paths)

    def __repr__(self) -> str:
        (count, length, series), values = self.draws.shape, self.draws.to_numpy()
        low, middle, high = np.nanquantile(values, [0.025, 0.5, 0.975])
        return (
            f"{count:,} prior-predictive paths of {series:,} series over {length:,} times\n"
            f"The median value is {middle:.3g}, and 95% lie from {low:.3g} to {high:.3g}."
        )
