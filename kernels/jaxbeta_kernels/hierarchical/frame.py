"""White variables for a whole process, at a cost linear in the number of series.

The common states and a few contrasts of the own states share one exact guide. In a small panel those are all the
contrasts. In a large one the rest share a guide that gives every series the average weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import helmert

from jaxbeta_kernels.hierarchical import guide
from jaxbeta_kernels.hierarchical.dynamics import BY_SERIES, Dynamics, Path
from jaxbeta_kernels.hierarchical.guide import Guide
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.hierarchical.process import Basis, Panel, Process, ProcessState, outside

_EACH = Guide(None, None, 1, None, 0, None, None, None)  # type: ignore[arg-type]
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


class White(NamedTuple):
    joint: Path
    rest: Path | None


class Guides(NamedTuple):
    joint: Guide
    rest: Guide | None


def information(loading: Float[Array, "time #series state"], weight: Panel) -> Float[Array, "time state state"]:
    """Σᵢ weightᵢ Fᵢ Fᵢ′ at each time."""
    if loading.shape[1] == 1:
        weight = weight.sum(1, keepdims=True)
    return jnp.einsum("tik,til->tkl", loading * weight[..., None], loading, precision="highest")


def choose_basis(key: PRNGKeyArray, process: Process, weight: Panel) -> Basis:
    """Contrasts for the joint guide: all of them, or those that are most entangled with the common states.

    The data couple the common states to the contrast that follows the weights, as when some series are missing.
    """
    if not process.has_rest:
        return jnp.asarray(helmert(process.series).T[:, : process.contrasts], weight.dtype)
    uniforms = jax.random.uniform(key, (process.contrasts, process.series + 1), weight.dtype)
    patterns = weight[(uniforms[:, 0] * len(weight)).astype(np.int32)]
    largest = patterns.max(1, keepdims=True)
    contrasts: list[Array] = []
    for pattern in patterns / jnp.where(largest > 0, largest, 1) + 0.01 * uniforms[:, 1:]:
        for _ in range(2):  # Twice, to be orthogonal to rounding error.
            pattern = pattern - pattern.mean() - sum(other * (other * pattern).sum() for other in contrasts)
        contrasts.append(pattern / jnp.linalg.norm(pattern))
    return jnp.stack(contrasts, axis=1)


class Frame:
    """The map between a process's state and its white variables, for one stand-in and any scales."""

    def __init__(self, key: PRNGKeyArray, process: Process, stand_in: StandIn) -> None:
        self.process, self.stand_in = process, stand_in
        self.basis = choose_basis(key, process, stand_in.weight)
        self.joint = process.joint(self.basis)
        self.information = information(self.joint.loading, stand_in.weight)
        self.own: Dynamics | None = process.own if process.has_rest else None

    def _rest_guide(self, scales: Scales) -> Guide | None:
        if self.own is None:
            return None
        point, slope, weight = self.stand_in
        pull = slope + weight.mean(1, keepdims=True) * (point - point.mean(1, keepdims=True))
        average = information(self.own.loading, weight) / self.process.series
        build = jax.vmap(guide.build, (None, None, None, 1), _EACH)
        return build(self.own, self.process.split(scales)[1], average, self.own.loading * pull[..., None])

    def _joint_guide(self, scales: Scales, rest_signal: Panel | float) -> Guide:
        pull = self.stand_in.pull - self.stand_in.weight * rest_signal
        pull = (self.joint.loading * pull[..., None]).sum(1)
        return guide.build(self.joint, self.process.joint_scales(scales), self.information, pull)

    def _colour_rest(self, rest_guide: Guide | None, white: Path | None) -> tuple[Path | None, Panel | float]:
        if self.own is None:
            return None, 0.0
        colour = jax.vmap(guide.colour, (None, _EACH, BY_SERIES), (BY_SERIES, 1))
        path, states = jax.tree.map(lambda x: outside(self.basis, x), colour(self.own, rest_guide, white))
        return path, self.own.signal(states)

    def _assemble(
        self, scales: Scales, joint_guide: Guide, white: Path, rest: Path | None, rest_signal: Panel | float
    ) -> ProcessState:
        joint, states = guide.colour(self.joint, joint_guide, white)
        common, own = self.process.from_joint(self.basis, joint)
        signal = jnp.broadcast_to(self.joint.signal(states) + rest_signal, self.stand_in.point.shape)
        return ProcessState(scales, common, own if rest is None else jax.tree.map(jnp.add, own, rest), signal)

    def blank(self) -> White:
        """White variables that are all zero."""
        return White(self.joint.blank(), self.own and self.own.blank(self.process.series))

    def guides(self, scales: Scales) -> Guides:
        """Guides in which the joint one ignores the rest, so that they do not depend on any path."""
        return Guides(self._joint_guide(scales, 0.0), self._rest_guide(scales))

    def log_volume(self, guides: Guides) -> Float[Array, ""]:
        copies = self.process.series - 1 - self.process.contrasts
        return guides.joint.log_volume + (0.0 if guides.rest is None else copies * guides.rest.log_volume)

    def whiten(self, state: ProcessState) -> tuple[White, Guides]:
        """The white variables of a state, and the guides that gave them."""
        rest_guide, rest_white, rest_signal = self._rest_guide(state.scales), None, 0.0
        if self.own is not None:
            rest = jax.tree.map(lambda x: outside(self.basis, x), state.own)
            states = self.own.states(self.process.split(state.scales)[1], rest)
            rest_white = jax.vmap(guide.whiten, (_EACH, BY_SERIES, 1), BY_SERIES)(rest_guide, rest, states)
            rest_signal = self.own.signal(states)
        joint, joint_guide = self.process.to_joint(self.basis, state), self._joint_guide(state.scales, rest_signal)
        states = self.joint.states(self.process.joint_scales(state.scales), joint)
        return White(guide.whiten(joint_guide, joint, states), rest_white), Guides(joint_guide, rest_guide)

    def colour(self, scales: Scales, white: White) -> tuple[ProcessState, Guides]:
        """The inverse of `whiten`."""
        rest_guide = self._rest_guide(scales)
        rest, rest_signal = self._colour_rest(rest_guide, white.rest)
        joint_guide = self._joint_guide(scales, rest_signal)
        return self._assemble(scales, joint_guide, white.joint, rest, rest_signal), Guides(joint_guide, rest_guide)

    def recolour(self, scales: Scales, guides: Guides, white: White) -> ProcessState:
        """The state under guides that are already built."""
        return self._assemble(scales, guides.joint, white.joint, *self._colour_rest(guides.rest, white.rest))
