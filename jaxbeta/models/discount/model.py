"""The base of the two discount filters."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta.components import auto
from jaxbeta.components.base import Component
from jaxbeta.components.monitoring import Intervention, Monitor
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.diagnostics.summary import BAND
from jaxbeta.inference.model import Groups, Model
from jaxbeta.inference.settings import Settings, alike
from jaxbeta.models.discount import answers, batch, candidates, design, generate, intervening, likelihood, links, tuning
from jaxbeta.models.discount import groups as grouping
from jaxbeta.models.discount.covariates import Standard, require_within_reach
from jaxbeta.models.discount.passes import Lanes
from jaxbeta.models.discount.predictive import FilterPredictive
from jaxbeta.models.discount.shares import COUNTLESS, Shares, counted
from jaxbeta.results.inputs import rates_for
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Moments


class DiscountFilter(Model):
    """A subclass says which predictors move and by which rule they are updated. Each series is filtered alone."""

    sequential: ClassVar[bool] = True
    memory_remedy: ClassVar[str] = "use HierarchicalBeta(), or leave any discount that you gave to be learnt"
    table_names: ClassVar[tuple[str, ...]] = ("scores", "signals", "discounts")
    mean: eqx.AbstractVar[Component | None]
    discounting: eqx.AbstractVar[str]
    learning: eqx.AbstractVar[int]
    interventions: eqx.AbstractVar[tuple[Intervention, ...] | None]
    monitor: eqx.AbstractVar[Monitor | None]

    def __check_init__(self) -> None:
        self._require_choice("discounting", ("blocks", "joint"))
        self.require_count("learning", 0)
        self.require("monitor", lambda given: isinstance(given, Monitor), "a Monitor")
        if not all(isinstance(given, Intervention) for given in self.interventions or ()):
            raise InputError(f"{type(self).__name__}: interventions must be a list of Intervention.")
        for name, component in self._predictors().items():
            design.check(component, f"{type(self).__name__}: {name}")

    @abc.abstractmethod
    def _rule(self) -> Rule:
        """The kernel's rule of updating."""

    @abc.abstractmethod
    def _predictors(self) -> dict[str, Any]:
        """The components of the mean, and of the precision if it moves, by the names of their fields."""

    @abc.abstractmethod
    def _sizes(self, rates: Rates) -> Float[Any, "#time #series grid"]:
        """What the rule takes beside each value. Each size along the last axis is a filter of its own."""

    @abc.abstractmethod
    def _scales(self, rates: Rates) -> dict[str, design.Scale]:
        """The centre and unit of each predictor's default prior."""

    @abc.abstractmethod
    def _with_rule(self, rates: Rates) -> Self:
        """This model, whose mean is set, with the updating that its components and these data call for."""

    @property
    def _has_shares(self) -> bool:
        """Whether the data are shares of their sizes, which the rule takes as counts."""
        return False

    @property
    def _knows_noise(self) -> bool:
        """Whether the observation's variance follows from its mean, with no precision to learn."""
        return "precision" not in self._predictors()

    @property
    def _learns(self) -> bool:
        """Whether some discount is left to the data."""
        parts = (part for component in self._predictors().values() if component for part in component.parts)
        return self.mean is None or any(map(candidates.is_learnt, parts))

    def _discounts(self) -> pd.DataFrame:
        return candidates.discounts(self._predictors(), self._knows_noise)

    def _changed(self, change: Callable[[Component], Component]) -> Self:
        """This model with a change to the components of each predictor that is a field of it."""
        fields: dict[str, Any] = {name: change(self._predictors()[name]) for name in self._component_fields}
        return dataclasses.replace(self, **fields)

    @property
    def _component_fields(self) -> tuple[str, ...]:
        return tuple(self._predictors())

    def _with_components(self, rates: Rates) -> Self:
        """This model with the default components where it asks for them, and with a level in its mean."""
        mean = auto.with_default(self.mean, lambda: design.default_mean(rates))
        return dataclasses.replace(self, mean=auto.with_intercept(mean))

    def _pinned(self, rates: Rates) -> Self:
        """The resolved model with fixed discounts for those that it would learn."""
        return self._with_components(rates)._changed(design.pinned).resolve(rates)

    def _require_choice(self, field: str, choices: Sequence[str]) -> None:
        if not isinstance(getattr(self, field), str) or getattr(self, field) not in choices:
            raise unknown(f"{field} of {type(self).__name__}", getattr(self, field), choices)

    def _design(self, rates: Rates, kept: Standard | None = None) -> design.Design:
        rates = intervening.heeded(self.interventions, rates)
        joint = self.discounting == "joint"
        built = design.build(self._predictors(), self._scales(rates), rates, joint, self._discounts(), kept)
        shocks = intervening.shocks(self.interventions, built, rates)
        return built._replace(shocks=shocks, monitor=self.monitor and intervening.monitor(self.monitor, built))

    def _working(self, rates: Rates) -> Float[np.ndarray, "time series"]:
        rates = intervening.heeded(self.interventions, rates)
        if self._has_shares:
            return counted(rates.values, self._sizes(rates)[..., 0], self.forecasts_underlying)
        return rates.logits if self.support == "unit" else links.working(self._rule().family, rates.values)

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in design.regressions(self._predictors()) for name in part.columns))

    def resolve(self, rates: Rates) -> Self:
        model = self._with_components(rates)._with_rule(rates)._changed(design.resolved)
        design.require_covariates(model._predictors(), rates, ~np.isnan(model._working(rates)))
        return model

    def _lanes(self, rates: Rates) -> Iterator[Lanes]:
        """The lanes of a few series at a time."""
        built, values, rule = self._design(rates), self._working(rates), jax.tree.map(np.asarray, self._rule())
        sizes, grid = design.on_grid(self._sizes(rates), built)
        sizes = np.broadcast_to(sizes, (*values.shape, sizes.shape[-1]))
        outputs = np.stack([built.outputs[name] / unit[:, None] for name, unit in built.units.items()], 1)
        shared, timed = (rule, design.of_series(built.system, 0), built.monitor), design.by_series(built, len(outputs))
        for series, points in batch.bundles(*sizes.shape[1:]):
            rules, system, monitor = batch.repeated(shared, len(series))
            mean, covariance = built.system.initial_mean[series], built.system.initial_covariance[series]
            system = dataclasses.replace(system, initial_mean=mean, initial_covariance=covariance)
            system = system if grid is None else batch.taken(grid, points).applied(system)
            loading, shocks = batch.taken(timed, series)
            own = values.T[series], sizes[:, series, points].T
            yield Lanes(rules, system, outputs[series], monitor, loading, *own, shocks)

    @staticmethod
    def _panels(jobs: Sequence[tuple[Any, Rates]], smooth: bool, dtype: str) -> Iterator[grouping.Mixed]:
        """The results of jobs that share a transition and a shape."""
        first, rates = jobs[0]
        count, points = len(rates.names), first._sizes(rates).shape[-1] * len(first._discounts())
        lanes = (bundle for model, own in jobs for bundle in model._lanes(own))
        outcomes = batch.run_lanes(lanes, len(jobs) * count * points, smooth, dtype)
        for model, own in jobs:
            mixed = [grouping.mix(next(outcomes), points) for _ in batch.bundles(count, points)]
            panel = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *mixed)
            yield panel._replace(mean=panel.mean / model._sizes(own)[..., 0]) if model._has_shares else panel

    @classmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        found: dict[int, Groups] = {}
        for numbers in alike(len(jobs) > 1 and model._design(rates).system.matrix.tobytes() for model, rates in jobs):
            panels = cls._panels([jobs[number] for number in numbers], True, settings.dtype)
            for number, panel in zip(numbers, panels, strict=True):
                model, rates = jobs[number]
                found[number] = model._completed(model._labelled(panel, rates))
        return [found[number] for number in range(len(jobs))]

    def _labelled(self, panel: grouping.Mixed, rates: Rates) -> Groups:
        built = self._design(rates)
        units = {f"{name}_predictor": 1.0 for name in self._predictors()} | built.units
        groups = grouping.label(panel, units, self._rule().family.link, rates, built.standard)
        if self.discounting == "blocks" and (note := design.uncentred_note(self._predictors(), rates)):
            groups["posterior"].attrs["notes"] = note
        if built.candidates is not None:
            groups["state"] = grouping.with_discounts(groups["state"], self._discounts())
        return groups if panel.signals is None else groups | {"monitor": intervening.group(panel.signals, rates)}

    def _completed(self, groups: Groups) -> Groups:
        """The groups, with whatever is the subclass's own."""
        return groups

    def _predictive(
        self, key: PRNGKeyArray, groups: Groups, predictor: Moments, size: Any, weight: Any, logits: Any = None
    ) -> Predictive:
        size, weight = (np.broadcast_to(x, predictor.mean.shape[:3]) for x in (grouping.tiled(size, groups), weight))
        rule = dataclasses.replace(self._rule(), smooth=False)  # A table takes many densities, and no derivative.
        found = FilterPredictive(rule, predictor, size, weight, key, groups["state"]["mean"].dtype.name, logits)
        return Shares(found, size[..., 0], self.forecasts_underlying) if self._has_shares else found

    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        stored = groups["one_step"].transpose("time", "series", ...)
        predictor = Moments(stored["predictor_mean"].to_numpy(), stored["predictor_covariance"].to_numpy())
        weight = stored["weight"].to_numpy()
        return self._predictive(key, groups, predictor, self._sizes(rates), weight, logits=rates.exact_logits)

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        length, built = len(rates.index), self._design(extended, grouping.kept_standard(groups))
        future = (np.arange(len(extended.index)) >= length)[:, None]
        for part in design.regressions(self._predictors()):
            if set(part.columns) & set(rates.names) and part.lag < future.sum():
                raise InputError(
                    f"The model regresses on its own series at lag {part.lag}, so it forecasts that many periods at "
                    "most. Shorten the horizon."
                )
        design.require_covariates(self._predictors(), extended, future)
        sizes = self._sizes(extended)
        sizes = sizes if len(sizes) == 1 else sizes[length:]
        sizes = np.nan_to_num(sizes, nan=COUNTLESS) if self.forecasts_underlying else sizes
        if np.isnan(sizes).any():
            remedy = "Give the forecast its trials" if self._has_shares else "Give it among the covariates"
            raise InputError(f"The number of trials is missing for a time to forecast. {remedy}.")
        predictor = generate.ahead(built, design.on_grid(sizes, built)[1], grouping.last_state(groups), length)
        if regressions := design.regressions(self._predictors()):
            beyond = grouping.beyond_reach(groups, predictor, length, self._rule().family.link)
            require_within_reach(regressions, extended, length, beyond)
        return self._predictive(key, groups, predictor, sizes, groups["state"]["weight"].to_numpy().T)

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        return links.band(self._rule().family.link, groups["posterior"]["mean_predictor"].to_numpy(), level)

    def seasonally_adjusted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        if "mean_seasonal" not in groups["posterior"]:
            return super().seasonally_adjusted(groups, rates, level)
        family, season = self._rule().family, groups["posterior"]["mean_seasonal"].to_numpy()
        size = self._sizes(rates)[..., 0] if family.discrete and not self._has_shares else 1
        return size * answers.seasonally_adjusted(family.link, rates.values / size, season, level)

    def rough_residuals(self, groups: Groups, rates: Rates) -> Float[np.ndarray, "time series"]:
        family, sizes = self._rule().family, self._sizes(rates)
        heeded = intervening.heeded(self.interventions, rates).values
        found = answers.pearson_residuals(family, groups["one_step"], heeded, grouping.tiled(sizes, groups))
        return found / sizes[..., 0] if family.discrete and not self._has_shares else found

    def components(self, groups: Groups, rates: Any, level: float, filtered: bool = False) -> dict[str, xr.DataArray]:
        group = groups["filtered" if filtered else "posterior"]
        derived = {"mu": ("mean_predictor", self._rule().family.link), "precision": ("precision_predictor", "log")}
        coords = {"band": list(BAND), "time": group["time"], "series": group["series"]}
        found = {}
        for name, variable in group.data_vars.items():
            if variable.dims == grouping.MOMENTS and not str(name).endswith("_predictor"):
                source, link = derived.get(str(name), (name, "identity"))
                found[str(name)] = xr.DataArray(links.band(link, group[source].to_numpy(), level), coords, list(coords))
        return found

    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        length = groups["posterior"].sizes["time"]
        shown = groups["posterior"].isel(time=sorted({0, length // 2, length - 1}))
        places = [f"{t}, {s}" for t in shown.get_index("time").astype(str) for s in shown.get_index("series")]
        bands = self.components({"posterior": shown}, None, level)
        rows = [np.concatenate([shown[name].to_numpy(), band.to_numpy()[2:]]) for name, band in bands.items()]
        return pd.DataFrame(
            np.concatenate([row.reshape(4, -1).T for row in rows]),
            pd.Index([f"{name}[{place}]" for name in bands for place in places], name="parameter"),
            ["mean", "sd", "lower", "upper"],
        )

    def scores(self, groups: Groups, rates: Rates, learning: int | None) -> pd.DataFrame:
        """MSE, MAD, the log-likelihood at the filtered means and the log predictive density, after `learning` times."""
        stored = groups["one_step"]["mean"], groups["filtered"]["log_likelihood"], groups["one_step"]["log_density"]
        mean, likelihood, density = (variable.to_numpy() for variable in stored)
        return grouping.scores(rates, mean, likelihood, density, self.learning if learning is None else learning)

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        signals = {"signals": intervening.signals(groups["monitor"])} if "monitor" in groups else {}
        learnt = {"discounts": grouping.discounts(groups["state"])} if "discount" in groups["state"] else {}
        return {"scores": self.scores(groups, rates, None)} | signals | learnt

    def faults(self, groups: Groups) -> list[str]:
        return grouping.faults(groups)

    def _simulate(
        self, key: PRNGKeyArray, grid: Rates, given: Mapping[str, Any], size: Any
    ) -> tuple[Rates, xr.Dataset]:
        if any(name in grid.names for name in self.covariates):
            raise InputError("A model that regresses on its own series cannot be simulated. Leave out that Regression.")
        design.require_covariates(self._predictors(), grid, True)
        built = self._changed(design.pinned)._design(grid)
        data, truth = generate.simulate(key, self._rule(), built, grid, given, size)
        if self._has_shares:
            data = dataclasses.replace(data, values=data.values / size, exact_logits=None, boundary="keep")
        return data, truth

    def log_predictive_density(self, data: Any, *, values: Any = None, offset: Any = None) -> Float[Array, ""]:
        """Σ log p(yₜ | earlier values) over all series, after the learning period, in JAX's current default dtype.

        It is differentiable in the model's numbers and in both keywords, so it serves as a `numpyro.factor`.

        Args:
            data: `Rates`, or anything that `jaxbeta.read` takes.
            values: Observations by time and series, on the model's scale, in place of those of `data`. Default
                priors and lagged series still come from `data`.
            offset: An addition to the mean's linear predictor, by time and series, such as a network's output.
        """
        rates = rates_for(self, data)
        model = self.resolve(rates)
        working = model._working(rates) if values is None else likelihood.working(model._rule(), values, rates)
        if values is not None:
            working = working * model._sizes(rates)[..., 0] if model._has_shares else working
            working = jax.numpy.where(intervening.ignored(self.interventions, rates), np.nan, working)
        built = model._design(rates) if offset is None else likelihood.with_offset(model._design(rates), offset, rates)
        return likelihood.total(model._rule(), built, working, model._sizes(rates), self.learning)

    def discount_scores(self, data: Any, factors: Sequence[float] = (0.8, 0.9, 0.95, 0.98, 1.0)) -> pd.DataFrame:
        """Each series' scores at every combination of `factors`, one for each discount of the model, in one batch."""
        rates = rates_for(self, data)
        return tuning.grid_scores(self._pinned(rates), rates, factors)

    def choose_discounts(self, data: Any, *, factors: Sequence[float] | None = None, steps: int = 40) -> Self:
        """The model whose discounts give the highest log predictive density, summed over the series.

        The search is over every combination of `factors`, or else by `steps` of Adam from the model's own discounts.
        Adam takes the best precision for each series, where the model averages over a grid of them.
        """
        rates = rates_for(self, data)
        model = self._pinned(rates)
        return tuning.by_gradient(model, rates, steps) if factors is None else tuning.by_grid(model, rates, factors)
