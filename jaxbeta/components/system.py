"""From components whose shocks are known to the `System` that the Kalman filter takes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed
from jaxbeta.components.grid import Grid, block_on, known_factor, pattern_of, with_priors
from jaxbeta.components.panel import BySeries, Independent, Noise, Offsets, Static
from jaxbeta.components.spec import as_array, block_diagonal, is_traced, namespace, one_each
from jaxbeta.components.states import StateComponent, Trend
from jaxbeta.errors import InputError
from jaxbeta_kernels.statespace import Sparse, System, Varying


class _Piece(NamedTuple):
    """Some states that are independent of all the others."""

    initial_mean: Float[Any, " state"]
    initial_factor: Float[Any, "state initial"]
    transition: Float[Any, "state state"]
    shock_factor: Float[Any, "state shock"]
    loading: Float[Any, "time series state"]
    pattern: Bool[np.ndarray, "state state"]

    def only(self, series: int) -> "_Piece":
        return self._replace(loading=self.loading * np.eye(self.loading.shape[1])[series, :, None])


def _known(evolution: object, df: object, size: int, place: str) -> Float[Any, "shock shock"]:
    if not isinstance(evolution, Fixed) or df is not None:
        raise InputError(f"{place}: a System has known, normal shocks. Give Fixed(sd), which may be traced, and no df.")
    return known_factor(evolution, size, place)


def _piece(component: StateComponent, grid: Grid) -> _Piece:
    block = block_on(component, grid)
    factor = _known(component.evolution, None, len(block.shocks), type(component).__name__)
    factor = factor if is_traced(factor) else factor[:, factor.any(0)]
    loading = block.loading * np.ones((len(grid.names), 1))
    shocks = (block.selection[:, :, None] * factor).sum(1)
    return _Piece(
        block.initial_mean, block.initial_factor, block.transition, shocks, loading, pattern_of(component, block)
    )


def _joined(pieces: list[_Piece]) -> _Piece:
    xp, parts = namespace(pieces), zip(_Piece._fields, zip(*pieces, strict=True), strict=True)
    return _Piece(
        *(xp.concatenate(x, -1) if name in ("initial_mean", "loading") else block_diagonal(x) for name, x in parts)
    )


def _pieces(part: Component, grid: Grid) -> Iterator[_Piece]:
    series = len(grid.names)
    if isinstance(part, Static):
        part = Independent(Trend(1, initial_mean=part.initial_mean, initial_sd=part.initial_sd, evolution=Fixed(0)))
    if isinstance(part, Independent):
        yield from (_piece(part.for_series(n, series), grid).only(n) for n in range(series))
    elif isinstance(part, Offsets | BySeries):
        one, centring = _piece(part if isinstance(part, Offsets) else part.component, grid), np.eye(series) - 1 / series
        initial, shocks = (namespace(x).kron(centring, x) for x in (one.initial_factor, one.shock_factor))
        yield _joined([one.only(n) for n in range(series)])._replace(initial_factor=initial, shock_factor=shocks)
    elif isinstance(part, StateComponent):
        yield _piece(part, grid)


def system(components: Component, grid: Grid, noise_variance: Any) -> System:
    """See `Component.system`."""
    parts, shape = [with_priors(part, "Set it") for part in components.parts], (len(grid.index), len(grid.names))
    pieces = [piece for part in parts for piece in _pieces(part, grid)]
    if not pieces:
        raise InputError("A System needs a component with states. Add one, such as Trend().")
    noises = [_known(part.prior, part.df, 1, "Noise")[0, 0] ** 2 for part in parts if isinstance(part, Noise)]
    variance = as_array(noise_variance)
    if variance.ndim < 2:
        variance = one_each(variance, shape[1], "noise_variance")
    elif variance.shape not in (shape, (shape[0], 1)):
        raise InputError(f"noise_variance has shape {variance.shape}. Give one number, one a series, or shape {shape}.")
    variance = sum(noises, variance * np.ones(shape[1]))
    if not (is_traced(variance) or (variance > 0).all()):
        raise InputError(
            "A System needs noise in every series. Give a positive noise_variance, or add Noise(Fixed(sd))."
        )
    whole = _joined(pieces)
    mean, factor, transition, shocks, loading = jax.tree.map(jnp.asarray, whole[:-1])
    noise = Varying(jnp.asarray(variance)) if variance.ndim == 2 else jnp.asarray(variance)
    return System(mean, factor, Sparse(transition, pattern=whole.pattern), shocks, Varying(loading), noise)
