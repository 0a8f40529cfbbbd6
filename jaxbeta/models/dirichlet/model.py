"""`DynamicDirichlet`: what it checks, what it samples, and how its draws are labelled."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray
from scipy.special import log_expit

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.base import Component, Sum
from jaxbeta.components.panel import Static
from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates, with_logits
from jaxbeta.distributions.dirichlet import DirichletMixture, WithEnded, among, log_closure, sample_logits
from jaxbeta.distributions.mixture import Mixture
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, note, require_known
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel, dic_of
from jaxbeta.inference.sampling import outcome
from jaxbeta.inference.settings import Settings
from jaxbeta.models.dirichlet import assemble, defaults, forward, rows
from jaxbeta.models.dirichlet.likelihood import maximum_likelihood
from jaxbeta.results.inputs import rates_for
from jaxbeta.streams import generator
from jaxbeta_kernels import loops
from jaxbeta_kernels.dirichlet.problem import PROCESSES, Problem
from jaxbeta_kernels.dirichlet.sampler import Joint
from jaxbeta_kernels.observations.dirichlet import log_density

_SEASON = re.compile(r"(own_)?seasonal(_\d+)?")
_log_densities = loops.jit(lambda log_y, *draws: jax.lax.map(lambda one: log_density(log_y.T, one[0].T, one[1]), draws))


class DynamicDirichlet(SampledModel):
    """Shares that sum to one: yₜ ~ Dirichlet(ζₜμₜ), where μₜ is the softmax of a predictor for each part.

    Args:
        mean: The components of which each part has a copy. The copies share their scales, unless they are
            `Independent`. By default, and for `Auto()`, they follow from the data.
        dispersion: The components of −log ζ, or `Static()` for one constant precision, the default.
    """

    mean: Component | None = None
    dispersion: Component | None = None

    warmup: ClassVar[int] = 150
    update_warmup: ClassVar[int | None] = 50
    sums_to_one: ClassVar[bool] = True
    table_names: ClassVar[tuple[str, ...]] = ("maximum_likelihood",)
    essential: ClassVar[tuple[str, ...]] = ("mu", "precision", "*_sd", "*_damping")
    hidden: ClassVar[tuple[str, ...]] = ("final_*",)
    memory_remedy: ClassVar[str] = "add Trend(1, damping=Uniform()) to the mean"

    def __check_init__(self) -> None:
        for field in PROCESSES:
            self.require(
                field, lambda c: isinstance(c, Component), "a sum of components, such as Trend() + Fourier(12)"
            )
            if getattr(self, field) is not None:
                assemble.require_usable(getattr(self, field), field)

    def _regressions(self) -> list[Regression]:
        parts = [part for process in (self.mean, self.dispersion) if process for part in process.parts]
        return [part for part in map(assemble.inner, parts) if isinstance(part, Regression)]

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for part in self._regressions() for column in part.columns))

    def _require_covariates(self, rates: Rates, times: np.ndarray) -> None:
        for part in self._regressions():
            part.require_covariates(rates, times[:, None])

    def prepared_for(self, rates: Rates) -> Self:
        rows.require_shares(rates)
        return self

    def resolve(self, rates: Rates) -> Self:
        rows.require_shares(rates)
        self._require_covariates(rates, ~np.isnan(rows.log_shares(rates)).all(axis=1))
        mean, dispersion = defaults.resolved(self.mean, self.dispersion, rates)
        resolved = dataclasses.replace(self, mean=mean, dispersion=dispersion)
        resolved.problems(rates)
        return resolved

    def continued(self, appended: Rates) -> Self:
        _tell(appended)
        return self.resolve(appended)

    @classmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        _tell(jobs[-1][1])  # In a backtest the last job has the rows of all the others.
        return super().infer(jobs, settings)

    def problems(self, rates: Rates) -> list[Problem]:
        assert self.mean is not None
        assert self.dispersion is not None
        return [assemble.problem(self.mean, self.dispersion, rates)]

    def sampler(self, name: str | None) -> Joint:
        require_known("sampler", [name or "tuned"], ["tuned"])
        return Joint()

    def maximum_likelihood(self, data: Any, *, base: str | None = None, **options: Any) -> pd.DataFrame:
        """Dirichlet regression: a row a coefficient, with its estimate, its std_error and the log_likelihood.

        Nothing in the model may move, and a mean that is left out is an intercept for each part. Priors play no part.

        Args:
            data: Rates, or anything that `read` takes with these `options`.
            base: The part whose coefficients are zero. By default each coefficient sums to zero over the parts.
        """
        rates = rates_for(self, data, **options)
        require_known("base", [] if base is None else [base], rates.names)
        # A default prior would centre a covariate, and so change the meaning of the intercept.
        given = [Sum(tuple(map(_uncentred, (process or Static()).parts))) for process in (self.mean, self.dispersion)]
        with arithmetic("float64"):
            (problem,) = type(self)(*given).resolve(rates).problems(rates)
            table = maximum_likelihood(problem, rates.names, base)
        _tell(rates)
        return table

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        """The maximum-likelihood fit, if nothing moves."""
        with contextlib.suppress(InputError), arithmetic("float64"):
            return {"maximum_likelihood": maximum_likelihood(self.problems(rates)[0], rates.names, None)}
        return {}

    def _dataset(self, values: Mapping[str, Any], rates: Rates, leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, array in values.items():
            axes = np.ndim(array) - len(leading)
            if name.startswith("final_"):
                dims = tuple(f"{name}_{axis}" for axis in ("part", "row", "column")[:axes])
            else:
                dims = ("time", "series")[-axes:] if name == "mu" or name.startswith("mean_") else ("time",)[:axes]
            variables[name] = (*leading, *dims), array
        return xr.Dataset(variables, outcome.grid(rates))

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        posterior = self._dataset(draws[0], rates, ("chain", "draw"))
        for part in self._regressions():
            for column in part.columns:
                unknown = ~np.isfinite(rates.covariate(column, part.lag)).all(axis=1)
                for name in (name for name in ("mu", "precision") if "time" in posterior[name].dims):
                    posterior[name].data[:, :, unknown] = np.nan
        return posterior.assign_attrs(notes="\n".join(rows.notes(rates)))

    def _logs(self, groups: Groups) -> tuple[Float[np.ndarray, "sample time series"], np.ndarray]:
        """Each draw's log mean, and its log precision by time."""
        mean, precision = self.flat(groups, "mu"), self.flat(groups, "precision")
        log_precision = np.broadcast_to(np.log(precision).reshape(len(mean), -1), mean.shape[:2])
        return np.log(np.maximum(mean, np.finfo(mean.dtype).tiny)), log_precision

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """Those of each part's own beta distribution, among the parts that exist at that time."""
        (log_mean, log_precision), present = self._logs(groups), ~rows.absent(rates)
        slabs = zip(np.array_split(log_mean, 16), np.array_split(log_precision[..., None], 16), strict=True)
        predictors, precisions = zip(*(among(present, *slab) for slab in slabs), strict=True)
        return np.concatenate(predictors), np.concatenate(precisions)

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        return np.where(rows.absent(rates), 0, super().fitted(groups, rates, level))

    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        marginal = super().in_sample(key, groups, rates)
        assert isinstance(marginal, Mixture)
        return DirichletMixture(key, *marginal.given[:2])

    def seasons(self, groups: Groups, rates: Rates) -> list[np.ndarray]:
        mean = self.problems(rates)[0].mean
        outputs = [name for dynamics in mean.systems.values() for name, _ in dynamics.outputs]
        names = [f"mean_{name}" for name in outputs if _SEASON.fullmatch(name) and name not in self.covariates]
        for name in (name for name in names if name not in groups["posterior"]):
            raise InputError(f"This fit did not store {name}. Fit again with keep='*seasonal*', or more memory.")
        return [self.flat(groups, name).astype(float) for name in names]

    def without_season(self, groups: Groups, rates: Rates, season: np.ndarray) -> np.ndarray:
        """Each row keeps its sum."""
        return np.exp(log_closure(log_expit(rates.logits) - season)) * np.nansum(rates.values, axis=1, keepdims=True)

    def _log_likelihoods(self, rates: Rates, *draws: np.ndarray) -> Float[np.ndarray, "sample time"]:
        log_y = rows.log_shares(rates)
        return np.where(np.isnan(log_y).all(axis=1), np.nan, _log_densities(log_y, *draws))

    def log_likelihood(self, groups: Groups, rates: Rates) -> xr.DataArray:
        """A row is one observation, so this has no series. It has only the times with two or more parts."""
        if "log_likelihood" in groups:
            return groups["log_likelihood"]["y"]
        coords = {dim: groups["posterior"][dim] for dim in ("chain", "draw", "time")}
        values = self._log_likelihoods(rates, *self._logs(groups))
        values = values.reshape([len(ticks) for ticks in coords.values()])
        return xr.DataArray(values, coords, list(coords), name="y").dropna("time", how="all")

    def dic(self, groups: Groups, rates: Rates) -> pd.Series:
        """The deviance information criterion, with the plug-in at the mean of the predictors."""
        deviance = -2 * np.nansum(self.log_likelihood(groups, rates).to_numpy().mean(axis=(0, 1), dtype=float))
        centres = (draws.mean(axis=0, keepdims=True, dtype=float) for draws in self._logs(groups))
        return dic_of(deviance, deviance + 2 * np.nansum(self._log_likelihoods(rates, *centres)))

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        horizon = len(extended.index) - len(rates.index)
        self._require_covariates(extended, np.arange(len(extended.index)) >= len(rates.index))
        names = [str(name) for name in groups["posterior"].data_vars if str(name).startswith("final_")]
        draws, (state_key, key) = {name: self.flat(groups, name).astype(float) for name in names}, jax.random.split(key)
        predictor, log_precision = forward.forecast(generator(state_key), self.problems(extended)[0], draws)
        present = ~rows.absent(rates)[-1]
        predictor, log_precision = among(present, predictor[:, -horizon:], log_precision[:, -horizon:])
        mixture = DirichletMixture(key, predictor[..., present], log_precision)
        return mixture if present.all() else WithEnded(mixture, present)

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        self._require_covariates(grid, np.ones(len(grid.index), bool))
        state_key, key = jax.random.split(key)
        truth, log_shapes = forward.simulate(state_key, self.problems(grid)[0], parameters)
        return with_logits(grid, sample_logits(generator(key), log_shapes)), self._dataset(truth, grid, ())


def _tell(rates: Rates) -> None:
    for text in rows.notes(rates):
        note(text)


def _uncentred(part: Component) -> Component:
    component = assemble.inner(part)
    return component.with_defaults(initial_sd=1.0) if isinstance(component, Regression) else part
