"""The data that every model takes."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import expit, logit

from jaxbeta.data.options import trials_source
from jaxbeta.errors import InputError, unknown
from jaxbeta.tables import later as later_table
from jaxbeta.tables import timeline

Support = Literal["unit", "real"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rates:
    """A panel on a regular time grid, as `jaxbeta.read` understood it.

    Attributes:
        values: Proportions (any numbers if `support` is "real"), of which 0 and 1 occur only if `boundary` is "keep".
            NaN means missing.
        index: Each period's first day, or any other labels, such as positions or depths.
        names: The name of each series.
        frequency: The pandas frequency of a dated index, such as "MS".
        bounds: What 0 and 1 are on the user's scale: (0, 100) for percent.
        covariates: Other columns, by time. Rows past the last time are future values for a forecast, as of the trials.
        boundary: What was done with values on the bounds.
        notes: Each guess that the reader made, in one line.
        exact_logits: The logits of simulated values, some of which may round to 0 or 1.
        trials: The number of trials behind each value, NaN where unknown; None for bare rates.
        rounding: The step to which each series was rounded, on the scale of `values`; 0 if it is exact or counted.
        reading: How the table was written and read, so that later ones are read alike.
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
    trials: Float[np.ndarray, "time series"] | None = None
    rounding: Float[np.ndarray, " series"] = dataclasses.field(default_factory=lambda: np.zeros(1))
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        steps = np.asarray(self.rounding, float)
        shared = np.unique(steps)  # One step serves any number of series.
        object.__setattr__(self, "rounding", np.full(len(self.names), shared if len(shared) == 1 else steps))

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
        """The logit of each value, infinite at 0 and 1."""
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
        table = _covariates(self)
        own = [f"{name}:{series}" if f"{name}:{series}" in table else name for series in self.names]
        if name in self.names:
            table, own = pd.DataFrame(self.values, columns=self.names), [name]
        elif not table.columns.isin(own).any():
            raise unknown("covariate", name, [*table, *self.names])
        try:
            columns = table.reindex(columns=[name] if set(own) == {name} else own).astype(float).to_numpy()
        except (ValueError, TypeError) as error:
            raise InputError(f"Covariate {name!r} must hold plain numbers here: {error}.") from error
        return _resized(np.pad(columns, ((lag, 0), (0, 0)), constant_values=np.nan), len(self.index))

    def extend(self, horizon: int, covariates: Any = None, trials: Any = None) -> Self:
        """The panel with `horizon` more periods, all missing, and any future covariates and trials.

        A table or a file is read as the data were. It is matched by date or step if it has those, and otherwise row
        by row. `trials` may also be a number, or an array by period, by series or by both.
        """
        if horizon < 0:
            raise InputError(f"The horizon must be 0 or more, not {horizon}.")
        if trials is not None and self.trials is None:
            raise InputError("Future trials need data with trials. Read the data with trials=, or leave them out.")
        now, extended = len(self.index), self._on(self._times(len(self.index) + horizon))
        if covariates is not None:
            future = later_table.covariates(covariates, as_first(self), self.names, extended.index[now:])
            extended = extended._with_covariates(future, now)
        column = self.reading.get("trials", "trials")
        if trials is not None and horizon:
            ahead = _future_trials(trials, self, extended.index[now:])
        elif self.trials is not None and column in {str(name).partition(":")[0] for name in _covariates(extended)}:
            ahead = np.broadcast_to(extended.covariate(column)[now:], (horizon, len(self.names)))
        else:
            return extended
        return dataclasses.replace(extended, trials=np.r_[self.trials, ahead])

    def hide_from(self, position: int) -> Self:
        """A panel of the same shape in which every series is missing from `position` on.

        Covariates and trials stay, as known in advance. A series that serves as a covariate is hidden with the rest.
        """
        return dataclasses.replace(self._on(self.index[:position])._on(self.index), trials=self.trials)

    def head(self, length: int) -> Self:
        """The first `length` periods. The covariates of the others become future values."""
        return self._on(self.index[:length])

    def append(self, later: Self) -> Self:
        """This panel followed by a later one of the same series; absent periods between them become gaps."""
        if set(later.names) != set(self.names):
            raise InputError(f"The new data have the series {list(later.names)}, but must have {list(self.names)}.")
        if later.bounds != self.bounds:
            raise InputError(f"The new data have the bounds {later.bounds}. Read them with bounds={self.bounds}.")
        if (later.trials is None) != (self.trials is None):
            lacking = "new" if later.trials is None else "earlier"
            raise InputError(f"Some data have trials, but the {lacking} ones do not. Read both with trials=.")
        index, rows = timeline.join(self.index, later.index, self.frequency, later.frequency)
        exact = self.exact_logits is not None or later.exact_logits is not None
        joined = dataclasses.replace(self, exact_logits=self.logits if exact else None)._on(index)
        order = [later.names.index(name) for name in self.names]
        pairs = (joined.values, later.values), (joined.exact_logits, later.logits), (joined.trials, later.trials)
        for old, new in pairs:
            if old is not None and new is not None:
                old[rows] = new[:, order]
        return joined if later.covariates is None else joined._with_covariates(later.covariates, rows[0])

    def _times(self, length: int) -> pd.Index:
        """The first `length` times, continued past the data: by the covariates' rows, then by the usual step."""
        return timeline.continued(max(self.index, _covariates(self).index, key=len), length, self.frequency)

    def _on(self, index: pd.Index) -> Self:
        """The panel cut or padded to `index`, which starts where it does."""
        arrays = {name: getattr(self, name) for name in ("values", "exact_logits", "trials")}
        resized: dict[str, Any] = {name: _resized(old, len(index)) for name, old in arrays.items() if old is not None}
        return dataclasses.replace(self, index=index, **resized)

    def _with_covariates(self, new: pd.DataFrame, position: int) -> Self:
        """The panel with the rows of `new` as its covariates from `position` on, wherever they have a value."""
        old, new = _covariates(self).reset_index(drop=True), new.set_axis(range(position, position + len(new)))
        for table in (old, new):  # One may have a column for all series where the other has one for each.
            own = [name for name in (*old, *new) if name not in table and name.partition(":")[0] in table]
            table[own] = table[[name.partition(":")[0] for name in own]].to_numpy()
        length = max(len(self.index), len(old), position + len(new))
        merged = new.combine_first(old).reindex(range(length))
        return dataclasses.replace(self, covariates=merged.set_axis(self._times(length)))


