"""Components that give each series of a panel something of its own."""

import equinox as eqx
import numpy as np

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Evolution
from jaxbeta.components.spec import Numbers, numbers
from jaxbeta.components.states import Fourier, Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates


class Offsets(StateComponent):
    """A random walk for each series. The walks sum to zero, and every series is treated alike.

    Over I series the steps have covariance sd² (I − 11′ / I), and the start `initial_sd`² (I − 11′ / I).
    """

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
            "one Trend, Seasonal, Fourier or Regression with no initial_mean",
        )


class Static(Component):
    """One constant a series, each with an independent normal prior."""

    initial_mean: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    initial_sd: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("initial_mean", np.isfinite, "finite")
        self.require_positive("initial_sd")


class Noise(Component):
    """Independent normal noise at every time, with a standard deviation √V for each series that has this `prior`."""

    prior: Evolution | None = None

    def __check_init__(self) -> None:
        self.require("prior", lambda e: isinstance(e, Evolution), "HalfNormal, Wishart or Fixed")
