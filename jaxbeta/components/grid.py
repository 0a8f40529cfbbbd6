"""Times, series and covariates as bare arrays, which may be traced. Components take them in place of `Rates`."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Fixed
from jaxbeta.components.panel import BySeries, Independent, Noise, Static
from jaxbeta.components.spec import as_array, is_traced, namespace, one_each
from jaxbeta.components.states import Regression, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, unknown


class Grid(eqx.Module):
    """A lagged covariate is `before` at the first times, where it has no value."""

    index: range = eqx.field(static=True)
    names: range = eqx.field(static=True)
    covariates: dict[str, Any]
    before: float = eqx.field(static=True)

    def __init__(self, length: int, series: int, covariates: Mapping[str, Any] | None, before: float) -> None:
        if not all(isinstance(count, int | np.integer) and count > 0 for count in (length, series)):
            raise InputError(f"The times and series must be static counts of 1 or more, not {length!r} and {series!r}.")
        if not (covariates is None or hasattr(covariates, "items")):
            raise InputError('covariates must give an array for each name, as in {"price": x}.')
        self.index, self.names, self.before = range(length), range(series), before
        self.covariates = {} if covariates is None else dict(covariates.items())

    def covariate(self, name: str, lag: int = 0) -> Float[np.ndarray, "time 1"]:
        """Zeros, as a component lays its loadings out in NumPy. `block_on` adds the values."""
        return np.zeros((len(self.index), 1))

    def column(self, name: str, lag: int = 0) -> Float[Any, "time #series"]:
        """The covariate, `lag` steps back."""
        if name not in self.covariates:
            raise unknown("covariate", name, list(self.covariates))
        column, times, series = as_array(self.covariates[name]), len(self.index), len(self.names)
        if column.shape not in ((times,), (times, 1), (times, series)):
            raise InputError(f"Covariate {name!r} has shape {column.shape}. Give ({times},) or ({times}, {series}).")
        return namespace(column).pad(column.reshape(times, -1), ((lag, 0), (0, 0)), constant_values=self.before)[:times]


def block_on(component: StateComponent, grid: Rates | Grid) -> Block:
    """`component.block`, on either kind of grid."""
    if isinstance(grid, Rates):
        return component.block(grid)
    with jax.default_matmul_precision("highest"):
        block = component.block(grid)  # type: ignore[arg-type]
    if not (isinstance(component, Regression) and component.columns):
        return block
    columns = [grid.column(name, component.lag) for name in component.columns]
    xp = namespace(columns)
    return block._replace(loading=block.loading + xp.stack(xp.broadcast_arrays(*columns), axis=-1))


def pattern_of(component: StateComponent, block: Block) -> Bool[np.ndarray, "state state"]:
    """Where the transition may be nonzero."""
    if not is_traced(block.transition):
        return block.transition != 0
    size = len(block.transition)
    return (np.eye(size) + np.eye(size, k=1) if isinstance(component, Trend) else np.ones((size, size))) != 0


def known_factor(evolution: Fixed, size: int, place: str) -> Float[Any, "shock shock"]:
    """The Cholesky factor of known shocks, with rows of zeros for those that never occur."""
    if evolution.sd is not None and as_array(evolution.sd).ndim < 2:
        return np.eye(size) * one_each(evolution.sd, size, f"{place}: Fixed")
    covariance = evolution.matrix(size, place)
    xp = namespace(covariance)
    still = xp.diagonal(covariance) == 0
    try:
        return xp.linalg.cholesky(covariance + xp.diag(still)) * ~still
    except np.linalg.LinAlgError:
        raise InputError(f"{place}: apart from rows of zeros, a Fixed covariance must have full rank.") from None


def with_priors(part: Component, remedy: str) -> Component:
    """The part with no prior left open. There are no data to take one from, so only what has a plain meaning may be."""
    if isinstance(part, BySeries | Independent):
        return type(part)(with_priors(part.component, remedy))  # type: ignore[arg-type]
    if not isinstance(part, StateComponent | Static | Noise):
        raise InputError(f"{type(part).__name__} is no part of a state-space model. Remove it.")
    part = part.with_defaults(evolution=Fixed(0)) if isinstance(part, Regression) else part
    for field in "initial_sd", "evolution", "prior":
        if getattr(part, field, ...) is None:
            raise InputError(f"{type(part).__name__} has no {field}, and none is taken from bare arrays. {remedy}.")
    return part
