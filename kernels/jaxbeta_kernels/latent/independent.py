"""The part of the mean in which each series has states, scales and dampings of its own."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics, Panel
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.statespace.information import Conditionals, Evidence, Evolution, Path, States, condition

SeriesScales = Float[Array, "series scale"]
Coefficients = Float[Array, "coefficient series 1"]


class IndependentState(NamedTuple):
    """The unknowns of every series. `signal` follows from the rest."""

    scales: SeriesScales
    shared: Scales
    path: Path
    coefficients: Coefficients
    """The standard normal draws behind the fixed states."""
    signal: Panel


class Independent(eqx.Module):
    """One copy of some dynamics for each series: every array of `moving` and `fixed` has a first axis of series.

    Attributes:
        fixed: Seasons and coefficients that take no shocks. They are a regression, and stay out of the filter.
        design: What each of their draws adds to the signal, and last what their means do.
        shared: The prior of the factors that all series share. Each multiplies one of their scales, the `pooled`.
        ambiguous: Orthonormal changes of the initial draws that leave every signal as it is. The common draws come
            first, and then by state and series those of `moving` and `fixed`.
    """

    moving: Dynamics
    fixed: Dynamics | None
    design: Float[Any, "coefficient+1 series time"]
    effects: Float[Any, "time #series state"] | None
    shared: ScalePrior
    pooled: tuple[int, ...] = eqx.field(static=True)
    ambiguous: Float[Any, "direction draw"]

    @property
    def precisions(self) -> Float[Array, "shock series time"]:
        """Those of the moving states' shocks, in units of their deviations."""
        return jax.vmap(lambda dynamics: dynamics.precisions, out_axes=1)(self.moving)

    def scales(self, state: IndependentState) -> SeriesScales:
        """The deviations and dampings of each series, with the shared factors in them."""
        places = np.array(self.pooled, int)[:, None] == np.arange(state.scales.shape[1])
        return state.scales * jnp.where(places, jnp.abs(state.shared)[:, None], 1).prod(0)

    def evolution(self, scales: SeriesScales) -> Evolution:
        """That of the moving states, with a lane for each series."""
        return jax.vmap(Dynamics.evolution, out_axes=-1)(self.moving, scales)

    def condition(self, scales: SeriesScales, weight: Panel, linear: Panel) -> Conditionals:
        """The conditionals of the moving draws under the log likelihood Σ (linear × signal − ½ weight × signal²)."""
        loading = jnp.moveaxis(self.moving.spread_out(self.moving.loading[:, :, 0].transpose(2, 0, 1)), -1, 1)
        information = (weight.T[:, None] * loading)[:, None] * loading[:, :, None]
        return condition(self.evolution(scales), Evidence(information, linear.T[:, None] * loading))

    def moving_signal(self, states: States) -> Panel:
        loading = self.moving.loading[:, :, 0].swapaxes(0, 1)
        return total(jnp.stack([row * states[n] for n, row in zip(self.moving.loaded, loading, strict=True)]), 0)

    def fixed_signal(self, coefficients: Coefficients) -> Panel:
        return (self.design[:-1] * coefficients).sum(0) + self.design[-1]

    def log_density(self, path: Path) -> Float[Array, " series"]:
        return jax.vmap(Dynamics.log_density, (0, 1))(self.moving, path)

    def with_signal(self, state: IndependentState) -> IndependentState:
        """The state with the signal that follows from its unknowns."""
        moving = self.moving_signal(self.evolution(self.scales(state)).states(state.path))
        return state._replace(signal=moving + self.fixed_signal(state.coefficients))

    def blank(self) -> tuple[Path, Coefficients]:
        """Draws that are all zero."""
        return self.moving.blank(self.design.shape[1]), jnp.zeros_like(self.design[:-1, :, :1])
