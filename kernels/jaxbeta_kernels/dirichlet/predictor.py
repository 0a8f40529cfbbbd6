"""A linear predictor with a copy of some dynamics for each part."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent import coordinates
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.joint import Scalar
from jaxbeta_kernels.latent.parts import Part, Rows
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.record import Draw
from jaxbeta_kernels.statespace.kalman import Start

PartScales = Float[Array, "part scale"]
Coefficients = Float[Array, "coefficient part"]
"""The standard normal draws behind the fixed states."""


def interleaved(chosen: Array, others: Array, is_chosen: np.ndarray) -> Array:
    """The rows of two arrays, in the order of a mask that says which of them comes next."""
    if is_chosen.all() or not is_chosen.any():
        return chosen if is_chosen.any() else others
    rows = {True: iter(chosen), False: iter(others)}
    return jnp.stack([next(rows[kind]) for kind in is_chosen])


class Predictor(eqx.Module):
    """Every array of `moving` and `fixed` has a first axis of parts. The dispersion has one part.

    Attributes:
        fixed: Seasons and coefficients that take no shocks. They are a regression, and stay out of the filter.
        design: What each of their draws adds to the signal, and last what their means do.
        prior: That of the unknown scales. A part's scale is `relative` times the one that `sources` names.
        factors: The prior of what the parts share of each pooled scale.
        pooled: The place of each such scale among the unknown ones, with that of its factor.
        tied: For each Student t shock, whether the parts share its weight.
        constant: The outputs that never change.
        centred: The outputs of which the data tell only the differences between parts.
        contrasted: The moving states to which a number can be added in all parts, with no effect on any share.
    """

    moving: Dynamics
    fixed: Dynamics | None
    design: Float[Any, "time coefficient+1 part"]
    prior: ScalePrior
    factors: ScalePrior
    relative: Float[Any, "part scale"]
    sources: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    pooled: tuple[tuple[int, int], ...] = eqx.field(static=True)
    tied: tuple[bool, ...] = eqx.field(static=True)
    constant: tuple[str, ...] = eqx.field(static=True)
    centred: tuple[str, ...] = eqx.field(static=True)
    contrasted: tuple[int, ...] = eqx.field(static=True)

    @property
    def parts(self) -> int:
        return len(self.relative)

    @property
    def systems(self) -> dict[str, Dynamics]:
        return {"moving": self.moving} | ({"fixed": self.fixed} if self.fixed else {})

    def _by_part(self, scales: Scales) -> PartScales:
        return self.relative * scales[np.array(self.sources, int)]

    def scales(self, free: Scales) -> tuple[PartScales, Scalar]:
        """The scales at the coordinates of the factors and then of the unknown scales; and the log density of those."""
        _, which = np.array(self.pooled, int).reshape(-1, 2).T
        factors, of_factors = coordinates.constrained(self.factors, free[: self.factors.count])
        scales, of_scales = coordinates.constrained(self.prior, free[self.factors.count :], factors[which])
        return self._by_part(scales), of_factors + of_scales

    def sample_scales(self, key: PRNGKeyArray) -> PartScales:
        """A draw from the prior."""
        places, which = np.array(self.pooled, int).reshape(-1, 2).T
        factors = self.factors.sample(jax.random.fold_in(key, len(self.prior.blocks)), self.design.dtype)
        return self._by_part(self.prior.sample(key, self.design.dtype).at[places].multiply(factors[which]))

    def white_variables(self) -> dict[str, Array]:
        """Those of the moving states, at zero. "tied" and "untied" are behind the weights of Student t shocks."""
        times, tied = len(self.design), sum(self.tied)
        shapes = {
            "initial": (self.parts, self.moving.size),
            "shocks": (times, len(self.moving.driven), self.parts),
            "tied": (times, tied),
            "untied": (times, len(self.tied) - tied, self.parts),
        }
        return {name: jnp.zeros(shape, self.design.dtype) for name, shape in shapes.items()}

    def copies(self, scales: PartScales, white: dict[str, Array]) -> tuple[Part, Scalar]:
        """The moving dynamics with these unknowns, and the log weight of their Student t shocks."""
        moving, is_tied = self.moving, np.array(self.tied, bool)
        tied, of_tied = coordinates.spreads(white["tied"], moving.df[0, is_tied])
        untied, of_untied = coordinates.spreads(white["untied"], moving.df[:, ~is_tied])
        tied = jnp.broadcast_to(tied[..., None], (*tied.shape, self.parts))
        spreads = interleaved(tied.swapaxes(0, 1), untied.swapaxes(0, 1), is_tied).swapaxes(0, 1)

        places = np.array([moving.loaded.index(state) for state in moving.regressors], int)
        rows = Rows(white["shocks"], spreads, moving.loading[:, places].T)
        start = Start(moving.initial_mean, moving.initial_factor)
        return Part(moving, scales, start, white["initial"], rows), of_tied + of_untied

    def named(self, process: str, draws: Mapping[str, Draw]) -> dict[str, Any]:
        """The paths, deviations and dampings of these draws, in JAX or NumPy arrays with the parts last."""
        found: dict[str, Any] = {}
        for kind, dynamics in self.systems.items():
            found |= draws[kind].named(process, dataclasses.replace(dynamics, heavy=()))
        for name in (f"{process}_{output}" for output in self.centred):
            found[name] = found[name] - found[name].mean(-1, keepdims=True)
        for name in (f"{process}_{output}" for output in self.constant):
            found[name] = found[name][0]
        return found if self.parts > 1 else {name: value[..., 0] for name, value in found.items()}
