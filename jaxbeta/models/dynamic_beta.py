"""The dynamic beta model of da-Silva, Migon and Correia."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.components.base import Component
from jaxbeta.components.monitoring import Intervention, Monitor, as_interventions, as_monitor
from jaxbeta.components.spec import Numbers, as_array, is_traced, numbers
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.inference.model import Groups
from jaxbeta.models.discount import design
from jaxbeta.models.discount.covariates import opening
from jaxbeta.models.discount.model import DiscountFilter
from jaxbeta.models.parameters import fixed
from jaxbeta.streams import generator
from jaxbeta_kernels.discount import BetaPrior

_GRID = np.geomspace(1, 1e7, 64)
_AT_EDGE = 0.1  # An end of the grid with this share of the highest probability suggests that more lies beyond it.


class DynamicBeta(DiscountFilter):
    """yₜ ~ Beta(μₜ ζ, (1 − μₜ) ζ), where logit μₜ is a sum of moving components and the precision ζ is constant.

    Attributes:
        mean: The components of logit μ; by default a trend, and a season if the dates have one.
        precision: A known ζ, or a rising grid of equally likely values; by default 64 from 1 to 10⁷, even in log ζ.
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
    equating: str = eqx.field(default="closed_form", static=True, kw_only=True)
    integration: str = eqx.field(default="quadrature", static=True, kw_only=True)
    conversion: str = eqx.field(default="first_order", static=True, kw_only=True)
    discounting: str = eqx.field(default="blocks", static=True, kw_only=True)
    learning: int = eqx.field(default=0, static=True, kw_only=True)
    interventions: tuple[Intervention, ...] | None = eqx.field(default=None, converter=as_interventions, kw_only=True)
    monitor: Monitor | None = eqx.field(default=None, converter=as_monitor, kw_only=True)

    table_names: ClassVar[tuple[str, ...]] = ("scores", "signals", "precision")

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

    @property
    def _grid(self) -> Float[Any, " grid"]:
        return _GRID if self.precision is None else as_array(self.precision).reshape(-1)

    def _rule(self) -> BetaPrior:
        return BetaPrior(equating=self.equating, integration=self.integration, conversion=self.conversion)

    def _predictors(self) -> dict[str, Any]:
        return {"mean": self.mean}

    def _sizes(self, rates: Rates) -> Float[Any, "1 1 grid"]:
        return (jnp if is_traced(self.precision) else np).log(self._grid)[None, None]

    def _scales(self, rates: Rates) -> dict[str, design.Scale]:
        return {"mean": design.Scale(np.nansum(opening(rates.logits, 1), axis=0), np.ones(len(rates.names)))}

    def _completed(self, groups: Groups) -> Groups:
        if len(self._grid) == 1:
            return groups
        weight = groups["state"]["weight"].to_numpy()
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
        logs, posterior = np.log(self._grid), groups["posterior"]
        edges = np.r_[logs[0], (logs[1:] + logs[:-1]) / 2, logs[-1]]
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
        found, weight = super().faults(groups), groups["state"]["weight"].to_numpy()
        for end, word in [(0, "lowest"), (-1, "highest")] if len(weight) > 1 else []:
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
        data, truth = self._simulate(key, grid, others, size)
        return data, truth.assign(precision=("series", np.exp(size)))
