"""Components that are states of a dynamic linear model. A prior left as None takes the model's default."""

import abc
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Evolution
from jaxbeta.components.priors import Uniform
from jaxbeta.components.spec import Numbers, as_array, namespace, numbers, one_each
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, require_known

_MOST_STATES = 2000
"""In one component. Its matrices grow as the square, so a slip or a damaged file could ask for any memory."""


class StateComponent(Component):
    """A component with states, a normal prior for them one step before the data, and an evolution.

    Each kind has a last field `df`. With it, every shock is its standard deviation times a Student t.
    """

    initial_mean: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    initial_sd: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    evolution: Evolution | None = eqx.field(default=None, kw_only=True)
    if TYPE_CHECKING:
        df: Numbers = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        self.require("initial_mean", np.isfinite, "finite")
        self.require("initial_sd", lambda sd: np.isfinite(sd) & (sd >= 0), "zero or positive")
        self.require("evolution", lambda e: isinstance(e, Evolution), "HalfNormal, Wishart, Discount or Fixed")
        self.require_one_positive("df")

    @abc.abstractmethod
    def block(self, rates: Rates) -> Block:
        """The state-space form over the times of `rates`. `initial_sd` must be set; no `initial_mean` means 0."""

    def require_linear(self) -> None:
        """Refuse what only the hierarchical model's sampler can estimate."""
        if self.df is not None or isinstance(getattr(self, "damping", None), Uniform):
            raise InputError(f"Only HierarchicalBeta takes df or an unknown damping. Leave them out of {self!r}.")

    def _block(self, transition: Any, loading: Any, outputs: dict[str, np.ndarray], shocks: tuple[str, ...]) -> Block:
        """The block in which the first states take one shock each and all start independent."""
        self.require_linear()
        size, name = len(transition), type(self).__name__
        mean = one_each(0.0 if self.initial_mean is None else self.initial_mean, size, f"{name}: initial_mean")
        factor = np.eye(size) * one_each(self.initial_sd, size, f"{name}: initial_sd")
        return Block(transition, loading, np.eye(size, len(shocks)), mean, factor, outputs, shocks)


def _constant(loading: np.ndarray, rates: Rates) -> np.ndarray:
    return np.tile(loading, (len(rates.index), 1, 1))


class Trend(StateComponent):
    """A polynomial trend: a level (order 1), with a slope (order 2), and so on. Lists of priors follow that order.

    Each step multiplies the last state by `damping`: below 1, the slope (or at order 1 the level) decays to zero.
    With `Uniform(low, high)` it is unknown.
    """

    order: int = eqx.field(default=2, static=True)
    damping: Numbers = eqx.field(default=1.0, converter=numbers, kw_only=True)
    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require_count("order", 1)
        self.require("order", lambda order: order <= _MOST_STATES, f"at most {_MOST_STATES:,}")
        self.require(
            "damping",
            lambda d: isinstance(d, Uniform) or (d.ndim == 0 and 0 <= d <= 1),
            "one number from 0 to 1, or Uniform(low, high)",
        )

    def block(self, rates: Rates) -> Block:
        self.require_linear()
        names = ("level", "slope", *(f"trend{n}" for n in range(3, self.order + 1)))[: self.order]
        unit = np.eye(self.order)
        transition = unit + np.eye(self.order, k=1) + np.diag(unit[-1]) * (as_array(self.damping) - 1)
        return self._block(transition, _constant(unit[0], rates), dict(zip(names, unit, strict=True)), names)


class Seasonal(StateComponent):
    """A free-form season. Each new effect is minus the sum of the last `period` − 1, plus one shock.

    The states are those last effects, newest first. They start with covariance `initial_sd`² (I − 11′ / period).
    With `shocks="all"` they are the present effect and the coming ones instead, and each takes a shock at every step.
    """

    period: int = eqx.field(static=True)
    shocks: Literal["one", "all"] = eqx.field(default="one", static=True, kw_only=True)
    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require_count("period", 2)
        require_known("choice of shocks", [self.shocks], ("one", "all"))

    def block(self, rates: Rates) -> Block:
        self.require("period", lambda period: period <= _MOST_STATES, f"at most {_MOST_STATES:,} (or use Fourier)")
        size, every = self.period - 1, self.shocks == "all"
        transition, first = np.eye(size, k=1 if every else -1), np.eye(size)[0]
        transition[-1 if every else 0] = -1
        shocks = ("seasonal",) * (size if every else 1)
        block = self._block(transition, _constant(first, rates), {"seasonal": first}, shocks)
        centring = np.linalg.cholesky(np.eye(size) - 1 / self.period)
        return block._replace(initial_factor=block.initial_factor @ centring)


