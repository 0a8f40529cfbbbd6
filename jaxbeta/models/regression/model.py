"""The model: its terms, its problems for the sampler, and its forecasts."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import expit

from jaxbeta.components.base import Component
from jaxbeta.components.panel import Noise
from jaxbeta.components.periodogram import periodogram
from jaxbeta.components.states import Regression
from jaxbeta.components.terms import Factor, Lags
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.diagnostics.summary import BAND, band
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.inference.sampling.outcome import grid as grid_of
from jaxbeta.models import lagged
from jaxbeta.models.parameters import by_series
from jaxbeta.models.regression import design, simulation
from jaxbeta.models.regression.design import SIDES, Column
from jaxbeta.models.regression.problem import maximum_likelihood, noise_prior, problem
from jaxbeta.results.inputs import rates_for
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.posterior import Problem
from jaxbeta_kernels.regression.sampler import NoUTurn

_MOST_DIVERGENT = 0.01


class BetaRegression(SampledModel):
    """yₜ ~ Beta(μₜζₜ, (1 − μₜ)ζₜ), where logit μₜ and log ζₜ are each an intercept plus a sum of terms.

    The terms are `Fourier`, `Peaks`, `Lags`, `Regression` and `Factor`. Their `initial_mean` and `initial_sd` give the
    normal priors of their coefficients, and a `Static` gives that of the intercept.
    `Noise` adds a normal random effect.

    Attributes:
        mean: The terms of logit μ.
        precision: The terms of log ζ.
    """

    mean: Component | None = None
    precision: Component | None = None

    warmup: ClassVar[int] = 300
    hidden: ClassVar[tuple[str, ...]] = ("mean_noise", "precision_noise")
    table_names: ClassVar[tuple[str, ...]] = ("dic", "periodogram", "maximum_likelihood")

    def __check_init__(self) -> None:
        for side in SIDES:
            if getattr(self, side) is not None:
                design.check(getattr(self, side), side)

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
        return design.columns((self.mean, self.precision), rates)

    def _counted(self, rates: Rates) -> np.ndarray:
        return np.where(lagged.has_lags(rates, self._depth), rates.logits, np.nan)

    def resolve(self, rates: Rates) -> Self:
        lagged.require_terms(rates, self._depth, "Use fewer Lags.")
        model = dataclasses.replace(self, **{side: design.resolved(getattr(self, side), rates) for side in SIDES})
        design.require_covariates(model._columns(rates), rates, ~np.isnan(model._counted(rates)))
        return model

    def sampler(self, name: str | None) -> NoUTurn:
        if name not in (None, "nuts"):
            raise unknown("sampler", name, ["nuts"])
        return NoUTurn()

    def problems(self, rates: Rates) -> list[Problem]:
        columns = self._columns(rates)
        return [problem(columns, logits, i, self._noises) for i, logits in enumerate(self._counted(rates).T)]

    def maximum_likelihood(self, data: Any, **options: Any) -> pd.DataFrame:
        """A row a coefficient: its estimate, its std_error, and the log_likelihood of its series. Priors play no part.

        `data` is Rates, or anything that `read` takes with these `options`. A constant precision has a row of its own.
        """
        if self._parts(Noise):
            raise InputError("Maximum likelihood does not cover Noise. Leave it out, or use fit.")
        rates = rates_for(self, data, **options)
        columns, logits = self.resolve(rates)._columns(rates), self._counted(rates)
        return pd.concat([maximum_likelihood(columns, logits[:, i], i, name) for i, name in enumerate(rates.names)])

    def faults(self, groups: Groups) -> list[str]:
        found, share = super().faults(groups), float(groups["sample_stats"]["diverging"].mean())
        if share > _MOST_DIVERGENT:
            found.append(
                f"{share:.0%} of the draws came from divergent trajectories, so part of the posterior may be missing. "
                "Narrow the priors, above all that of the Noise, or drop some terms."
            )
        return found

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

    def components(self, groups: Groups, rates: Rates, level: float) -> dict[str, xr.DataArray]:
        """The precision ζₜ, and the fitted variance μₜ(1 − μₜ) / (1 + ζₜ)."""
        logit_mean, log_precision = self.conditional(groups, rates)
        variance = expit(logit_mean) * expit(-logit_mean) * expit(-log_precision)
        coords = {"band": list(BAND), **grid_of(rates)}
        draws = {"precision": np.exp(log_precision), "variance": variance}
        return {name: xr.DataArray(band(values, level), coords, list(coords)) for name, values in draws.items()}

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        columns, (rng, keys), paths = self._columns(extended), lagged.split(key, len(rates.names) + 1), []
        coefficients = self._coefficients(groups, columns)
        chosen = lagged.path_samples(len(coefficients))
        starts = [lagged.last_start(rates, i, self._depth) for i in range(len(rates.names))]
        design.require_covariates(columns, extended, np.arange(len(extended.index))[:, None] >= [s for s, _ in starts])
        for i, (start, history) in enumerate(starts):
            logits = extended.logits[start:, i]
            sds = {side: self.flat(groups, f"{side}_noise_sd")[chosen, i] for side in self._noises}
            noises = {side: sd * rng.normal(size=(len(logits), len(sd))) for side, sd in sds.items()}
            paths.append(simulation.paths(keys[i], columns, i, coefficients[chosen, i], noises, history, logits))
        return lagged.PathMixture(keys[-1], paths, len(extended.index) - len(rates.index))

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        """The first values, which a fit takes as given, are those of `grid`, or else uniform from 0.25 to 0.75."""
        ranges = {f"{side}_coefficients": "finite" for side in SIDES}
        ranges |= {f"{side}_noise_sd": "0 or more" for side in self._noises}
        columns, length, (rng, keys) = self._columns(grid), len(grid.index), lagged.split(key, len(grid.names))
        start = max([self._depth, *(part.lag for part in self._parts(Regression))])
        if length <= start:
            raise InputError(f"A series with lags up to {start} must be longer than that, not {length}.")
        design.require_covariates(columns, grid, np.arange(length)[:, None] >= start)
        logits, truths = np.full(grid.values.shape, np.nan), []
        first = rng.uniform(0.25, 0.75, logits[:start].shape)
        logits[:start] = np.where(np.isnan(grid.logits[:start]), np.log(first / (1 - first)), grid.logits[:start])
        for i, given in enumerate(by_series(parameters, ranges, len(grid.names))):
            truths.append(truth := simulation.true_values(rng, columns, self._noises, given, length))
            coefficients = simulation.with_known(columns, truth["coefficients"][None])
            noises = {side: truth[f"{side}_noise"][start:, None] for side in self._noises}
            history = logits[start - self._depth : start, i][::-1]
            path = simulation.paths(keys[i], columns, i, coefficients, noises, history, logits[start:, i])
            logits[start:, i] = np.asarray(path.logit)[:, 0]
        return lagged.simulated(grid, logits), self._labelled(lagged.stacked(truths, 0), (), grid)
