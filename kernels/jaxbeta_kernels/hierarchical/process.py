"""The linear predictor of the mean or of the dispersion: common states, plus states of each series' own."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import block_diag

from jaxbeta_kernels.hierarchical.dynamics import Dynamics, Path
from jaxbeta_kernels.hierarchical.priors import ScalePrior, Scales
from jaxbeta_kernels.hierarchical.randomness import normal_like

Basis = Float[Array, "series contrast"]
"""Orthonormal contrasts between the series."""
Panel = Float[Array, "time series"]


class ProcessState(NamedTuple):
    """The unknowns of a process. The own draws sum to zero over the series; `signal` follows from the rest."""

    scales: Scales
    common: Path
    own: Path | None
    signal: Panel


class Process(eqx.Module):
    """The common and own dynamics. The scales of the common one come first.

    Attributes:
        contrasts: How many contrasts of the own states are filtered jointly with the common states. With one fewer
            than there are series, that is all of them.
    """

    common: Dynamics
    own: Dynamics | None
    contrasts: int = eqx.field(static=True)
    series: int = eqx.field(static=True)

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

    def split(self, scales: Scales) -> tuple[Scales, Scales]:
        """The common and the own scales."""
        return scales[: self.common.prior.count], scales[self.common.prior.count :]

    def log_density(self, state: ProcessState) -> Float[Array, ""]:
        own = 0.0 if state.own is None else state.own.log_density
        return self.prior.log_density(state.scales) + state.common.log_density + own

    def states(self, state: ProcessState) -> tuple[Float[Array, "time state"], Float[Array, "time series own"] | None]:
        """The common and the own states."""
        common, own = self.split(state.scales)
        return self.common.states(common, state.common), self.own and state.own and self.own.states(own, state.own)

    def signal(self, common: Float[Array, "time state"], own: Float[Array, "time series own"] | None) -> Panel:
        signal = self.common.signal(common) + (0.0 if self.own is None or own is None else self.own.signal(own))
        return jnp.broadcast_to(signal, (len(signal), self.series))

    def draw_paths(self, key: PRNGKeyArray) -> tuple[Path, Path | None]:
        """Common and own draws from the prior."""
        common, own = normal_like(key, (self.common.blank(), self.own and self.own.blank(self.series)))
        return common, jax.tree.map(lambda x: x - x.mean(-2, keepdims=True), own)

    def state(self, scales: Scales, common: Path, own: Path | None) -> ProcessState:
        """The state with these unknowns."""
        state = ProcessState(scales, common, own, self.common.loading[..., 0])
        return state._replace(signal=self.signal(*self.states(state)))

    def with_all_contrasts(self) -> "Process":
        return dataclasses.replace(self, contrasts=self.series - 1 if self.own else 0)

    def joint(self, basis: Basis) -> Dynamics:
        """The dynamics of the common states and of the own states' coordinates in `basis`."""
        common, own = self.common, self.own
        if own is None:
            return common
        parts = [common] + [own] * self.contrasts
        loadings = [common.loading] + [own.loading * contrast[:, None] for contrast in basis.T]
        loadings = [jnp.broadcast_to(x, (len(x), self.series, x.shape[2])) for x in loadings]
        starts = [len(common.initial_mean) + n * len(own.initial_mean) for n in range(self.contrasts)]
        return dataclasses.replace(
            common,
            matrix=jax.scipy.linalg.block_diag(*(part.matrix for part in parts)),
            pattern=tuple(map(tuple, block_diag(*(part.pattern for part in parts)).tolist())),
            loading=jnp.concatenate(loadings, axis=-1),
            initial_mean=jnp.concatenate([part.initial_mean for part in parts]),
            initial_factor=jax.scipy.linalg.block_diag(*(part.initial_factor for part in parts)),
            prior=ScalePrior(sum((part.prior.blocks for part in parts), ())),
            driven=common.driven + tuple(start + state for start in starts for state in own.driven),
        )

    def joint_scales(self, scales: Scales) -> Scales:
        common, own = self.split(scales)
        return jnp.concatenate([common] + [own] * self.contrasts)

    def to_joint(self, basis: Basis, state: ProcessState) -> Path:
        """The draws of the joint dynamics."""
        if state.own is None:
            return state.common

        def join(common: Array, own: Array) -> Array:
            flat = _coordinates(basis, own).reshape(*common.shape[:-1], self.contrasts * own.shape[-1])
            return jnp.concatenate([common, flat], axis=-1)

        return jax.tree.map(join, state.common, state.own)

    def from_joint(self, basis: Basis, joint: Path) -> tuple[Path, Path | None]:
        """The common draws, and the part of the own draws that lies in the span of `basis`."""
        if self.own is None:
            return joint, None

        def spread(joint: Array, common: Array, own: Array) -> Array:
            coordinates = joint[..., common.shape[-1] :].reshape(*joint.shape[:-1], self.contrasts, own.shape[-1])
            return _combine(basis, coordinates)

        common = jax.tree.map(lambda joint, blank: joint[..., : blank.shape[-1]], joint, self.common.blank())
        return common, jax.tree.map(spread, joint, common, self.own.blank())


def _coordinates(basis: Basis, own: Float[Array, "*time series k"]) -> Float[Array, "*time contrast k"]:
    return (basis[..., None] * own[..., None, :]).sum(-3)


def _combine(basis: Basis, coordinates: Float[Array, "*time contrast k"]) -> Float[Array, "*time series k"]:
    return (basis[..., None] * coordinates[..., None, :, :]).sum(-2)


def outside(basis: Basis, own: Float[Array, "*time series k"]) -> Float[Array, "*time series k"]:
    """What is left of `own` without its mean over the series and its part in the span of `basis`."""
    return own - own.mean(-2, keepdims=True) - _combine(basis, _coordinates(basis, own))
