"""`HierarchicalBeta`: what it checks, what it samples, and how its draws are labelled."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import logit

from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed, Wishart
from jaxbeta.components.observations import (
    Beta,
    Observation,
    guides,
    resolve_observation,
    simulated,
    trials_for,
    true_unknowns,
    unknown_names,
)
from jaxbeta.components.panel import BySeries, Independent, Noise, Static
from jaxbeta.components.priors import Uniform
from jaxbeta.components.states import Regression, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.masses import mixture_of
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.inference.sampling import outcome
from jaxbeta.models.hierarchical import arrays, assemble, defaults, forward, padding, season
from jaxbeta.models.hierarchical.innovations import innovations
from jaxbeta.models.hierarchical.outliers import outliers
from jaxbeta.models.hierarchical.sizes import LARGEST_LOGIT
from jaxbeta.models.lagged import split, stacked
from jaxbeta.streams import generator
from jaxbeta_kernels.hierarchical.gibbs import Gibbs
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.sampler import Tuned
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.sampler import Sampler


class HierarchicalBeta(SampledModel):
    """A panel of rates whose logit means and dispersions each follow a dynamic linear model.

    Args:
        mean: The components of logit μ. By default, and for `Auto()`, they follow from the data. Components that
            have no level among them get an intercept.
        dispersion: The components of −log ζ, or `Static()` for one constant precision a series, the default.
        joint_noise: A Wishart prior for each series' 2 × 2 covariance of the mean's and the dispersion's noise, in
            that order. Without it the two are independent, and each takes its prior from a `Noise` component.
        observation: The distribution of a value given its mean and precision. By default it follows from the data:
            `BetaBinomial()` for counts, `RoundedBeta()` for coarsely rounded rates, `OrderedBeta()` for rates that
            reach 0 or 1, and otherwise the beta.
    """

    mean: Component | None = None
    dispersion: Component | None = None
    joint_noise: Wishart | None = eqx.field(default=None, kw_only=True)
    observation: Observation | None = eqx.field(default=None, kw_only=True)

    warmup: ClassVar[int] = 150
    update_warmup: ClassVar[int | None] = 50
    table_names: ClassVar[tuple[str, ...]] = ("outliers",)
    hidden: ClassVar[tuple[str, ...]] = ("final_*", "*_factor")
    season_remedy: ClassVar[str] = "add Independent({season}) to the mean, or a season that can move"
    memory_remedy: ClassVar[str] = "add Independent(Trend(1, damping=Uniform())) to the mean"

    def __check_init__(self) -> None:
        for field in "mean", "dispersion":
            self.require(field, lambda c: isinstance(c, Component), "a sum of components, such as Trend() + Offsets()")
        self.require("joint_noise", lambda prior: isinstance(prior, Wishart), "a Wishart prior")
        if self.joint_noise is not None and any(isinstance(part, Noise | Static) for part in self._parts()):
            raise InputError("HierarchicalBeta: joint_noise is the noise of both processes. Remove Noise and Static.")

    @property
    def essential(self) -> tuple[str, ...]:  # type: ignore[override]
        return "mu", "predictor", "precision", "*_sd", "*_damping", *unknown_names(self.observed_as)

    def _parts(self) -> Iterator[Component]:
        for process in self.mean, self.dispersion:
            for part in process.parts if process else ():
                yield part.component if isinstance(part, BySeries | Independent) else part

    @property
    def _static_precision(self) -> bool:
        return self.dispersion is not None and [type(part) for part in self.dispersion.parts] == [Static]

    @property
    def _has_independent(self) -> bool:
        return any(isinstance(part, Independent) for part in (self.mean.parts if self.mean else ()))

    @property
    def _beyond_the_paper(self) -> bool:
        return self._has_independent or any(
            getattr(part, "df", None) or isinstance(getattr(part, "damping", None), Uniform) for part in self._parts()
        )

    @property
    def _mean_name(self) -> str:
        return "mu" if self.support == "unit" else "predictor"

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(c for part in self._parts() if isinstance(part, Regression) for c in part.columns))

    def _require_covariates(self, rates: Rates, needed: np.ndarray) -> None:
        for part in self._parts():
            if isinstance(part, Regression):
                part.require_covariates(rates, needed)

    def resolve(self, rates: Rates) -> Self:
        self._require_covariates(rates, ~np.isnan(rates.values))
        observation, separate = resolve_observation(self.observation, rates, panel=True), self.joint_noise is None
        largest = LARGEST_LOGIT if observation.takes_logits else np.inf
        values, inside = np.clip(guides(observation, rates), -largest, largest)
        mean, dispersion = defaults.resolved(self.mean, self.dispersion, values, inside, rates, separate=separate)
        resolved = dataclasses.replace(self, mean=mean, dispersion=dispersion, observation=observation)
        resolved._problem(rates)
        return resolved

    def _problem(self, rates: Rates) -> Problem:
        """Loadings are NaN where a covariate is missing."""
        assert self.mean is not None
        assert self.dispersion is not None
        return assemble.problem(self.mean, self.dispersion, self.joint_noise, self.observed_as, rates)

    def problems(self, rates: Rates) -> list[Problem]:
        # A missing covariate belongs to a missing observation, whose mean is then left out of the draws.
        problem = self._problem(rates)
        return [dataclasses.replace(jax.tree.map(np.nan_to_num, problem), values=problem.values)]

    def padded_length(self, times: int) -> int:
        return padding.length(times) if self._has_independent else times

    def padded(self, problem: Problem) -> Problem:
        return padding.padded(problem) if problem.each else problem

    def problem(self, values: Any, *, trials: Any = None, covariates: Mapping[str, Any] | None = None) -> Problem:
        """The problem that the kernels take, from bare arrays. They and the model's own numbers may be traced.

        No prior is taken from the data and no `Noise` is added, so each component needs its `initial_sd` and its
        `evolution`. `resolve` fills them in beforehand, as `jaxbeta.fit` would.

        Args:
            values: Proportions by time and series, or with `trials` counts. NaN means missing.
            trials: One number, one a series, or an array like `values`.
            covariates: For each column of a `Regression`, an array by time, or by time and series.
        """
        parts = self.mean, self.dispersion, self.joint_noise, self.observation
        return arrays.problem(*parts, values, trials, covariates)

    def sampler(self, name: str | None) -> Sampler:
        if name in (None, "tuned"):
            return Tuned()
        if name != "gibbs":
            raise unknown("sampler", name, ["tuned", "gibbs"])
        if not isinstance(self.observed_as, Beta) or self._beyond_the_paper:
            raise InputError(
                'sampler="gibbs" is for the paper\'s model: a beta observation, known dampings, no df and nothing '
                "Independent. Give observation=Beta() and name such components as the mean, or use the default sampler."
            )
        priors = [part.prior for part in self._parts() if isinstance(part, Noise)]
        noises = sum(not isinstance(prior, Fixed) or prior.matrix(1, "Noise").any() for prior in priors)
        if self.joint_noise is None and noises < (1 if self._static_precision else 2):
            raise InputError(
                'sampler="gibbs" cannot move without noise in the mean, and in the dispersion unless that is Static() '
                "alone. Add Noise(), or use the default sampler."
            )
        return Gibbs()

    def _dataset(self, values: Mapping[str, Any], rates: Rates, leading: tuple[str, ...]) -> xr.Dataset:
        variables, by_series = {}, ["noise_correlation", *unknown_names(self.observed_as)]
        for name, array in values.items():
            axes = np.ndim(array) - len(leading)
            if name.endswith("_factor"):
                dims = ("series",)[: axes - 2] + tuple(f"{name}_{side}" for side in ("row", "column"))
            elif name.startswith("final_"):
                dims = (*("series",)[: axes - 1], f"{name}_state")
            elif name.endswith(("_sd", "_damping")) or name in by_series or (name == "precision" and axes == 1):
                dims = ("series",)[:axes]
            else:
                dims = ("time", "series")[:axes]
            cut = (slice(None),) * len(leading) + (slice(len(rates.index)),)
            variables[name] = (*leading, *dims), array[cut] if "time" in dims else array
        return xr.Dataset(variables, outcome.grid(rates))

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        posterior = self._dataset(draws[0], rates, ("chain", "draw"))
        for part in self._parts():
            for column in part.columns if isinstance(part, Regression) else ():
                unknown_cells = np.broadcast_to(~np.isfinite(rates.covariate(column, part.lag)), rates.values.shape)  # type: ignore[attr-defined]
                for name in (self._mean_name, "precision")[: 1 if self._static_precision else 2]:
                    posterior[name].data[..., unknown_cells] = np.nan
        return posterior

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        """The outliers and breaks, if some shocks are Student t."""
        table = outliers(self._problem(rates), groups["posterior"])
        return {} if table is None else {"outliers": table}

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        log_precision = np.log(self.flat(groups, "precision"))
        mean = self.flat(groups, self._mean_name)
        predictor = logit(mean) if self.support == "unit" else mean
        return predictor, log_precision[:, None] if self._static_precision else log_precision

    def seasons(self, groups: Groups, rates: Rates) -> list[np.ndarray]:
        stored = list(map(str, groups["posterior"]))
        return season.effects(self._problem(rates), stored, lambda name: self.flat(groups, name).astype(float))

    def joins_series(self, rates: Rates) -> bool:
        """Whether the series share a trend that moves."""
        trends = [part.evolution for part in (self.mean.parts if self.mean else ()) if isinstance(part, Trend)]
        return any(not isinstance(evolution, Fixed) or np.any(jax.tree.leaves(evolution)) for evolution in trends)

    def one_step_errors(self, groups: Groups, rates: Rates) -> np.ndarray:
        return innovations(rates)

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        ahead = np.arange(len(extended.index)) >= len(rates.index)
        self._require_covariates(extended, ahead[:, None])
        names = [str(name) for name in groups["posterior"].data_vars]
        draws = {
            n: self.flat(groups, n).astype(float) for n in names if n.startswith("final_") or n.endswith("_factor")
        }
        state_key, key = jax.random.split(key)
        predictors = forward.forecast(generator(state_key), self._problem(extended), draws)
        predictor, log_precision = (array[:, -ahead.sum() :] for array in predictors)
        return self.mixture(
            key, groups, predictor, log_precision, None if extended.trials is None else extended.trials[ahead]
        )

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        self._require_covariates(grid, np.ones(grid.values.shape, bool))
        state_key, key = jax.random.split(key)
        # Folding in a small number would give one of the keys that the observation splits off for its own draws.
        unknowns = true_unknowns(self.observed_as, jax.random.fold_in(key, 2**31 - 1), parameters, len(grid.names))
        truth, predictor, log_precision = forward.simulate(state_key, self._problem(grid), parameters, list(unknowns))
        data = simulated(self.observed_as, key, Given(predictor, log_precision, None, unknowns), grid)
        return data, self._dataset(truth | unknowns, grid, ())

    def prior_paths(self, key: PRNGKeyArray, grid: Rates, count: int) -> np.ndarray:
        self._require_covariates(grid, np.ones(grid.values.shape, bool))
        (rng, keys), observation = split(key, count + 1), self.observed_as
        each = stacked([true_unknowns(observation, own, {}, len(grid.names)) for own in keys[1:]], 0)
        trials, unknowns = trials_for(observation, grid.trials), {n: x.reshape(count, 1, -1) for n, x in each.items()}
        given = Given._make((*forward.from_prior(rng, self._problem(grid), count), trials, unknowns, None))
        return np.where(trials is not None and np.isnan(trials), np.nan, mixture_of(keys[0], observation, given).draws)
