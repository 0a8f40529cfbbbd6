"""A fit's forecast, from its distribution to its table."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxbeta.arithmetic import arithmetic
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.checked import Checked
from jaxbeta.distributions.predictive import horizon_for
from jaxbeta.errors import InputError, note
from jaxbeta.inference.model import Groups, Model
from jaxbeta.results import frames
from jaxbeta.results.cautions import far_covariates
from jaxbeta.results.copula import Errors, Joint
from jaxbeta.results.totals import total_of, weights_for


def extended_for(model: Model, rates: Rates, horizon: int, covariates: Any, trials: Any) -> Rates:
    """The data with `horizon` more times, and what is known of those."""
    if trials is not None and not model.counts(rates):
        raise InputError(
            f"This {type(model).__name__} does not take the data as counts, so future trials would change nothing. "
            "Leave them out, or fit data that were read with trials= by a model with BetaBinomial()."
        )
    return rates.extend(horizon, covariates, trials)


def _underlying(model: Model, rates: Rates, extended: Rates) -> str:
    """What to tell the user of a forecast of counts that lacks some of their trials."""
    if extended.trials is None or not model.counts(rates):
        return ""
    unknown, observation = ~(extended.trials[len(rates.index) :] > 0), getattr(model, "observation", None)
    if not unknown.any():
        return ""
    if not model.forecasts_underlying:
        raise InputError(
            f"{type(observation or model).__name__} was fitted with trials. Give trials= for every future value."
        )
    where = "" if unknown.all() else f" for the {unknown.sum()} of {unknown.size} values that have no trials"
    return (
        f"The forecast is of the underlying rate{where}, without the sampling noise of a count. To include that, give "
        "the future trials: forecast(trials=), jaxbeta forecast --trials, or trials under [forecast]."
    )


def joint(key: PRNGKeyArray, model: Model, groups: Groups, rates: Rates, extended: Rates) -> Checked:
    """The model's forecast. If it takes the series one by one, its draws get the correlation of their errors."""
    predictive, horizon = model.predict(key, groups, rates, extended), len(extended.index) - len(rates.index)
    errors = functools.partial(_errors, jax.dtypes.canonicalize_dtype(float).name, model, groups, rates)
    return Joint(predictive, rates, horizon, errors, key)


def _errors(dtype: str, model: Model, groups: Groups, rates: Rates) -> Errors | None:
    with arithmetic(dtype), np.errstate(all="ignore"):
        return None if len(rates.names) == 1 or model.joins_series(rates) else model.one_step_errors(groups, rates)


class Forecast(NamedTuple):
    """The distribution of the coming times, and what the user was told of it."""

    predictive: Checked
    times: pd.Index
    far: list[str]
    underlying: str

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        model: Model,
        groups: Groups,
        rates: Rates,
        horizon: int,
        covariates: Any,
        trials: Any,
        total: Any = None,
    ) -> Self:
        """The forecast from a fit's parts: of each series, or of their mean with the weights `total`."""
        horizon, weights = horizon_for(rates, horizon), None if total is None else weights_for(rates, total)
        extended = extended_for(model, rates, horizon, covariates, trials)
        far, underlying = far_covariates(model, rates, extended), _underlying(model, rates, extended)
        for text in filter(None, [*far, underlying]):
            note(text)
        predictive = joint(key, model, groups, rates, extended)
        predictive = predictive if weights is None else total_of(predictive, weights)
        return cls(predictive, extended.index[-horizon:], far, underlying)

    def table(
        self, level: float, interval: str = "equal_tailed", mode: bool = False, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """The rows of `Fit.forecast`."""
        rates = self.predictive.data
        with np.errstate(all="ignore"):  # What overflows is told below, with its cause.
            columns = {"mean": self.predictive.mean(), "median": self.predictive.quantile(0.5)}
            columns |= frames.limits(self.predictive, level, interval, mode)
            columns |= frames.quantiles(self.predictive, quantiles)
        return self.rows(frames.scaled(rates, columns))

    def rows(self, columns: frames.Columns) -> pd.DataFrame:
        """The table of these columns. Its `attrs` repeat what the user was told, as "underlying"."""
        rates = self.predictive.data
        for time, series in np.argwhere(~np.isfinite(list(columns.values())).all(axis=0))[:1]:
            text = f"The forecast of {rates.names[series]!r} at {self.times.astype(str)[time]} is not finite."
            if self.far:
                raise InputError(" ".join([text, *self.far]))
            note(f"{text} Look at the fit's faults, and at any future covariates.")
        table = frames.tidy(self.times, rates.names, columns)
        table.attrs |= {"underlying": self.underlying} if self.underlying else {}
        return table
