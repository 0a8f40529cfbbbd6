"""The model: its terms, its problems for the sampler, and its forecasts."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import expit

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.base import Component
from jaxbeta.components.observations import (
    Beta,
    Observation,
    decode,
    encode,
    for_series,
    links,
    resolve_observation,
    true_unknowns,
    unknown_names,
)
from jaxbeta.components.panel import Noise
from jaxbeta.components.periodogram import periodogram
from jaxbeta.components.states import Regression
from jaxbeta.components.terms import Factor, Lags
from jaxbeta.data.rates import Rates, masked
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, note, require_known
from jaxbeta.inference.diagnostics.convergence import divergences
from jaxbeta.inference.diagnostics.summary import BAND, band
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.inference.sampling.outcome import grid as grid_of
from jaxbeta.models import lagged
from jaxbeta.models.parameters import by_series
from jaxbeta.models.regression import design, season, simulation
from jaxbeta.models.regression.design import SIDES, Column
from jaxbeta.models.regression.problem import maximum_likelihood, noise_prior, problem
from jaxbeta.results.inputs import rates_for
from jaxbeta.streams import next_stream
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.posterior import Problem
from jaxbeta_kernels.regression.sampler import NoUTurn


class BetaRegression(SampledModel):
    """yₜ ~ Beta(μₜζₜ, (1 − μₜ)ζₜ), where logit μₜ and log ζₜ are each an intercept plus a sum of terms.

    The terms are `Fourier`, `Peaks`, `Lags`, `Regression` and `Factor`. Their `initial_mean` and `initial_sd` give the
    normal priors of their coefficients, and a `Static` gives that of the intercept.
    `Noise` adds a normal random effect.

    Attributes:
        mean: The terms of logit μ.
        precision: The terms of log ζ.
        observation: `OrderedBeta`, `RoundedBeta`, `BetaBinomial`, `Beta` or your own. By default the data choose.
    """

    mean: Component | None = None
    precision: Component | None = None
    observation: Observation | None = eqx.field(default=None, kw_only=True)

    warmup: ClassVar[int] = 300
    hidden: ClassVar[tuple[str, ...]] = ("mean_noise", "precision_noise")
    table_names: ClassVar[tuple[str, ...]] = ("dic", "periodogram", "maximum_likelihood")
    season_remedy: ClassVar[str] = "give the mean {season}, or Lags([1, {lag}]) if it has that already"
    memory_remedy: ClassVar[str] = "give the mean Lags that include lag {lag}"

    def __check_init__(self) -> None:
        for side in SIDES:
            if getattr(self, side) is not None:
                design.check(getattr(self, side), side, "BetaRegression")

    def _parts(self, kind: type, sides: Sequence[str] = SIDES) -> list[Any]:
        components = (getattr(self, side) for side in sides)
        return [part for component in components if component for part in component.parts if isinstance(part, kind)]

    @property
    def covariates(self) -> tuple[str, ...]:
        names = [name for part in self._parts(Regression) for name in part.columns]
        return tuple(dict.fromkeys([*names, *(part.column for part in self._parts(Factor))]))

    @property
    def _depth(self) -> int:
        return max((max(part.steps) for part in self._parts(Lags)), default=0)

    @property
    def _noises(self) -> dict[str, NoisePrior]:
        return {side: noise_prior(part.prior, side) for side in SIDES for part in self._parts(Noise, [side])}

    def _columns(self, rates: Rates) -> list[Column]:
        return design.columns((self.mean, self.precision), rates, self.observed_as)

    def _counted(self, rates: Rates) -> Rates:
        """The data without the values that serve only as lags."""
        return masked(rates, ~lagged.has_lags(rates, self._depth))

    def resolve(self, rates: Rates) -> Self:
        lagged.require_terms(rates, self._depth, "Use fewer Lags.")
        observation = resolve_observation(self.observation, rates)
        mean, precision = (design.resolved(getattr(self, side), rates, observation) for side in SIDES)
        model = dataclasses.replace(self, mean=mean, precision=precision, observation=observation)
        counted = lagged.has_lags(rates, self._depth) & ~np.isnan(rates.values)
        design.require_covariates(model._columns(rates), rates, counted)
        return model

    def sampler(self, name: str | None) -> NoUTurn:
        require_known("sampler", [name or "nuts"], ["nuts"])
        return NoUTurn()

    def problems(self, rates: Rates) -> list[Problem]:
        columns = self._columns(rates)
        return [
            problem(columns, self.observed_as, self._counted(rates), i, self._noises) for i in range(len(rates.names))
        ]

    def maximum_likelihood(self, data: Any, **options: Any) -> pd.DataFrame:
        """A row a coefficient: its estimate, its std_error, and the log_likelihood of its series. Priors play no part.

        `data` is Rates, or anything that `read` takes with these `options`. A constant precision has a row of its own.
        """
        if self._parts(Noise):
            raise InputError("Maximum likelihood does not cover Noise. Leave it out, or use fit.")
        rates = rates_for(self, data, **options)
        with arithmetic("float64"):
            model, counted = self.resolve(rates), self._counted(rates)
            columns, series = model._columns(rates), range(len(rates.names))
            return pd.concat([maximum_likelihood(columns, model.observed_as, counted, i) for i in series])

    def faults(self, groups: Groups) -> list[str]:
        remedy = "Narrow the priors, above all that of the Noise, or drop some terms."
        return super().faults(groups) + divergences(groups["sample_stats"], remedy)

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        """The DIC and, where the data and the terms allow, the periodogram and the maximum-likelihood fit."""
        found = {"dic": self.dic(groups, rates).rename_axis("measure").to_frame("value")}
        if rates.frequency:
            with contextlib.suppress(InputError):
                found["periodogram"] = periodogram(rates).set_index(["series", "harmonic"])
        with contextlib.suppress(InputError):
            found["maximum_likelihood"] = self.maximum_likelihood(rates)
        return found

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        posterior = self._labelled(lagged.stacked(draws, 2), ("chain", "draw"), rates)
        return posterior.assign_attrs(notes=lagged.gap_note(rates, self._depth))

    def _labelled(self, values: Mapping[str, np.ndarray], dims: tuple[str, ...], rates: Rates) -> xr.Dataset:
        """The parameters, from arrays with axes `dims`, then the series, then their own."""
        free, coords, variables = [column for column in self._columns(rates) if column.sd], grid_of(rates), {}
        for side, label in enumerate(SIDES):
            own = values["coefficients"][..., [column.side == side for column in free]]
            variables[f"{label}_coefficients"] = (*dims, "series", f"{label}_term"), own
            coords[f"{label}_term"] = [column.name for column in free if column.side == side]
        variables |= {name: ((*dims, "series"), values[name]) for name in unknown_names(self.observed_as)}
        for name in (f"{side}_noise" for side in self._noises):
            variables[f"{name}_sd"] = (*dims, "series"), values[f"{name}_sd"]
            variables[name] = (*dims, "time", "series"), values[name].swapaxes(-1, -2)
        return xr.Dataset(variables, coords).drop_vars([] if self._noises else ["time"])

    def _coefficients(self, groups: Groups, columns: Sequence[Column]) -> np.ndarray:
        free = np.concatenate([self.flat(groups, f"{side}_coefficients") for side in SIDES], axis=-1)
        return simulation.with_known(columns, free)

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        columns = self._columns(rates)
        coefficients, known = self._coefficients(groups, columns), lagged.has_lags(rates, self._depth)
        each = [coefficients[:, i] @ design.matrix(columns, i).swapaxes(1, 2) for i in range(len(rates.names))]
        predictors = np.where(known, np.stack(each, axis=-1), np.nan)
        for side in self._noises:
            predictors[SIDES.index(side)] += self.flat(groups, f"{side}_noise")
        return predictors[0], predictors[1]

    def one_step_errors(self, groups: Groups, rates: Rates) -> np.ndarray:
        """A noise in the mean has taken up its share of each error, which is put back."""
        if "mean" not in self._noises:
            return super().one_step_errors(groups, rates)
        expected = self.conditional(groups, rates)[0] - self.flat(groups, "mean_noise")
        return links(self.observed_as, rates) - expected.mean(axis=0)

    def components(self, groups: Groups, rates: Rates, level: float) -> dict[str, xr.DataArray]:
        """The precision ζₜ, and for rates the variance of the beta, μₜ(1 − μₜ) / (1 + ζₜ)."""
        logit_mean, log_precision = self.conditional(groups, rates)
        variance = expit(logit_mean) * expit(-logit_mean) * expit(-log_precision)
        coords = {"band": list(BAND), **grid_of(rates)}
        draws = {"precision": np.exp(log_precision)} | ({"variance": variance} if self.support == "unit" else {})
        return {name: xr.DataArray(band(values, level), coords, list(coords)) for name, values in draws.items()}

    def seasons(self, groups: Groups, rates: Rates) -> list[np.ndarray]:
        columns = self._columns(rates)
        return season.effects(columns, self._coefficients(groups, columns), rates)

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        columns, (rng, keys), paths = self._columns(extended), lagged.split(key, len(rates.names) + 1), []
        coefficients, observation = self._coefficients(groups, columns), self.observed_as
        chosen, names = lagged.path_samples(len(coefficients)), unknown_names(observation)
        starts = [lagged.last_start(rates, i, self._depth)[0] for i in range(len(rates.names))]
        design.require_covariates(columns, extended, np.arange(len(extended.index))[:, None] >= starts)
        # With no lags to feed, the mixture's own draws serve, and nothing is compiled.
        along_paths = self._depth or isinstance(observation, Beta)
        for i, start in enumerate(starts):
            steps, own = len(extended.index) - start, coefficients[chosen, i]
            sds = {side: self.flat(groups, f"{side}_noise_sd")[chosen, i] for side in self._noises}
            noises = {side: sd * rng.normal(size=(steps, len(sd))) for side, sd in sds.items()}
            predictor, log_precision = simulation.outside(columns, i, own, noises, steps)
            given = Given(predictor, log_precision, None, {name: self.flat(groups, name)[chosen, i] for name in names})
            alone = for_series(observation, i), lagged.alone(extended, i)
            paths.append(simulation.paths(keys[i], columns, *alone, own, given) if along_paths else given[:2])
        *values, predictor, log_precision = lagged.last_steps(paths, len(extended.index) - len(rates.index))
        trials = None if extended.trials is None else extended.trials[len(rates.index) :]
        mixture = self.mixture(keys[-1], groups, predictor, log_precision, trials, chosen)
        if along_paths:
            untried = trials is not None and self.counts(rates) and ~(trials > 0)
            mixture.follow(np.where(untried, np.nan, *values))
        return mixture

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        """The first values, which a fit takes as given, are uniform from 0.25 to 0.75, or drawn about such rates."""
        return self._simulate(key, grid, parameters, may_run_off=False)

    def prior_paths(self, key: PRNGKeyArray, grid: Rates, count: int) -> np.ndarray | None:
        """Vague priors of the lags make most paths run off. To leave those out would make the prior look tame."""
        if not (self._depth and self.observed_as.takes_logits):
            return None
        keys = lagged.split(key, count)[1]
        paths = np.stack([self._simulate(own, grid, {}, may_run_off=True)[0].values for own in keys])
        last = np.maximum.accumulate(np.where(np.isnan(paths), 0, np.arange(len(grid.index))[:, None]), axis=1)
        if lost := np.isnan(paths[:, -1]).sum():
            note(
                f"{lost:,} of the {paths[:, -1].size:,} simulated series ran off to a bound, and are held there. Give "
                "Lags an initial_sd well below 1 if that is not what you believe."
            )
        return np.take_along_axis(paths, last, axis=1)

    def _simulate(
        self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any], may_run_off: bool
    ) -> tuple[Rates, xr.Dataset]:
        observation = self.observed_as
        ranges = dict.fromkeys([*(f"{side}_coefficients" for side in SIDES), *unknown_names(observation)], "finite")
        ranges |= {f"{side}_noise_sd": "0 or more" for side in self._noises}
        columns, length, (rng, keys) = self._columns(grid), len(grid.index), lagged.split(key, len(grid.names))
        start = max([self._depth, *(part.lag for part in self._parts(Regression))])
        if length <= start:
            raise InputError(f"A series with lags up to {start} must be longer than that, not {length}.")
        design.require_covariates(columns, grid, np.arange(length)[:, None] >= start)
        values, truths = np.empty(grid.values.shape), []
        first = rng.uniform(0.25, 0.75, values[:start].shape)
        for i, fixed in enumerate(by_series(parameters, ranges, len(grid.names))):
            unknowns = true_unknowns(observation, next_stream(rng.spawn(1)[0]), fixed)
            truths.append(truth := simulation.true_values(rng, columns, self._noises, fixed, length) | unknowns)
            coefficients = simulation.with_known(columns, truth["coefficients"][None])
            noises = {side: truth[f"{side}_noise"][start:, None] for side in self._noises}
            predictor, log_precision = simulation.outside(columns, i, coefficients, noises, length - start)
            own = for_series(observation, i)
            begun = simulation.first_values(rng, own, unknowns, lagged.alone(grid, i), first[:, i])
            if not np.isfinite(begun.values[start - self._depth : start]).all():
                raise InputError(f"A series with lags needs trials at each of its first {start} times.")
            given = Given(predictor, log_precision, None, unknowns)
            path = simulation.paths(keys[i], columns, own, begun, coefficients, given, may_run_off)
            values[:, i] = np.append(encode(own, begun)[0][:start], path.logit)
        return decode(observation, values, grid), self._labelled(lagged.stacked(truths, 0), (), grid)
