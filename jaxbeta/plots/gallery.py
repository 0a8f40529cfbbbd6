"""The figures of a fit, by kind."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr

from jaxbeta.components.periodogram import periodogram
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import horizon_for
from jaxbeta.errors import InputError, between, count, listed, require_known
from jaxbeta.inference.diagnostics.summary import BAND, band, summarised
from jaxbeta.plots import bands, bars, checks, shares

KINDS = (
    "forecast",
    "components",
    "dispersion",
    "residuals",
    "calibration",
    "traces",
    "order",
    "periodogram",
    "seasonally_adjusted",
    "stacked",
)
MOST_PANELS = 60
_MOST_TRACES = 12
_HISTORY_IN_HORIZONS = 20

Series = str | Sequence[str] | None


def plot(fit: Any, kind: str = "forecast", *, level: float = 0.95, **options: Any) -> Figure:
    """One of the `KINDS` of figure for a `Fit`. The options are those of `Gallery`'s method of that name."""
    require_known("kind of plot", [kind], KINDS)
    between("level", level, 0, 1)
    draw = getattr(Gallery(fit, level), kind)
    require_known(f"option of the {kind} plot", options, ["level", *inspect.signature(draw).parameters])
    return draw(**options)


def prior(predictive: Any, series: Series, level: float, paths: int) -> Figure:
    """The figure of a `PriorPredictive`."""
    data, levels = predictive.data, _levels(between("level", level, 0, 1))
    names, rest = _chosen(data, series, MOST_PANELS)
    shown = predictive.draws.dropna("draw", how="all")[: count("paths", paths, 0)]
    tables = {level: predictive.summary(level=level) for level in levels}
    return bands.prior(f"What the prior implies{_unit(data)}{rest}", data.to_frame()[names], shown, tables)


def _chosen(data: Rates, series: Series, most: int) -> tuple[list[str], str]:
    """The series to draw, and words for the heading if that is not all of those asked for."""
    names = list(data.names if series is None else listed("series", series))
    require_known("series", names or [""], data.names)
    return names[:most], f": the first {most} of {len(names):,} series" * (len(names) > most)


def _levels(level: float) -> list[float]:
    return [level, 0.5] if level > 0.6 else [level]


def _unit(data: Rates) -> str:
    return " (%)" if data.bounds == (0, 100) else ""