def as_first(rates: Rates) -> dict[str, Any]:
    """What a later table is read by: the habits of the first, its grid, and which of its covariates are numbers."""
    numeric = {str(name): pd.api.types.is_numeric_dtype(column) for name, column in _covariates(rates).items()}
    numeric |= {} if rates.trials is None else {rates.reading.get("trials", "trials"): True}
    return {**rates.reading, "frequency": rates.frequency, "origin": rates.index[0], "numeric": numeric}


def with_logits(grid: Rates, logits: Float[np.ndarray, "time series"]) -> Rates:
    """`grid` with the values of these logits, which stay exact where a value rounds to a bound."""
    return dataclasses.replace(grid, values=expit(logits), exact_logits=logits, rounding=np.zeros(1))


def masked(rates: Rates, hidden: Bool[np.ndarray, "time series"]) -> Rates:
    """`rates` with these values missing."""
    logits = None if rates.exact_logits is None else np.where(hidden, np.nan, rates.exact_logits)
    return dataclasses.replace(rates, values=np.where(hidden, np.nan, rates.values), exact_logits=logits)


def _covariates(rates: Rates) -> pd.DataFrame:
    return pd.DataFrame() if rates.covariates is None else rates.covariates


def _resized(array: Float[np.ndarray, "time series"], length: int) -> Float[np.ndarray, "length series"]:
    result = np.full((length, array.shape[1]), np.nan, np.result_type(array, np.float32))
    result[: len(array)] = array[:length]
    return result


def _future_trials(given: Any, rates: Rates, times: pd.Index) -> Float[np.ndarray, "time series"]:
    """Trials for each of `times` and each series, from any of the forms that `Rates.extend` takes."""
    given, shape = trials_source(given) if isinstance(given, str) else given, (len(times), len(rates.names))
    if isinstance(given, pd.Series) and given.index.isin(rates.names).any():
        given = given.to_dict()
    if isinstance(given, Mapping) and not any(map(np.ndim, given.values())):
        given = pd.DataFrame(given, times)
    if isinstance(given, Mapping | pd.Series | pd.DataFrame | Path):
        given = later_table.numbers(given, "trials", as_first(rates), rates.names, times)
    try:
        trials = np.asarray(given, float)
        by_period = trials.shape == shape[:1]
        spread = np.broadcast_to(trials[:, None] if by_period else trials, shape)
    except (TypeError, ValueError):
        raise InputError(f"Give the future trials as a number, a file, a table or an array of shape {shape}.") from None
    if by_period and shape[0] == shape[1] and len(set(trials)) > 1:
        raise InputError(f"The future trials may be by period or by series. Give an array of shape {shape}.")
    if spread.size and np.isnan(spread).all():
        raise InputError(f"The future trials have no value for the periods from {timeline.label(times, 0)}.")
    for row, series in np.argwhere((spread < 0) | np.isinf(spread))[:1]:
        place = f"{rates.names[series]!r} at {timeline.label(times, row)}"
        raise InputError(f"The future trials of {place} are {spread[row, series]:g}. Give a finite number, 0 or more.")
    return spread
