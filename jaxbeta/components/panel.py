"""Components that give each series of a panel something of its own."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Pooled
from jaxbeta.components.spec import Numbers, assumed, numbers
from jaxbeta.components.states import Fourier, Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError


class Offsets(StateComponent):
    """A random walk for each series. The walks sum to zero, and every series is treated alike.

    Over I series the steps have covariance sd² (I − 11′ / I), and the start `initial_sd`² (I − 11′ / I).
    """

    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("initial_mean", lambda mean: mean == 0, "0, as offsets sum to zero")

    def block(self, rates: Rates) -> Block:
        return self._block(np.eye(1), np.ones((len(rates.index), 1, 1)), {"offset": np.ones(1)}, ("offset",))


class BySeries(Component):
    """A copy of `component` for each series, such as a season of its own. The copies sum to zero, like `Offsets`."""

    component: StateComponent

    def __check_init__(self) -> None:
        self.require(
            "component",
            lambda c: isinstance(c, Trend | Seasonal | Fourier | Regression) and not np.any(c.initial_mean),
            "one Trend, Seasonal, Fourier or Regression, or one Step or Pulse, with no initial_mean",
        )


class Independent(Component):
    """An independent copy of `component` for each series, with its own standard deviations and damping.

    Its `initial_mean`, its `initial_sd` and the scale of its evolution may be tables with a row for each series.
    """

    component: StateComponent

    def __check_init__(self) -> None:
        self.require(
            "component",
            lambda c: isinstance(c, Trend | Seasonal | Fourier | Regression),
            "one Trend, Seasonal, Fourier or Regression, or one Step or Pulse",
        )

    def for_series(self, number: int, series: int) -> StateComponent:
        """The copy of one of the series, with its own row of each table."""

        def rows(spec: Any, *fields: str) -> Any:
            tables = {field: getattr(spec, field) for field in fields if np.ndim(assumed(getattr(spec, field, 0))) == 2}
            for field in (field for field, table in tables.items() if len(table) != series):
                raise InputError(
                    f"Independent: {field} has {len(tables[field])} rows, but the data have {series} series. "
                    "Give a row for each, or one list for all."
                )
            return dataclasses.replace(spec, **{field: table[number] for field, table in tables.items()})

        component, evolution = rows(self.component, "initial_mean", "initial_sd"), self.component.evolution
        if isinstance(evolution, HalfNormal | Pooled | Fixed):
            return dataclasses.replace(component, evolution=rows(evolution, "scale", "sd"))
        return component


class Static(Component):
    """One constant a series, each with an independent normal prior."""

    initial_mean: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    initial_sd: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("initial_mean", np.isfinite, "finite")
        self.require_positive("initial_sd")


class Noise(Component):
    """Independent noise at every time, with a standard deviation √V for each series that has this `prior`.

    It is normal, or with `df` that deviation times a Student t.
    """

    prior: Evolution | None = None
    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("prior", lambda e: isinstance(e, Evolution), "HalfNormal, Wishart or Fixed")
        self.require_one_positive("df")
