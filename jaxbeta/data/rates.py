"""The data that every model takes."""

import dataclasses
from typing import Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logit

Support = Literal["unit", "real"]


@dataclasses.dataclass(frozen=True, eq=False)
class Rates:
    """A panel on a regular time grid, as `jaxbeta.read` understood it.

    Attributes:
        values: Proportions strictly between 0 and 1 (any numbers if `support` is "real"). NaN means missing.
        index: Each period's first day, or any other labels, such as positions or depths.
        names: The name of each series.
        frequency: The pandas frequency of a dated index, such as "MS".
        bounds: What 0 and 1 are on the user's scale: (0, 100) for percent.
        covariates: Other columns, by time. Rows past the last time are future values for a forecast.
        boundary: What was done with values on the bounds.
        notes: Each guess that the reader made, in one line.
        exact_logits: The logits of simulated values, some of which may round to 0 or 1.
    """

    values: Float[np.ndarray, "time series"]
    index: pd.Index
    names: tuple[str, ...]
    frequency: str | None = None
    bounds: tuple[float, float] = (0.0, 1.0)
    covariates: pd.DataFrame | None = None
    support: Support = "unit"
    boundary: str = "error"
    notes: tuple[str, ...] = ()
    exact_logits: Float[np.ndarray, "time series"] | None = None

    @property
    def logits(self) -> Float[np.ndarray, "time series"]:
        """The logit of each value."""
        return logit(self.values) if self.exact_logits is None else self.exact_logits

    @property
    def period(self) -> float | None:
        """The steps in the natural cycle of the dates: 12 for months, 4 for quarters, 52.18 for weeks, 7 for days."""
        raise NotImplementedError

    def to_user_scale(self, proportions: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Proportions on the scale that the data came in."""
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * proportions

    def to_frame(self) -> pd.DataFrame:
        """The values on the user's scale, a column a series."""
        return pd.DataFrame(self.to_user_scale(self.values), index=self.index, columns=list(self.names))

    def covariate(self, name: str, lag: int = 0) -> Float[np.ndarray, "time series"]:
        """Column `name`, `lag` steps back, for every series; columns `name:series` give each series its own."""
        raise NotImplementedError

    def extend(self, horizon: int, covariates: pd.DataFrame | None = None) -> Self:
        """The panel with `horizon` more periods, all missing, and any future values of the covariates."""
        raise NotImplementedError

    def hide_from(self, position: int) -> Self:
        """A panel of the same shape in which everything from `position` on is missing."""
        raise NotImplementedError

    def head(self, length: int) -> Self:
        """The first `length` periods."""
        raise NotImplementedError

    def append(self, later: Self) -> Self:
        """This panel followed by a later one of the same series; absent periods between them become gaps."""
        raise NotImplementedError
