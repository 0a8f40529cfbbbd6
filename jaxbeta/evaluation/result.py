"""What a backtest returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data.rates import Rates
from jaxbeta.errors import count, listed, require_known
from jaxbeta.evaluation import baselines
from jaxbeta.results import display

GROUPS = ("horizon", "series", "origin")
SCORES = ("mad", "mse", "crps", "log_score", "coverage")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts from rolling origins, of a model and of the baselines. Scores are on the model's scale.

    Attributes:
        data: All the data, with their trials only if the model took them as counts.
        forecasts: A row for each forecast of an observed value: model, origin (the last time seen), horizon, time and
            series; observed, mean, lower and upper on the user's scale; crps, log_score and pit.
        level: The probability of the intervals.
        faults: Each reason not to trust the fit at some origin. Such fits are scored like the rest.
    """

    data: Rates
    forecasts: pd.DataFrame
    level: float
    faults: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the fit converged at every origin."""
        return not self.faults

    def scores(self, by: str | Sequence[str] | None = "horizon") -> pd.DataFrame:
        """Mean mad, mse, crps, log_score and coverage, and their count, for each model and each value of `by`.

        `by` is "horizon", "series" or "origin", a list of them, or None. A higher log score is better.
        """
        groups = pointwise(self).groupby(_keys(by), sort=False)
        scores = groups[list(SCORES)]
        return scores.mean().where(scores.count().eq(groups.size(), axis=0)).assign(count=groups.size())

    def pit(self, by: str | Sequence[str] | None = "horizon", *, bins: int = 10) -> pd.DataFrame:
        """The share of probability integral transforms in each of equal bins, named by their upper ends.

        Calibrated forecasts fill the bins evenly; a U shape means intervals that are too narrow.
        """
        ends = np.arange(1, count("bins", bins, 2, 1000) + 1) / bins
        place = np.minimum(np.floor(self.forecasts["pit"].to_numpy() * bins), bins - 1)
        inside = pd.DataFrame(place[:, None] == np.arange(bins), self.forecasts.index, ends.round(4))
        return inside.groupby([self.forecasts[key] for key in _keys(by)], sort=False).mean()

    def plot(self) -> Any:
        """A Matplotlib figure of the model's calibration: the PIT histogram, and coverage at every level."""
        from jaxbeta.plots.checks import calibration

        own = self.forecasts[~self.forecasts["model"].isin(baselines.NAMES)]
        return calibration("Backtest", own.pivot(index=["origin", "horizon"], columns="series", values="pit"))

    def _headlines(self) -> list[str]:
        origins = pd.Index(self.forecasts["origin"].unique()).astype(str)
        headline = (
            f"Backtest of {len(self.data.names):,} series from {len(origins)} origins, {origins[0]} to {origins[-1]}, "
            f"up to {self.forecasts['horizon'].max()} steps ahead, with {100 * self.level:g}% intervals"
        )
        return [headline, *([] if self.converged else ["NOT CONVERGED", *self.faults])]

    def __repr__(self) -> str:
        return display.as_text(self._headlines(), self.scores(None))

    def _repr_html_(self) -> str:
        return display.as_html(self._headlines(), self.scores(None))


def _keys(by: Any) -> list[str]:
    names = () if by is None else listed("by", by)
    require_known("grouping", names, GROUPS)
    return ["model", *names]


def pointwise(result: Backtest) -> pd.DataFrame:
    """The forecasts with every score that `Backtest.scores` averages."""
    table, (low, high) = result.forecasts, result.data.bounds
    error = (table["observed"] - table["mean"]) / (high - low)
    covered = table["observed"].between(table["lower"], table["upper"])
    return table.assign(mad=error.abs(), mse=error**2, coverage=covered.astype(float))
