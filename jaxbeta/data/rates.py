"""The data that every model takes."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logit

from jaxbeta.data import timeline
from jaxbeta.errors import InputError, unknown

Support = Literal["unit", "real"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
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

    @classmethod
    def empty(
        cls, length: int, series: int | Sequence[str] = 1, *, start: str = "2000-01-01", frequency: str | None = "MS"
    ) -> Self:
        """A grid with every value missing, to simulate on. Without a `frequency` its times are 0, 1, 2, …"""
        if isinstance(series, int | np.integer):
            series = [f"series_{number + 1}" for number in range(series)]
        names = (series,) if isinstance(series, str) else tuple(series)
        if length < 1 or not names or len(set(names)) < len(names):
            raise InputError("A grid needs a length of 1 or more, and one or more series with distinct names.")
        index = timeline.regular(start, length, frequency)
        return cls(np.full((length, len(names)), np.nan), index, names, getattr(index, "freqstr", None))

    def __str__(self) -> str:
        first, last = self.index[[0, -1]].astype(str)
        steps = "steps" if self.frequency is None else f"periods ({timeline.describe(self.frequency)})"
        missing = f"{np.isnan(self.values).sum():,} of {self.values.size:,} values missing"
        return f"{len(self.names):,} series over {len(self.index):,} {steps}, {first} to {last}; {missing}"

    def __repr__(self) -> str:
        return "\n".join([f"Rates: {self}", repr(self.to_frame()), *self.notes])

    @property
    def logits(self) -> Float[np.ndarray, "time series"]:
        """The logit of each value."""
        return logit(self.values) if self.exact_logits is None else self.exact_logits

    @property
    def period(self) -> float | None:
        """The steps in the natural cycle of the dates: 12 for months, 4 for quarters, 52.18 for weeks, 7 for days."""
        return timeline.period(self.frequency)

    def to_user_scale(self, proportions: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Proportions on the scale that the data came in."""
        return self.bounds[0] + (self.bounds[1] - self.bounds[0]) * proportions

    def to_frame(self) -> pd.DataFrame:
        """The values on the user's scale, a column a series."""
        return pd.DataFrame(self.to_user_scale(self.values), index=self.index, columns=list(self.names))

    def covariate(self, name: str, lag: int = 0) -> Float[np.ndarray, "time #series"]:
        """Column `name`, `lag` steps back, for every series; columns `name:series` give each series its own.

        The name of one of the panel's series gives its proportions. The result is NaN where there is no value.
        """
        known = [] if self.covariates is None else list(self.covariates.columns)
        own = [f"{name}:{series}" for series in self.names]
        if name in self.names:
            columns = self.values[:, [self.names.index(name)]]
        elif self.covariates is not None and any(column in known for column in own):
            chosen = [column if column in known else name for column in own]
            columns = _numbers(self.covariates.reindex(columns=chosen))
        elif self.covariates is not None and name in known:
            columns = _numbers(self.covariates[[name]])
        else:
            raise unknown("covariate", name, [*known, *self.names])
        return _resized(np.pad(columns, ((lag, 0), (0, 0)), constant_values=np.nan), len(self.index))

    def extend(self, horizon: int, covariates: pd.DataFrame | None = None) -> Self:
        """The panel with `horizon` more periods, all missing, and any future values of the covariates.

        `covariates` is matched by date if it has dates, as its index or in a column, and otherwise row by row.
        """
        if horizon < 0:
            raise InputError(f"The horizon must be 0 or more, not {horizon}.")
        length = len(self.index) + horizon
        extended = self._on(self._times(length))
        if covariates is None:
            return extended
        future = timeline.align(pd.DataFrame(covariates), extended.index[len(self.index) :], self.frequency)
        known = [] if self.covariates is None else list(self.covariates.columns)
        if not set(future.columns) & set(known):
            raise unknown("covariate", next(iter(future.columns), ""), known)
        return extended._with_covariates(future[[name for name in known if name in future]], len(self.index))

    def hide_from(self, position: int) -> Self:
        """A panel of the same shape in which every series is missing from `position` on.

        Covariates stay, as values known in advance. A series that serves as a covariate is hidden with the rest.
        """
        return self._on(self.index[:position])._on(self.index)

    def head(self, length: int) -> Self:
        """The first `length` periods. The covariates of the others become future values."""
        return self._on(self.index[:length])

    def append(self, later: Self) -> Self:
        """This panel followed by a later one of the same series; absent periods between them become gaps."""
        if set(later.names) != set(self.names):
            raise InputError(f"The new data have the series {list(later.names)}, but must have {list(self.names)}.")
        if later.bounds != self.bounds:
            raise InputError(
                f"The new data were read with bounds {later.bounds}, the earlier ones with {self.bounds}. "
                f"Put them on one scale, and read them with bounds={self.bounds}."
            )
        index, rows = timeline.join(self.index, later.index, self.frequency)
        order = [later.names.index(name) for name in self.names]
        values = _resized(self.values, len(index))
        values[rows] = later.values[:, order]
        logits = None
        if self.exact_logits is not None or later.exact_logits is not None:
            logits = _resized(self.logits, len(index))
            logits[rows] = later.logits[:, order]
        joined = dataclasses.replace(self, values=values, index=index, exact_logits=logits)
        return joined if later.covariates is None else joined._with_covariates(later.covariates, rows[0])

    def _times(self, length: int) -> pd.Index:
        """The first `length` times, continued past the data: by the covariates' rows, then by the usual step."""
        longer = self.covariates is not None and len(self.covariates) > len(self.index)
        index = self.covariates.index if self.covariates is not None and longer else self.index
        return timeline.continued(index, length, self.frequency)

    def _on(self, index: pd.Index) -> Self:
        """The panel cut or padded to `index`, which starts where it does."""
        logits = None if self.exact_logits is None else _resized(self.exact_logits, len(index))
        return dataclasses.replace(self, values=_resized(self.values, len(index)), index=index, exact_logits=logits)

    def _with_covariates(self, new: pd.DataFrame, position: int) -> Self:
        """The panel with the rows of `new` as its covariates from `position` on, wherever they have a value."""
        old = pd.DataFrame() if self.covariates is None else self.covariates.reset_index(drop=True)
        new = new.set_axis(range(position, position + len(new)))
        length = max(len(self.index), len(old), position + len(new))
        merged = new.combine_first(old).reindex(range(length))
        return dataclasses.replace(self, covariates=merged.set_axis(self._times(length)))


def _resized(array: Float[np.ndarray, "time series"], length: int) -> Float[np.ndarray, "length series"]:
    return np.pad(array[:length], ((0, max(length - len(array), 0)), (0, 0)), constant_values=np.nan)


def _numbers(table: pd.DataFrame) -> Float[np.ndarray, "time column"]:
    try:
        return table.astype(float).to_numpy()
    except (ValueError, TypeError) as error:
        raise InputError(f"Covariate {table.columns[0]!r} must hold plain numbers here: {error}.") from error
