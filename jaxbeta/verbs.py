"""What a user does with any model: fit it, simulate from it, and load a saved fit."""

import dataclasses
import inspect
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbeta.models  # noqa: F401  (registers every kind)
from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.events import unseen_events
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, count, note
from jaxbeta.inference.diagnostics.misfit import odd_period
from jaxbeta.inference.model import Model
from jaxbeta.inference.placement import placed
from jaxbeta.inference.sampling import checkpoint as checkpoints
from jaxbeta.inference.settings import CHAINS, DTYPE, Settings, alike
from jaxbeta.keywords import own_options, require_own
from jaxbeta.models.parameters import fixed
from jaxbeta.results import storage
from jaxbeta.results.cautions import constant_series
from jaxbeta.results.fit import Fit, warned
from jaxbeta.results.inputs import rates_for, require_model
from jaxbeta.results.prior import PriorPredictive
from jaxbeta.results.simulations import MOST_SIMULATED, Simulator
from jaxbeta.results.simulations import Simulation as Simulation


@own_options
def fit(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    chains: int = CHAINS,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    sampler: str | None = None,
    dtype: str = DTYPE,
    max_draws: int = 20_000,
    target_r_hat: float = 1.01,
    target_ess: float = 400.0,
    keep: Sequence[str] | None = None,
    memory: float = 2.0,
    checkpoint: str | Path | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit `model` to `data`, and warn if the result has not converged. The filters use `seed` and `dtype` alone.

    Args:
        model: Any model. What it leaves unset follows from the data.
        data: `Rates`, or anything that `jaxbeta.read` takes.
        seed: The same seed gives the same draws.
        chains: The number of chains. On an accelerator the default is up to 256 short ones.
        draws: The draws that each chain stores. By default, sampling goes on until it meets both targets.
        warmup: The sweeps in which the sampler tunes itself; by default the model's own number.
        thin: The sweeps for each stored draw.
        sampler: The name of one of the model's samplers.
        dtype: "float64" or "float32". On a TPU the default is float32.
        max_draws: The most draws that a chain makes when `draws` is not given.
        target_r_hat: The largest rank-normalised R-hat of a converged fit.
        target_ess: The smallest bulk effective sample size of a converged fit.
        keep: The variables to store beside those that forecasts need; * stands for anything. By default, all that fit.
        memory: The gigabytes that the stored draws may take.
        checkpoint: A folder in which the run is saved as it goes. After an interruption, the same call resumes.
        progress: Whether to show progress on standard error; by default, in a terminal or a notebook.
    """
    given = locals()
    settings = Settings.of({name: given[name] for name in Settings.keywords()})
    rates = rates_for(model, data)
    for text in *constant_series(model, rates), *odd_period(model, rates), *unseen_events(model, rates):
        note(text)
    return warned(_fit_all([(model, rates)], settings)[0])


def fit_many(jobs: Iterable[tuple[Model, Any]], *, streams: Sequence[int] | None = None, **settings: Any) -> list[Fit]:
    """Fit each model to its data, with the keywords of `fit`. Jobs of one structure and shape share a compilation.

    Job k draws from the random stream `streams[k]`, by default k, and stops by its own diagnostics, so its result is
    the same in any batch. Nothing warns: see each fit's `converged`. `memory` is the allowance of one job.
    """
    jobs = list(jobs)
    require_own("jaxbeta.fit_many", settings, Settings.keywords(), "setting")
    numbers = tuple(range(len(jobs)) if streams is None else streams)
    if len(numbers) != len(jobs):
        raise InputError(f"There are {len(jobs)} jobs and {len(numbers)} streams. Give one stream for each job.")
    return _fit_all(jobs, dataclasses.replace(Settings.of(settings), streams=numbers))


def _fit_all(jobs: Sequence[tuple[Model, Any]], settings: Settings) -> list[Fit]:
    fits: dict[int, Fit] = {}
    data = [rates_for(model, given) for model, given in jobs]
    with arithmetic(settings.dtype):
        models = [model.resolve(rates) for (model, _), rates in zip(jobs, data, strict=True)]
    with placed(list(zip(models, data, strict=True)), settings) as settings, checkpoints.held():
        shapes = [rates.values.shape for rates in data]
        for numbers in alike(zip(map(jax.tree.structure, models), shapes, strict=True)):
            began = time.perf_counter()
            found = models[numbers[0]].infer([(models[n], data[n]) for n in numbers], settings.for_jobs(numbers))
            for number, groups in zip(numbers, found, strict=True):
                groups["posterior"].attrs.setdefault("sampling_seconds", (time.perf_counter() - began) / len(numbers))
                fits[number] = Fit(models[number], data[number], settings.for_jobs([number]), groups)
    return [fits[number] for number in range(len(jobs))]


@own_options
def simulate(
    model: Model,
    *,
    length: int | None = None,
    series: int | Sequence[str] | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    start: str | None = None,
    frequency: str | None = "MS",
    like: Any = None,
    dtype: str = "float64",
    trials: Any = None,
) -> Simulation:
    """Simulate data from `model`.

    Args:
        model: Any model.
        length: The number of times; 100 by default.
        series: The number of series, or their names; one by default.
        seed: The same seed gives the same data.
        parameters: Values to hold fixed, by their names in the posterior. The rest come from the prior.
        start: The first date; 2000-01-01 by default.
        frequency: That of the dates, such as "MS" or "quarterly"; None numbers the times from 0.
        like: Data whose times, series, scale and covariates to use, in place of the four arguments on the grid.
            The priors that the model leaves unset follow from these data.
        dtype: "float64" or "float32".
        trials: For counts, their trials: a number, one for each series, or an array by time and series.
    """
    simulation = simulator(
        model,
        length=length,
        series=series,
        parameters=parameters,
        start=start,
        frequency=frequency,
        like=like,
        dtype=dtype,
        trials=trials,
    )(seed)
    data, values = simulation.data, simulation.data.values
    meant = np.isinf(data.logits) & (data.boundary == "keep")
    if data.support == "unit" and (rounded := (np.isin(values, (0, 1)) & ~meant).sum()):
        note(f"{rounded:,} of the {values.size:,} simulated values round to 0 or 1; only their logits are exact.")
    return simulation


def prior_predictive(
    model: Model, data: Any = None, *, draws: int = 200, seed: int = 0, **options: Any
) -> PriorPredictive:
    """Many data sets from the prior of `model`, to see what it implies before a fit.

    Args:
        model: Any model.
        data: The data to imitate, as `fit` takes them. The priors that the model leaves unset follow from them.
        draws: The number of paths.
        seed: The same seed gives the same paths.
        options: Those of `simulate`, such as `length` and `series` in place of data, or `parameters` to hold fixed.
    """
    require_own("jaxbeta.prior_predictive", options, list(inspect.signature(simulator).parameters)[1:])
    if data is not None and "like" in options:
        raise InputError("The data set the times and the series. Leave out like.")
    return PriorPredictive.of(simulator(model, **{"like": data} | options), draws, seed)


def simulator(
    model: Model,
    *,
    length: int | None = None,
    series: int | Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    start: str | None = None,
    frequency: str | None = "MS",
    like: Any = None,
    dtype: str = "float64",
    trials: Any = None,
) -> Simulator:
    """`simulate` as a function of the seed alone, for many data sets. It prepares the model once and makes no notes."""
    dtype = Settings(dtype=dtype).dtype
    require_model(model)
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must be a table of names and values, not {parameters!r}.")
    if like is None:
        template = dataclasses.replace(_grid(length, series, start, frequency), support=model.support)
    elif (length, series, start, frequency) == (None, None, None, "MS"):
        template = dataclasses.replace(rates_for(model, like), rounding=np.zeros(1))  # Draws are exact.
    else:
        raise InputError("like sets the times and the series. Leave out length, series, start and frequency.")
    if trials is not None:
        template = dataclasses.replace(template, trials=_trials(trials, template.values.shape))
        if not model.counts(template):
            raise InputError(f"This {type(model).__name__} simulates no counts. Leave out trials, or use BetaBinomial.")
    with arithmetic(dtype):
        return Simulator(model.resolve(template), template, parameters or {}, dtype)


def _grid(length: int | None, series: Any, start: str | None, frequency: str | None) -> Rates:
    length = count("length", 100 if length is None else length, 1, MOST_SIMULATED)
    if not isinstance(series, str | list | tuple):
        series = count("series", 1 if series is None else series, 1, MOST_SIMULATED // length)
    return Rates.empty(length, series, start=start or "2000-01-01", frequency=frequency)


def _trials(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    trials = fixed("trials", given, shape, "0 or more")
    for fraction in trials[trials % 1 != 0][:1]:
        raise InputError(f"The trials of a simulation must be whole numbers, not {fraction:g}.")
    return np.where(trials > 0, trials, np.nan)


def load(path: str | Path, *, memory: float | None = None) -> Fit:
    """The fit that `Fit.save` or `jaxbeta fit` wrote.

    Args:
        path: Its file. One that refers to other files is refused.
        memory: The gigabytes that its arrays may take. By default the limit follows from the size of the file.
    """
    return Fit(*storage.read(path, memory))
