"""The dynamic beta model of da-Silva, Migon and Correia."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtr

from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed
from jaxbeta.components.monitoring import Intervention, Monitor, as_interventions, as_monitor
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import Numbers, as_array, namespace, numbers
from jaxbeta.components.states import Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.inference.model import Groups
from jaxbeta.models.discount import design, sizes
from jaxbeta.models.discount.covariates import opening
from jaxbeta.models.discount.model import DiscountFilter
from jaxbeta.models.parameters import fixed
from jaxbeta.streams import generator
from jaxbeta_kernels.discount import BetaPrior, Overdispersed, Student
from jaxbeta_kernels.discount.families import Beta, Binomial
from jaxbeta_kernels.discount.rule import Rule

_GRID = np.geomspace(1, 1e7, 64)
_AT_EDGE = 0.1  # An end of the grid with this share of the highest probability suggests that more lies beyond it.


class DynamicBeta(DiscountFilter):
    """yₜ ~ Beta(μₜ ζ, (1 − μₜ) ζ), where logit μₜ is a sum of moving components and the precision ζ is constant.

    Attributes:
        mean: The components of logit μ; by default a damped trend, and a season if the dates have one. Those that
            have no `evolution` learn their discounts.
        precision: A known ζ, or a rising grid of equally likely values. By default it is learnt.
        updating: "beta_prior" is the paper's, to which the next three options belong. "student" is in closed form, and
            is the default if ζ and a discount are to be learnt. "overdispersed" is the default for counts with trials.
        equating: How the Beta(r, s) prior for μ is found: "closed_form", "newton", "first_order" or "second_order".
        integration: How the posterior moments of μ are found: "quadrature", or Tierney and Kadane's "laplace".
        conversion: How they become moments of logit μ: "first_order", "second_order", or with quadrature "exact".
        discounting: "blocks" inflates each component's own covariance; "joint" also those between components.
        learning: The first times, which scores leave out.
        interventions: What is known to happen at given times: a list of `Intervention`.
        monitor: A `Monitor`, to flag outliers and breaks and adapt to them.
    """

    mean: Component | None = None
    precision: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    updating: str | None = eqx.field(default=None, static=True, kw_only=True)
    equating: str = eqx.field(default="closed_form", static=True, kw_only=True)
    integration: str = eqx.field(default="quadrature", static=True, kw_only=True)
    conversion: str = eqx.field(default="first_order", static=True, kw_only=True)
    discounting: str = eqx.field(default="blocks", static=True, kw_only=True)
    learning: int = eqx.field(default=0, static=True, kw_only=True)
    interventions: tuple[Intervention, ...] | None = eqx.field(default=None, converter=as_interventions, kw_only=True)
    monitor: Monitor | None = eqx.field(default=None, converter=as_monitor, kw_only=True)

    table_names: ClassVar[tuple[str, ...]] = ("scores", "signals", "discounts", "precision")

    def __check_init__(self) -> None:
        if isinstance(self.precision, Component):
            raise InputError("DynamicBeta has a constant precision. For one with components, use ExtendedDGLM.")
        self.require_positive("precision")
        self.require(
            "precision", lambda p: p.ndim < 2 and p.size and np.diff(p.ravel()) > 0, "a number or a rising list"
        )
        for field, choices in BetaPrior.choices.items():
            self._require_choice(field, choices)
        if (self.integration, self.conversion) == ("laplace", "exact"):
            raise InputError("DynamicBeta: conversion='exact' needs integration='quadrature'.")
        if self.updating is not None:
            self._require_choice("updating", ("beta_prior", "student", "overdispersed"))
        if self.updating in ("student", "overdispersed") and self._needs_beta_prior:
            raise InputError(
                "DynamicBeta: equating, integration, conversion and a list of precisions need updating='beta_prior'."
            )

    @property
    def _needs_beta_prior(self) -> bool:
        options = self.equating, self.integration, self.conversion
        listed = self.precision is not None and len(self._grid) > 1
        return listed or options != ("closed_form", "quadrature", "first_order")

    @property
    def _in_closed_form(self) -> bool:
        """Whether the precision is a state, and not a grid of filters."""
        return self.updating in ("student", "overdispersed")

    @property
    def _has_shares(self) -> bool:
        return self.updating == "overdispersed"

    @property
    def forecasts_underlying(self) -> bool:
        return self._has_shares

    @property
    def _knows_noise(self) -> bool:
        return self.precision is not None

    @property
    def _component_fields(self) -> tuple[str, ...]:
        return ("mean",)

    def counts(self, rates: Rates) -> bool:
        undecided = self.updating is None and not self._needs_beta_prior
        return self._has_shares or (undecided and rates.trials is not None)

    def _with_rule(self, rates: Rates) -> Self:
        learns_all = self._learns and self.precision is None and not self._needs_beta_prior
        usual = "overdispersed" if self.counts(rates) else "student" if learns_all else "beta_prior"
        return self.with_defaults(updating=usual)

    @property
    def _grid(self) -> Float[Any, " grid"]:
        return _GRID if self.precision is None else as_array(self.precision).reshape(-1)

    def _rule(self) -> Rule:
        if self.updating == "student":
            return Student(Beta(), kept=sizes.KEPT_IF_CONSTANT)
        if self.updating == "overdispersed":
            return Overdispersed(Binomial(), kept=sizes.KEPT_IF_CONSTANT)
        return BetaPrior(equating=self.equating, integration=self.integration, conversion=self.conversion)

    def _predictors(self) -> dict[str, Any]:
        if not self._in_closed_form:
            return {"mean": self.mean}
        if self.precision is None:
            return {"mean": self.mean, "precision": Static()}
        known = namespace(self.precision).log(self._grid[0])
        return {"mean": self.mean, "precision": Trend(1, initial_mean=known, initial_sd=0, evolution=Fixed(0))}

    def _sizes(self, rates: Rates) -> Float[Any, "#time #series grid"]:
        if self._has_shares:
            return sizes.trials(rates, "DynamicBeta")
        if self._in_closed_form and self.precision is None:
            return sizes.highest_precision(Beta(), rates, self._scales(rates)["precision"].centre)
        return namespace(self.precision).log(self._grid)[None, None]

    def _scales(self, rates: Rates) -> dict[str, design.Scale]:
        logits, ones = rates.logits, np.ones(len(rates.names))
        if self._has_shares:
            logits = sizes.centre_of_counts(self._working(rates), self._sizes(rates)[..., 0])
        centre = np.nansum(opening(logits, 1), axis=0)
        precision = sizes.first_precision(Beta(), centre, sizes.FIRST_NOISE)
        return {"mean": design.Scale(centre, ones), "precision": design.Scale(precision, ones)}

    def _probabilities(self, state: xr.Dataset) -> Float[np.ndarray, "grid series"]:
        """The posterior of the precision on its grid. A state's normal is shared out among the grid's cells."""
        weight = state["weight"].to_numpy()
        if not self._in_closed_form:
            return weight.reshape(-1, len(self._grid), weight.shape[-1]).sum(axis=0)
        mean, sd = state["mean"].to_numpy()[:, -1], np.sqrt(state["covariance"].to_numpy()[:, -1, -1])
        below = ndtr((_edges(self._grid)[1:-1, None, None] - mean) / sd)
        return np.diff((weight * np.where(weight > 0, below, 0)).sum(axis=1), axis=0, prepend=0, append=1).clip(0)

    def _completed(self, groups: Groups) -> Groups:
        if self._in_closed_form:  # The precision does not move, so it is not shown by time.
            moving = ["precision", "precision_level", "precision_predictor"]
            groups = groups | {name: groups[name].drop_vars(moving) for name in ("posterior", "filtered")}
        if len(self._grid) == 1:
            return groups
        weight = self._probabilities(groups["state"])
        mean = self._grid @ weight
        sd = np.sqrt(((self._grid[:, None] - mean) ** 2 * weight).sum(axis=0))
        posterior = groups["posterior"].assign(
            precision=(("moment", "series"), np.stack([mean, sd])),
            precision_probability=xr.DataArray(weight, {"precision_grid": self._grid}, ("precision_grid", "series")),
        )
        return groups | {"posterior": posterior}

    def summary(self, groups: Groups, level: float) -> pd.DataFrame:
        moving = super().summary(groups, level)
        if len(self._grid) == 1:
            return moving
        # For the interval, each point's probability is spread over the cell between its neighbours.
        edges, posterior = _edges(self._grid), groups["posterior"]
        tails = (1 - level) / 2, (1 + level) / 2
        limits = [np.interp(tails, np.r_[0, p.cumsum()], edges) for p in posterior["precision_probability"].values.T]
        labels = pd.Index([f"precision[{name}]" for name in posterior.get_index("series")], name="parameter")
        rows = np.concatenate([posterior["precision"].to_numpy().T, np.exp(limits)], axis=1)
        return pd.concat([pd.DataFrame(rows, labels, moving.columns), moving])

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        found = super().tables(groups, rates)
        if len(self._grid) > 1:
            found["precision"] = groups["posterior"]["precision_probability"].to_pandas().rename_axis("precision")
        return found

    def faults(self, groups: Groups) -> list[str]:
        found = super().faults(groups)
        if self._in_closed_form or len(self._grid) == 1:
            return found
        weight = self._probabilities(groups["state"])
        for end, word in (0, "lowest"), (-1, "highest"):
            if (near := weight[end] > _AT_EDGE * weight.max(axis=0)).any():
                found.append(
                    f"The posterior of the precision reaches the grid's {word} value, {self._grid[end]:g}, for "
                    f"{near.sum():,} series, first {groups['state'].get_index('series')[near][0]!r}. Give precision a "
                    "wider grid, or one known value if the data are too few or too smooth to determine it."
                )
        return found

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        others, count = {k: v for k, v in parameters.items() if k != "precision"}, len(grid.names)
        given = parameters.get("precision", generator(key).choice(self._grid, count))
        size = np.log(fixed("precision", given, (count,), "positive"))
        if self._has_shares:
            data, truth = self._simulate(key, grid, others | {"precision": np.exp(size)}, self._sizes(grid)[..., 0])
            truth = truth.drop_vars("precision_predictor")
        else:
            data, truth = dataclasses.replace(self, updating="beta_prior")._simulate(key, grid, others, size)
        return data, truth.assign(precision=("series", np.exp(size)))


def _edges(grid: Float[np.ndarray, " grid"]) -> Float[np.ndarray, " grid+1"]:
    """The logarithms at which the cells of a grid of precisions meet, and its ends."""
    logs = np.log(grid)
    return np.r_[logs[0], (logs[1:] + logs[:-1]) / 2, logs[-1]]