class Gallery:
    """Draws a fit. A figure that the model lacks is an `InputError`."""

    def __init__(self, fit: Any, level: float = 0.95, most_panels: int = MOST_PANELS) -> None:
        self.fit, self.data, self.level, self.most_panels = fit, fit.data, level, most_panels

    def forecast(
        self,
        *,
        series: Series = None,
        horizon: int | None = None,
        history: int | None = None,
        covariates: Any = None,
        forecast: pd.DataFrame | None = None,
        trials: Any = None,
    ) -> Figure:
        """The last `history` observations, their fitted mean, and `horizon` more or a ready table, `forecast`."""
        names, rest = self._chosen(series)
        forecasts = self._forecasts(horizon, covariates, trials) if forecast is None else {self.level: forecast}
        if forecast is not None and not (set(BAND) <= set(forecast) and set(names) <= set(forecast["series"])):
            raise InputError("forecast must be a table from fit.forecast with each series to draw, and not a total.")
        ahead = len(forecasts[self.level]) // forecasts[self.level]["series"].nunique() if forecasts else 0
        if history is None:
            history = max(_HISTORY_IN_HORIZONS * ahead, 120) if ahead else len(self.data.index)
        data = self.data.to_frame()[names].tail(count("history", history, 1))
        subject = " of the underlying rate" * any("underlying" in table.attrs for table in forecasts.values())
        heading = f"{'Forecast' if ahead else 'Data and fit'}{subject}{_unit(self.data)}{rest}"
        return bands.fan(heading, data, self.fit.fitted(level=self.level), forecasts)

    def stacked(
        self, *, horizon: int | None = None, covariates: Any = None, forecast: pd.DataFrame | None = None
    ) -> Figure:
        """The mean shares, piled to their whole, and then `horizon` more or a ready table, `forecast`."""
        if not self.fit.model.sums_to_one:
            raise self._lacks("shares that sum to one")
        forecast = self._forecasts(horizon, covariates, None).get(self.level) if forecast is None else forecast
        heading = f"Mean shares{_unit(self.data)}"
        return shares.stacked(heading, self.data.names, self.fit.fitted(level=self.level), forecast)

    def seasonally_adjusted(self, *, series: Series = None) -> Figure:
        """The data, with and without their season."""
        (names, rest), table = self._chosen(series), self.fit.seasonally_adjusted(level=self.level)
        return bands.adjusted(f"Seasonally adjusted{_unit(self.data)}{rest}", self.data.to_frame()[names], table)

    def components(self, *, series: Series = None) -> Figure:
        """The level, slope, season and other states that move, and the dates of any outliers and breaks."""
        table, names = self.fit.components(level=self.level), ["", *self._chosen(series, every=True)[0]]
        outliers = self.fit.tables().get("outliers") if "outliers" in self.fit.model.table_names else None
        if outliers is not None:  # They are all that there is to see in the shocks.
            table = table[~table["component"].str.endswith("_shock")]
            outliers = outliers[outliers["series"].isin(names)]
        outcomes = table["component"].isin(["mu", "predictor", "precision", "variance"])
        table = table if outcomes.all() else table[~outcomes]  # In a regression, nothing else moves.
        table = table[table["series"].isin(names)]
        if table.empty:
            raise self._lacks("states that move")
        titles = {name: self._title(name) for name in table["component"].unique()[: self.most_panels]}
        return bands.components("Components", table, titles, self.data.index, outliers)

    def dispersion(self, *, series: Series = None) -> Figure:
        """Each series' 1 / (1 + precision), over time if it moves. For data that are not rates, the precision."""
        names, rest = self._chosen(series)
        table, heading = self._precision(), "Precision"
        table = pd.concat([table[table["series"].isin([name, ""])].assign(series=name) for name in names])
        if self.data.support == "unit":
            ends = {name: 1 / (1 + table[source]) for name, source in [("lower", "upper"), ("upper", "lower")]}
            table, heading = table.assign(median=1 / (1 + table["median"]), **ends), "Dispersion, 1 / (1 + precision)"
        if (table.groupby("series")["median"].nunique() > 1).any():
            return bands.over_time(heading + rest, table, self.data.index)
        return bands.by_series(heading + rest, table.groupby("series", sort=False, as_index=False).first())

    def residuals(self, *, series: Series = None) -> Figure:
        """Quantile residuals over time."""
        names, rest = self._chosen(series)
        return checks.residuals(f"Quantile residuals{rest}", self._residuals()[names])

    def calibration(self, *, series: Series = None) -> Figure:
        """Whether the data fall where the fit says: one step ahead for a filter, and otherwise in sample."""
        heading = "Calibration, one step ahead" if self.fit.model.sequential else "Calibration, in sample"
        return checks.calibration(heading, ndtr(self._residuals()[self._chosen(series, every=True)[0]]))

    def traces(self, *, parameters: str | Sequence[str] | None = None) -> Figure:
        """The chains of these variables or rows of the summary; by default, of each variable's worst by R-hat."""
        if "draw" not in self.fit.posterior.dims:
            raise self._lacks("draws")
        labels, draws = summarised(self.fit.model.shown(self.fit.posterior))
        variables = np.array([label.partition("[")[0] for label in labels])
        if parameters is None:
            moving = np.flatnonzero(np.ptp(draws, axis=(1, 2)) != 0)
            rows = moving if len(moving) else np.arange(len(labels))
            r_hat = self.fit.summary(level=self.level)["r_hat"].reindex(labels).to_numpy()
            rows = rows[np.argsort(-np.nan_to_num(r_hat[rows]), kind="stable")]
            rank = pd.Series(rows).groupby(variables[rows]).cumcount().to_numpy()
            rows = np.sort(rows[np.argsort(rank, kind="stable")[:_MOST_TRACES]])
        else:
            wanted = listed("parameters", parameters)
            require_known("parameter", wanted or [""], dict.fromkeys([*variables, *labels]))
            rows = np.flatnonzero(np.isin(variables, wanted) | np.isin(labels, wanted))[: self.most_panels]
        heading = f"Traces of {len(rows)} of {len(labels):,} parameters, a colour a chain"
        return checks.traces(heading, {labels[row]: draws[row] for row in rows})

    def order(self, *, series: Series = None) -> Figure:
        """The probability of each order of an autoregression."""
        names, rest = self._chosen(series)
        return bars.orders(f"Probability of each order{rest}", self.fit.order_probabilities()[names])

    def periodogram(self, *, series: Series = None) -> Figure:
        """The periodogram of the data."""
        names, rest = self._chosen(series)
        table = periodogram(self.data)
        return bars.periodogram(f"Periodogram, by period in steps{rest}", table[table["series"].isin(names)])

    def _title(self, component: str) -> str:
        """Its name, and any learnt damping, which tells a passing disturbance from a level."""
        title, draws = component.replace("_", " "), self.fit.posterior.get(f"{component}_damping")
        if draws is None:
            return title
        medians = draws.median(["chain", "draw"])
        ends = dict.fromkeys(f"{float(end):.2f}" for end in (medians.min(), medians.max()))
        return f"{title}, damping {'–'.join(ends)}"

    def _chosen(self, series: Series, *, every: bool = False) -> tuple[list[str], str]:
        return _chosen(self.data, series, len(self.data.names) if every else self.most_panels)

    def _forecasts(self, horizon: int | None, covariates: Any, trials: Any) -> dict[float, pd.DataFrame]:
        needs_future = set(self.fit.model.covariates) - set(self.data.names) and covariates is None
        horizon = 0 if horizon is None and needs_future else horizon_for(self.data, horizon, least=0)
        if not horizon:
            return {}
        with self.fit._arithmetic():  # One simulation serves both levels.
            forecast = self.fit._forecast(horizon, None, covariates, trials)
            return {level: forecast.table(level) for level in _levels(self.level)}

    def _precision(self) -> pd.DataFrame:
        table = self.fit.components(level=self.level)
        moving = table[table["component"] == "precision"]
        if not moving.empty:
            return moving
        draws = self.fit.posterior.get("precision")
        if draws is not None and set(draws.dims) == {"chain", "draw"}:  # Shares have one between them.
            draws = draws.expand_dims(series=len(self.data.names))
        if draws is not None and set(draws.dims) == {"chain", "draw", "series"}:
            limits = band(draws.transpose(..., "series").to_numpy().reshape(-1, len(self.data.names)), self.level)
            return pd.DataFrame(dict(zip(BAND, limits, strict=True))).assign(series=self.data.names)
        # A filter's precision lies on a grid, and its summary has the mean in place of a median.
        rows = self.fit.summary(level=self.level).reindex([f"precision[{name}]" for name in self.data.names])
        if rows["mean"].isna().all():
            raise self._lacks("estimate of the precision")
        return rows.assign(median=rows["mean"], series=self.data.names)

    def _lacks(self, what: str) -> InputError:
        return InputError(f"This {type(self.fit.model).__name__} fit has no {what} to plot.")

    def _residuals(self) -> pd.DataFrame:
        values = self.fit.residuals()["residual"].to_numpy().reshape(self.data.values.shape)
        return pd.DataFrame(values, self.data.index, list(self.data.names))
