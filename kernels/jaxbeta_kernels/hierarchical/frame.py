"""White variables for a whole process, at a cost linear in the number of series.

The common states and a few contrasts of the own states share one exact guide. In a small panel those are all the
contrasts. In a large one the rest share a guide that gives every series the average weight.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import once
from jaxbeta_kernels.hierarchical import guide
from jaxbeta_kernels.hierarchical.dynamics import Path
from jaxbeta_kernels.hierarchical.guide import Conditionals, Guide, Panel
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.hierarchical.process import Basis, Process, ProcessState, outside

_CENTRES: Any = Conditionals(None, 0, None)  # type: ignore[arg-type]
_EACH = Guide(None, _CENTRES, _CENTRES, None)  # type: ignore[arg-type]
"""The series axes of guides that differ only in their centres."""


class StandIn(NamedTuple):
    """A quadratic in place of each site's log density: its curvature, and its slope at the signal `point`."""

    point: Panel
    slope: Panel
    weight: Panel

    @property
    def pull(self) -> Panel:
        """The slope at zero."""
        return self.slope + self.weight * self.point


class Split(NamedTuple):
    """Draws or white variables: those of the joint dynamics, and the rest of the own ones."""

    joint: Path
    rest: Path | None


class Coloured(NamedTuple):
    """A process's state in a frame."""

    scales: Scales
    draws: Split
    signal: Panel
    log_volume: Float[Array, ""]


class Guides(NamedTuple):
    joint: Guide
    rest: Guide | None


class Point(NamedTuple):
    """White variables, what they stand for, and the guides between the two."""

    white: Split
    at: Coloured
    guides: Guides


def choose_basis(key: PRNGKeyArray, process: Process, weight: Panel) -> Basis:
    """Contrasts for the joint guide: all of them, or those that are most entangled with the common states.

    The data couple the common states to the contrast that follows the weights, as when some series are missing.
    """
    if not process.has_rest:
        return process.fixed_basis()
    uniforms = jax.random.uniform(key, (process.contrasts, process.series + 1), weight.dtype)
    patterns = weight.T[(uniforms[:, 0] * weight.shape[1]).astype(jnp.int32)]
    largest = patterns.max(1, keepdims=True)
    contrasts: list[Array] = []
    for pattern in patterns / jnp.where(largest > 0, largest, 1) + 0.01 * uniforms[:, 1:]:
        for _ in range(2):  # Twice, to be orthogonal to rounding error.
            pattern = pattern - pattern.mean() - sum(other * (other * pattern).sum() for other in contrasts)
        contrasts.append(pattern / jnp.linalg.norm(pattern))
    return jnp.stack(contrasts)


class Frame:
    """The map between a process's state and its white variables, for one stand-in and any scales."""

    def __init__(self, key: PRNGKeyArray, process: Process, stand_in: StandIn) -> None:
        self.process, self.stand_in = process, stand_in
        self.basis = choose_basis(key, process, stand_in.weight)
        self.joint = process.joint(self.basis)
        self.information = guide.information(self.joint, stand_in.weight)
        self.own = process.own if process.has_rest else None

    def _rest_guide(self, scales: Scales) -> Guide | None:
        if (own := self.own) is None:
            return None
        point, slope, weight = self.stand_in
        pull = slope + weight.mean(0) * (point - point.mean(0))
        average = guide.information(own, weight) / self.process.series

        def build(loading: Array, pull: Array) -> Guide:
            alone = dataclasses.replace(own, loading=loading[:, None])
            return guide.build(alone, self.process.split(scales)[1], average, pull[None])

        return jax.vmap(build, (1, 0), _EACH)(jnp.broadcast_to(own.loading, (len(own.loaded), *pull.shape)), pull)

    def _joint_guide(self, scales: Scales, rest_signal: Panel | float) -> Guide:
        pull = self.stand_in.pull - self.stand_in.weight * rest_signal
        return guide.build(self.joint, self.process.joint_scales(scales), self.information, pull)

    def _colour_rest(self, rest_guide: Guide | None, white: Path | None) -> tuple[Path | None, Panel | float]:
        if self.own is None or rest_guide is None or white is None:
            return None, 0.0
        coloured = jax.vmap(guide.colour, (None, _EACH, 1), 1)(self.own, rest_guide, white)
        path, states = jax.tree.map(lambda x: outside(self.basis, x), coloured)
        return path, self.own.signal(states)

    def _coloured(self, scales: Scales, guides: Guides, draws: Split, states: Array, rest: Panel | float) -> Coloured:
        copies = self.process.series - 1 - self.process.contrasts
        log_volume = guides.joint.log_volume + (0.0 if guides.rest is None else copies * guides.rest.log_volume)
        signal = once(jnp.broadcast_to(self.joint.signal(states) + rest, self.stand_in.point.shape))
        return Coloured(scales, draws, signal, log_volume)

    def blank(self) -> Split:
        """White variables that are all zero."""
        return Split(self.joint.blank(), self.own.blank(self.process.series) if self.own else None)

    def restricted(self, white: Split) -> Split:
        """The white variables without the parts of the rest that `colour` ignores."""
        return white._replace(rest=jax.tree.map(lambda x: outside(self.basis, x), white.rest))

    def whiten(self, state: ProcessState) -> Point:
        """A state in this frame."""
        rest_guide, rest, rest_white = self._rest_guide(state.scales), None, None
        rest_signal: Panel | float = 0.0
        if self.own is not None and rest_guide is not None:
            rest = jax.tree.map(lambda x: outside(self.basis, x), state.own)
            rest_white, states = jax.vmap(guide.whiten, (None, _EACH, 1), 1)(self.own, rest_guide, rest)
            rest_signal = self.own.signal(states)
        guides = Guides(self._joint_guide(state.scales, rest_signal), rest_guide)
        draws = Split(self.process.to_joint(self.basis, state), rest)
        white, states = guide.whiten(self.joint, guides.joint, draws.joint)
        return Point(Split(white, rest_white), self._coloured(state.scales, guides, draws, states, rest_signal), guides)

    def colour(self, scales: Scales, white: Split, guides: Guides | None = None) -> Point:
        """The inverse of `whiten`. It builds the guides unless they are given."""
        rest_guide = self._rest_guide(scales) if guides is None else guides.rest
        rest, rest_signal = self._colour_rest(rest_guide, white.rest)
        guides = guides or Guides(self._joint_guide(scales, rest_signal), rest_guide)
        joint, states = guide.colour(self.joint, guides.joint, white.joint)
        return Point(white, self._coloured(scales, guides, Split(joint, rest), states, rest_signal), guides)

    def log_prior(self, at: Coloured) -> Float[Array, ""]:
        """The prior density of the scales and the white variables."""
        draws = sum(path.log_density for path in at.draws if path is not None)
        return self.process.prior.log_density(at.scales) + draws + at.log_volume

    def state(self, at: Coloured) -> ProcessState:
        common, own = self.process.from_joint(self.basis, at.draws.joint)
        own = own if at.draws.rest is None else jax.tree.map(jnp.add, own, at.draws.rest)
        return ProcessState(at.scales, common, own, at.signal)
