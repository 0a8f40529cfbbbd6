"""Forecasts from rolling origins, each from a fit that saw nothing after its origin."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxbeta import streams, verbs
from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.observations import at_bounds
from jaxbeta.components.terms import Factor
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive, horizon_for
from jaxbeta.errors import ConvergenceWarning, InputError, between, note
from jaxbeta.evaluation import baselines
from jaxbeta.evaluation.origins import choose
from jaxbeta.evaluation.result import Backtest
from jaxbeta.evaluation.scores import score
from jaxbeta.inference.model import Model
from jaxbeta.inference.settings import Settings
from jaxbeta.keywords import require_own
from jaxbeta.results import frames
from jaxbeta.results.fit import Fit
from jaxbeta.results.inputs import rates_for

_BATCH_CELLS = 2**14  # Times × series × origins in one batch; its draws are freed before the next.


def backtest(
    model: Model,
    data: Any,
    *,
    horizon: int | None = None,
    origins: int | Sequence[Any] | None = None,
    step: int | None = None,
    level: float = 0.95,
    **settings: Any,
) -> Backtest:
    """Refit `model` at each origin, and score its forecasts beside the baselines'. Warns if a fit has not converged.

    Args:
        model: Any model. What it leaves unset follows from the data up to each origin. Do not pass a `Fit`'s model,
            whose defaults have seen all the data.
        data: `Rates`, or anything that `jaxbeta.read` takes. Covariates and trials count as known in advance.
        horizon: The most steps ahead; by default one season.
        origins: How many, or a list of the last time that each sees. By default up to 12.
        step: The periods between origins. By default they spread over the later half of the data.
        level: The probability of the intervals.
        settings: The keywords of `jaxbeta.fit`, but for `checkpoint`.
    """
    require_own("jaxbeta.backtest", settings, Settings.keywords(), "setting")
    rates = rates_for(model, data)
    horizon, level = horizon_for(rates, horizon), between("level", level, 0, 1)
    checked = Settings.of(settings)
    if checked.checkpoint is not None:
        raise InputError("A backtest keeps no checkpoint. Leave it out, and split a long one into lists of origins.")
    chosen = choose(rates, horizon, origins, step)
    if not model.counts(rates):
        rates = dataclasses.replace(rates, trials=None)
    # The kinds of value that occur are part of the question: a model that rules out a later zero would score −∞.
    used = rates.head(chosen[-1] + horizon)
    model, bounds = _with_categories(model, used).prepared_for(used), at_bounds(used).any(axis=(1, 2))
    if (bounds & ~at_bounds(rates.head(chosen[0])).any(axis=(1, 2))).any() and rates.trials is None:
        note(f"A bound is first reached after {_name(rates, chosen[0])}. Every origin allows for mass there.")

    tables, faults, failed = [], [], 0
    for origin, fit in _fits(model, rates, chosen, settings):
        with arithmetic(checked.dtype):
            past = rates.head(origin)
            key = streams.stream(checked.seed, streams.FORECAST, origin)
            predictive = fit.model.predict(key, fit.groups, past, _extended(rates, origin, horizon))
            tables.append(scored(type(model).__name__, predictive, rates, origin, horizon, level, checked.seed))
        faults += [f"At {_name(rates, origin)}: {fault}" for fault in fit.faults]
        failed += not fit.converged
    for name in baselines.NAMES:
        for origin in chosen:
            trials = None if rates.trials is None else rates.trials[origin : origin + horizon]
            if baseline := baselines.forecast(name, rates.head(origin), horizon, trials, bounds):
                tables.append(scored(name, baseline, rates, origin, horizon, level, checked.seed).dropna(subset="mean"))

    if faults:
        text = f"The fit did not converge at {failed} of {len(chosen)} origins. {faults[0]}"
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return Backtest(rates, pd.concat(tables, ignore_index=True), level, tuple(faults))


def _with_categories(model: Model, rates: Rates) -> Model:
    """`model` with the categories of all these times, since covariates are known in advance."""

    def with_levels(part: Any) -> Any:
        return dataclasses.replace(part, levels=part.resolve(rates).levels) if isinstance(part, Factor) else part

    return jax.tree.map(with_levels, model, is_leaf=lambda part: isinstance(part, Factor))


def _name(rates: Rates, origin: int) -> str:
    return f"the origin {rates.index.astype(str)[origin - 1]}"


def _extended(rates: Rates, origin: int, horizon: int) -> Rates:
    return dataclasses.replace(rates.head(origin).extend(horizon), trials=rates.head(origin + horizon).trials)


def _fits(model: Model, rates: Rates, origins: list[int], settings: dict[str, Any]) -> Iterator[tuple[int, Fit]]:
    """Each origin's fit. Missing times pad every past to one shape and one compilation; filters pad their own."""
    longest, jobs = rates.head(origins[-1]), []
    for origin in origins:
        past = rates.head(origin)
        try:
            with arithmetic(Settings.of(settings).dtype):
                jobs.append((model.resolve(past), past if model.sequential else longest.hide_from(origin)))
        except InputError as error:
            raise InputError(f"At {_name(rates, origin)}: {error}") from error
    size = max(1, _BATCH_CELLS // longest.values.size)
    for first in range(0, len(jobs), size):
        batch = origins[first : first + size]
        fits = verbs.fit_many(jobs[first : first + size], streams=batch, **settings)
        while fits:
            yield batch.pop(0), fits.pop(0)


def scored(
    name: str, predictive: Predictive, rates: Rates, origin: int, horizon: int, level: float, seed: int = 0
) -> pd.DataFrame:
    """The rows of `Backtest.forecasts` for one forecast."""
    ahead = slice(origin, origin + horizon)
    columns = score(predictive, rates.values[ahead], level, [seed, origin])
    columns |= {key: rates.to_user_scale(columns[key]) for key in ("observed", "mean", "lower", "upper")}
    table = frames.tidy(rates.index[ahead], rates.names, columns)
    table.insert(0, "horizon", np.repeat(np.arange(1, horizon + 1), len(rates.names)))
    table.insert(0, "origin", rates.index[origin - 1])
    table.insert(0, "model", name)
    return table.dropna(subset="observed")
