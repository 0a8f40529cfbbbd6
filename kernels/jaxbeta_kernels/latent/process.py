"""The linear predictor of the mean or of the dispersion: common states, plus states of each series' own."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.linalg import helmert

from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics, Panel, centred, joined
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.statespace.information import Path

Basis = Float[Array, "contrast series"]
"""Orthonormal contrasts between the series."""


class ProcessState(NamedTuple):
    """The unknowns of a process. The own draws sum to zero over the series; `signal` follows from the rest."""

    scales: Scales
    common: Path
    own: Path | None
    signal: Panel

    @property
    def paths(self) -> list[Path]:
        return [self.common] if self.own is None else [self.common, self.own]


class Process(eqx.Module):
    """The common and own dynamics. The scales of the common one come first.

    Attributes:
        contrasts: How many contrasts of the own states are filtered jointly with the common states. With one fewer
            than there are series, that is all of them.
        known: Whether there is nothing to draw, as when only the independent part of the mean has unknowns.
    """

    common: Dynamics
    own: Dynamics | None
    contrasts: int = eqx.field(static=True)
    series: int = eqx.field(static=True)
    known: bool = eqx.field(static=True, default=False)

    @property
    def parts(self) -> dict[str, Dynamics]:
        return {"common": self.common} | ({"own": self.own} if self.own else {})

    @property
    def prior(self) -> ScalePrior:
        return ScalePrior(sum((part.prior.blocks for part in self.parts.values()), ()))

    @property
    def has_rest(self) -> bool:
        """Whether some own states are left out of the joint filter."""
        return self.own is not None and self.contrasts < self.series - 1

    def split(self, scales: Scales) -> list[Scales]:
        """The scales of each part."""
        return [scales[: self.common.prior.count], scales[self.common.prior.count :]][: len(self.parts)]

    def states(self, scales: Scales, paths: list[Path]) -> list[Float[Array, "state *series time"]]:
        """The states of each part."""
        parts = zip(self.parts.values(), self.split(scales), paths, strict=True)
        return [part.states(own_scales, path) for part, own_scales, path in parts]

    def state(self, scales: Scales, common: Path, own: Path | None) -> ProcessState:
        """The state with these unknowns."""
        states = self.states(scales, [common] if own is None else [common, own])
        signals = [part.signal(x) for part, x in zip(self.parts.values(), states, strict=True)]
        return ProcessState(scales, common, own, sum(signals, jnp.zeros((self.series, 1), scales.dtype)))

    def with_all_contrasts(self) -> "Process":
        return dataclasses.replace(self, contrasts=self.series - 1 if self.own else 0)

    def fixed_basis(self) -> Basis:
        return jnp.asarray(helmert(self.series)[: self.contrasts], self.common.loading.dtype)

    def joint(self, basis: Basis) -> Dynamics:
        """The dynamics of the common states and of the own states' coordinates in `basis`."""
        if (own := self.own) is None:
            return self.common
        return joined([self.common, *(dataclasses.replace(own, loading=own.loading * row[:, None]) for row in basis)])

    def joint_scales(self, scales: Scales) -> Scales:
        common, *own = self.split(scales)
        return jnp.concatenate([common] + own * self.contrasts)

    def to_joint(self, basis: Basis, state: ProcessState) -> Path:
        """The draws of the joint dynamics."""
        if state.own is None:
            return state.common
        return jax.tree.map(lambda c, own: jnp.concatenate([c, *_coordinates(basis, own)]), state.common, state.own)

    def from_joint(self, basis: Basis, joint: Path) -> tuple[Path, Path | None]:
        """The common draws, and the part of the own draws that lies in the span of `basis`."""
        if self.own is None:
            return joint, None
        pieces = []
        for draws, size in zip(joint, (self.common.size, len(self.common.driven)), strict=True):
            coordinates = draws[size:].reshape(self.contrasts, (len(draws) - size) // self.contrasts, draws.shape[1])
            pieces.append((draws[:size], _combine(basis, coordinates)))
        common, own = zip(*pieces, strict=True)
        return Path(*common), Path(*own)


def _coordinates(basis: Basis, own: Float[Array, "n series time"]) -> Float[Array, "contrast n time"]:
    return total(basis[:, None, :, None] * own, 2)


def _combine(basis: Basis, coordinates: Float[Array, "contrast n time"]) -> Float[Array, "n series time"]:
    return total(basis[:, None, :, None] * coordinates[:, :, None], 0)


def outside(basis: Basis, own: Float[Array, "n series time"]) -> Float[Array, "n series time"]:
    """What is left of `own` without its mean over the series and its part in the span of `basis`."""
    return centred(own) - _combine(basis, _coordinates(basis, own))