def _tuple(value: Any) -> Any:
    return tuple(np.atleast_1d(value).tolist()) if np.ndim(value) == 1 or isinstance(value, str) else value


class Fourier(StateComponent):
    """A season of sines and cosines, whose `period` need not be whole. `harmonics` is a count, or a list of them.

    Each harmonic is a pair of states that rotates; the one at half the period is a single state that changes sign.
    """

    period: float = eqx.field(static=True)
    harmonics: int | tuple[int, ...] = eqx.field(default=2, static=True, converter=_tuple)
    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("period", lambda p: p.ndim == 0 and 2 <= p < np.inf, "one number of at least 2")
        self.require(
            "harmonics",
            lambda h: h.dtype.kind == "i" and len(np.unique(h)) == h.size and (h >= 1) & (2 * h <= self.period),
            f"a count or a list of distinct whole numbers, from 1 to {int(self.period // 2)}",
        )
        most = _MOST_STATES // 2
        self.require("harmonics", lambda h: (h.size if h.ndim else h) <= most, f"no more than {most:,}")

    @property
    def multiples(self) -> tuple[int, ...]:
        """Each harmonic's cycles in one period."""
        return self.harmonics if isinstance(self.harmonics, tuple) else tuple(range(1, self.harmonics + 1))

    def block(self, rates: Rates) -> Block:
        rotations = []
        for multiple in self.multiples:
            cos, sin = (wave(2 * np.pi * multiple / self.period) for wave in (np.cos, np.sin))
            rotations.append([[-1.0]] if 2 * multiple == self.period else [[cos, sin], [-sin, cos]])
        effect = np.concatenate([np.eye(len(rotation))[0] for rotation in rotations])
        shocks = ("seasonal",) * len(effect)
        return self._block(block_diag(*rotations), _constant(effect, rates), {"seasonal": effect}, shocks)


class Regression(StateComponent):
    """Coefficients on `columns` of the covariates, `lag` steps back. They are static unless given an `evolution`.

    `centre`, one number or one a column, is subtracted from the covariates. Under default priors a model sets it, so
    that its forecasts do not depend on where a covariate's zero lies.
    """

    columns: tuple[str, ...] = eqx.field(static=True, converter=_tuple)
    lag: int = eqx.field(default=0, static=True, kw_only=True)
    centre: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    df: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        if "columns" in vars(self):  # An event has none.
            self.require("columns", lambda c: c.dtype.kind == "U" and len(set(c)) == c.size, "distinct column names")
        self.require_count("lag", 0)
        self.require("centre", np.isfinite, "finite")

    def regressors(self, rates: Rates) -> dict[str, Float[Any, "time #series"]]:
        """What each coefficient multiplies, by its name and before any centring."""
        return {f"{name}_lag{self.lag}" if self.lag else name: rates.covariate(name, self.lag) for name in self.columns}

    def block(self, rates: Rates) -> Block:
        """Its loading is NaN where a covariate is missing; see `require_covariates`."""
        regressors = self.regressors(rates)
        names, xp = tuple(regressors), namespace(regressors)
        loading = xp.stack(xp.broadcast_arrays(*regressors.values()), axis=-1)
        if self.centre is not None:
            loading = loading - one_each(self.centre, len(self.columns), "Regression: centre")
        unit = np.eye(len(names))
        return self._block(unit, loading, dict(zip(names, unit, strict=True)), names)

    def require_covariates(self, rates: Rates, needed: np.ndarray) -> None:
        """Refuse a covariate that is missing where `needed`, of shape (time, series), is true."""
        for name in self.columns:
            require_covariate(name, rates.index, ~np.isfinite(rates.covariate(name, self.lag)) & needed)


def require_covariate(name: str, times: pd.Index, lacking: Bool[np.ndarray, "time series"]) -> None:
    """Refuse a covariate that is `lacking` anywhere."""
    if len(absent := times[lacking.any(axis=1)]):
        raise InputError(
            f"Covariate {name!r} has no value for {len(absent)} of the times that need one, the first being "
            f"{absent.astype(str)[0]}. Fill them in, narrow start and end, or for a forecast give future values as "
            "covariates."
        )
