"""What fitting any model returns."""

import copy
import dataclasses
import functools
import inspect
import time
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from jaxbeta import streams
from jaxbeta.arithmetic import arithmetic
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.checked import Checked
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import ConvergenceWarning, InputError, count, note
from jaxbeta.inference.diagnostics.misfit import autocorrelation, odd_period
from jaxbeta.inference.model import Groups, Model
from jaxbeta.inference.placement import placed
from jaxbeta.inference.sampled import SampledModel
from jaxbeta.inference.settings import Settings
from jaxbeta.keywords import own_options
from jaxbeta.results import display, frames, storage
from jaxbeta.results.cautions import constant_series
from jaxbeta.results.forecasts import Forecast
from jaxbeta.results.inputs import with_later
from jaxbeta.results.probabilities import Event
from jaxbeta.results.saving import groups_to_save


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Observations, forecasts and the fitted mean are on the user's scale; the rest is on the model's.

    Attributes:
        model: The model, with every default filled in.
        data: The data as they were read.
        settings: How the fit was run.
        groups: All that inference found, as xarray Datasets by the names of the groups in `fit.nc`.
    """

    model: Model
    data: Rates
    settings: Settings
    groups: Groups

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw; for a filter, the moments of the states given all the data."""
        return self.groups["posterior"]

    @property
    def faults(self) -> tuple[str, ...]:
        """Each reason not to trust the fit, with its remedy."""
        found = self._ask("faults")
        if found and (cause := constant_series(self.model, self.data)):
            return (*cause, *([] if isinstance(self.model, SampledModel) else found))
        return tuple(found)

    @property
    def converged(self) -> bool:
        """Whether the fit has no faults."""
        return not self.faults

    @property
    def misfits(self) -> tuple[str, ...]:
        """Each plain sign that the model does not suit the data, in a sentence with its remedy."""
        return (*odd_period(self.model, self.data), *self._autocorrelation)

    @functools.cached_property
    def _autocorrelation(self) -> list[str]:
        """Nothing if the period is odd, which is then the thing to mend."""
        with self._arithmetic():
            return [] if odd_period(self.model, self.data) else autocorrelation(self.model, self.groups, self.data)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader guessed and what the run chose, a line each."""
        return (*self.data.notes, *self.posterior.attrs.get("notes", "").splitlines())

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row a parameter. One that moves is shown at the first, middle and last time."""
        frames.check_interval(level)
        return self._ask("summary", level)

    def fitted(self, *, level: float = 0.95) -> pd.DataFrame:
        """The band of the mean, given all the data: time, series, mean, median, lower and upper."""
        frames.check_interval(level)
        return frames.banded(self.data, self._ask("fitted", self.data, level))

    def seasonally_adjusted(self, *, level: float = 0.95) -> pd.DataFrame:
        """The data less their season, in the columns of `fitted`. The band is the doubt about that season.

        The season is taken out on the link's scale, so a value on a bound stays there. A gap stays a gap.
        """
        frames.check_interval(level)
        return frames.banded(self.data, self._ask("seasonally_adjusted", self.data, level))

    def components(self, *, level: float = 0.95, filtered: bool = False) -> pd.DataFrame:
        """The band of each quantity that moves: component, time, series, mean, median, lower and upper.

        They are given all the data, or for a filter with `filtered`, given the data up to each time.
        """
        frames.check_interval(level)
        if filtered:
            self._require_filter("has no filtered components")
        return frames.stacked(self._ask("components", self.data, level, **({"filtered": True} if filtered else {})))

    @own_options
    def predictive(
        self, horizon: int, *, seed: int | None = None, covariates: Any = None, trials: Any = None
    ) -> Predictive:
        """The distribution of the next `horizon` observations, on the model's scale; see `forecast`."""
        return self._forecast(horizon, seed, covariates, trials).predictive

    @own_options
    def forecast(
        self,
        horizon: int,
        *,
        level: float = 0.95,
        seed: int | None = None,
        covariates: Any = None,
        interval: str = "equal_tailed",
        mode: bool = False,
        trials: Any = None,
        total: Any = None,
        quantiles: Any = None,
    ) -> pd.DataFrame:
        """The next `horizon` observations: time, series, mean, median, lower and upper.

        Args:
            horizon: The number of periods.
            level: The probability of the predictive interval.
            seed: The seed of the simulated paths; by default the fit's.
            covariates: Their future values, as a DataFrame or the path of a CSV file.
            interval: "equal_tailed", or "hpd" for the shortest.
            mode: Whether to add a column with the mode.
            trials: For counts, the future trials: a number, an array, a table or a file. Without them the forecast
                is of the underlying rate.
            total: Weights, to forecast the weighted mean of the series in their place: a list, a mapping by name, a
                CSV file of names and weights, or "equal". They need not sum to one.
            quantiles: Probabilities, each of which adds a column such as q0.025.
        """
        frames.check_interval(level, interval)
        probabilities = frames.probabilities_of(quantiles)
        with self._arithmetic():
            return self._forecast(horizon, seed, covariates, trials, total).table(level, interval, mode, probabilities)

    @own_options
    def probability(
        self,
        horizon: int,
        *,
        above: Any = None,
        below: Any = None,
        seed: int | None = None,
        covariates: Any = None,
        trials: Any = None,
        total: Any = None,
    ) -> pd.DataFrame:
        """How likely each coming value is to be strictly `above` or `below` a threshold: time, series, probability.

        A threshold is on the data's scale: one number, or one for each series, in order or by name. With both, the
        value must lie between them. The other options are those of `forecast`.
        """
        event = Event.of(self.data, above, below, of_total=total is not None)
        with self._arithmetic():
            return event.table(self._forecast(horizon, seed, covariates, trials, total))

    def in_sample(self) -> Predictive:
        """The distribution of the fitted observations, on the model's scale; for a filter, one step ahead."""
        return self._in_sample

    @functools.cached_property
    def _in_sample(self) -> Predictive:
        with self._arithmetic():
            found = self.model.in_sample(self._key(None, streams.IN_SAMPLE), self.groups, self.data)
        return Checked(found, self.data, len(self.data.index))

    def one_step(self, *, level: float = 0.95, interval: str = "equal_tailed", mode: bool = False) -> pd.DataFrame:
        """A filter's prediction of each observation: time, series, observed, mean, lower, upper and log_density."""
        self._require_filter("makes no one-step predictions. Run a backtest")
        frames.check_interval(level, interval)
        predictive = self.in_sample()
        with self._arithmetic():
            columns = {"observed": self.data.values, "mean": predictive.mean()}
            columns |= frames.limits(predictive, level, interval, mode)
            density = {"log_density": predictive.log_density(self.data.values)}
        return frames.tidy(self.data.index, self.data.names, frames.scaled(self.data, columns) | density)

    def residuals(self) -> pd.DataFrame:
        """Quantile residuals, about standard normal under a good model: time, series and residual.

        That of a count, or of a value on a bound, is randomised by the fit's seed (Dunn and Smyth 1996).
        """
        return frames.tidy(self.data.index, self.data.names, {"residual": ndtri(self._probabilities)})

    @functools.cached_property
    def _probabilities(self) -> np.ndarray:
        with self._arithmetic():
            rng = streams.generator(self._key(None, streams.IN_SAMPLE)).spawn(1)[0]
            return self.in_sample().pit(self.data.values, rng)

    def scores(self, *, learning: int | None = None) -> pd.DataFrame:
        """A row a series: the in-sample MSE and MAD on the model's scale, after the first `learning` times."""
        if learning is not None:
            count("learning", learning, 0, len(self.data.index) - 1)
        return self._ask("scores", self.data, learning)

    @property
    def log_likelihood(self) -> xr.DataArray:
        """Each observation's log density under each draw, by chain, draw, time and series; NaN where not scored."""
        with self._arithmetic():
            return self._sampled("a pointwise log-likelihood").log_likelihood(self.groups, self.data)

    def dic(self) -> pd.Series:
        """The deviance information criterion: dic, effective_parameters and mean_deviance."""
        self._sampled("a DIC")
        return self._ask("dic", self.data)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that only this kind of model has, by name."""
        return self._ask("tables", self.data)

    def order_probabilities(self) -> pd.DataFrame:
        """For an autoregression, the probability of each order, with a column a series."""
        return self._ask("order_probabilities")

    def given_order(self, order: int | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """For an autoregression, the estimates at one order; by default each series' most probable."""
        frames.check_interval(level)
        return self._ask("given_order", None if order is None else count("order", order, 1), level)

    def diagnostics(self) -> pd.DataFrame:
        """For an autoregression, acceptance rates, effective sample sizes and Kolmogorov-Smirnov tests."""
        return self._ask("diagnostics")

    @own_options
    def update(self, new_data: Any, *, trials: Any = None) -> Self:
        """The fit of the same model, with the same priors, to these data and later ones.

        Args:
            new_data: A file, a table or rows of numbers, on the scale of the first data.
            trials: For counts, those of the new data: a number, an array, a column's name, a table or a file.
        """
        appended = with_later(self.data, new_data, self.model, trials)
        began = time.perf_counter()
        with self._arithmetic():
            model = self.model.continued(appended)
        with placed([(model, appended)], self.settings):
            groups = model.update(self.groups, self.data, appended, self.settings)
        groups["posterior"].attrs.setdefault("sampling_seconds", time.perf_counter() - began)
        return warned(dataclasses.replace(self, model=model, data=appended, groups=groups))

    def resume(self, draws: int) -> Self:
        """The fit with `draws` more in each chain. They are those that a longer run would have made."""
        model = self._sampled("more draws")
        with placed([(model, self.data)], self.settings):
            groups = model.resume(self.groups, self.data, self.settings, count("draws", draws, 1))
        posterior = groups["posterior"]
        settings = dataclasses.replace(self.settings, draws=posterior.sizes["draw"], thin=posterior.attrs["thin"])
        return warned(dataclasses.replace(self, settings=settings, groups=groups))

    def plot(self, kind: str = "forecast", **options: Any) -> Any:
        """A Matplotlib figure; by default the data, the fitted band and a forecast."""
        from jaxbeta import plots  # Matplotlib is slow to import.

        return plots.plot(self, kind, **options)

    def save(self, path: str | Path, *, posterior_predictive: bool = False) -> None:
        """Write the fit as netCDF, for `jaxbeta.load` and for ArviZ, whose checks need `posterior_predictive`."""
        storage.write(path, self.model, self.data, self.settings, groups_to_save(self, posterior_predictive))

    @property
    def headline(self) -> str:
        """What was fitted to what, in one line."""
        (length, series), (first, last) = self.data.values.shape, self.data.index[[0, -1]].astype(str)
        return f"{type(self.model).__name__} fit of {series:,} series, {length:,} times from {first} to {last}"

    @property
    def verdict(self) -> str:
        """Whether it converged, and any `misfits`, in one line."""
        return ". ".join([self._convergence, *self.misfits])

    @property
    def _convergence(self) -> str:
        sizes, word = self.posterior.sizes, "Converged" if self.converged else "NOT CONVERGED"
        return f"{word}: {sizes['chain']:,} × {sizes['draw']:,} draws" if "draw" in sizes else word

    def __repr__(self) -> str:
        return display.as_text([self.headline, self.verdict, *self.faults, *self.notes], self.summary())

    def _repr_html_(self) -> str:
        return display.as_html([self.headline, self.verdict, *self.faults, *self.notes], self.summary())

    def _ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        """What a method of the model makes of the groups. It is computed once, and each caller gets a copy."""
        if not hasattr(self.model, method):
            raise InputError(f"A {type(self.model).__name__} fit has no {method}.")
        answers, question = vars(self).setdefault("_answers", {}), (method, *arguments, *options.items())
        if question not in answers:
            with self._arithmetic():
                answers[question] = getattr(self.model, method)(self.groups, *arguments, **options)
        return copy.deepcopy(answers[question])

    def _arithmetic(self) -> Any:
        return arithmetic(self.settings.dtype)

    def _key(self, seed: int | None, purpose: int) -> Any:
        seed = self.settings.seed if seed is None else count("seed", seed, 0)
        return streams.stream(seed, purpose, *(self.settings.streams or (0,)))

    def _forecast(self, horizon: int, seed: int | None, covariates: Any, trials: Any, total: Any = None) -> Forecast:
        with self._arithmetic():
            key = self._key(seed, streams.FORECAST)
            return Forecast.of(key, self.model, self.groups, self.data, horizon, covariates, trials, total)

    def _require_filter(self, otherwise: str) -> None:
        if not self.model.sequential:
            raise InputError(f"{type(self.model).__name__} is not a filter, and {otherwise}.")

    def _sampled(self, wanted: str) -> SampledModel:
        if not isinstance(self.model, SampledModel) or "draw" not in self.posterior.dims:
            raise InputError(
                f"This {type(self.model).__name__} fit has no draws, so it cannot give {wanted}. See scores()."
            )
        return self.model


def warned(fit: Any) -> Any:
    """`fit`, after warning the caller of a verb if it has not converged, and noting any autocorrelation."""
    if fit.faults:
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith("jaxbeta."):
            level, frame = level + 1, frame.f_back
        warnings.warn(" ".join(fit.faults), ConvergenceWarning, stacklevel=level)
    for text in fit._autocorrelation:
        note(text)
    return fit
