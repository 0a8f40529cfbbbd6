"""White variables for a whole process, at a cost linear in the number of series.

The common states and a few contrasts of the own states share one exact filter. In a small panel those are all the
contrasts. In a large one the rest share a filter that gives every series the average weight.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import once
from jaxbeta_kernels.latent.averaging import Averaging
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.process import Basis, Process, ProcessState, outside
from jaxbeta_kernels.statespace.information import Conditionals, Path

_EACH: Any = Conditionals(None, None, 0, None, None, 0)  # type: ignore[arg-type]
"""The series axes of conditionals that differ only in their centres."""


class Approximation(NamedTuple):
    """A quadratic in place of each site's log density: its curvature, and its slope at the signal `point`."""

    point: Panel
    slope: Panel
    weight: Panel

    @property
    def linear(self) -> Panel:
        """The slope at zero."""
        return self.slope + self.weight * self.point

    def less(self, signal: Panel | float) -> "Approximation":
        """As a function of what is added to `signal`."""
        return self._replace(point=self.point - signal)


class Split(NamedTuple):
    """Draws or white variables: those of the joint dynamics, and the rest of the own ones."""

    joint: Path
    rest: Path | None


class Unknowns(NamedTuple):
    """A process's state as the filters split it."""

    scales: Scales
    draws: Split
    signal: Panel
    log_volume: Float[Array, ""]
    """With any correction of the prior."""


class Filters(NamedTuple):
    joint: Conditionals
    rest: Conditionals | None


class Point(NamedTuple):
    """White variables, what they stand for, and the conditionals between the two."""

    white: Split
    at: Unknowns
    filters: Filters


def choose_basis(key: PRNGKeyArray, process: Process, weight: Panel) -> Basis:
    """Contrasts for the joint filter: all of them, or those that are most entangled with the common states.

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


class Whitening:
    """The map between a process's state and its white variables, for one approximation and any scales."""

    def __init__(
        self, key: PRNGKeyArray, process: Process, approximation: Approximation, averaging: Averaging | None = None
    ) -> None:
        self.process, self.approximation, self.averaging = process, approximation, averaging
        self.basis = choose_basis(key, process, approximation.weight)
        self.joint = process.joint(self.basis)
        self.information = self.joint.information(approximation.weight)
        self.direct: Array | float = 0.0
        if averaging:
            stiffness, self.direct = averaging.evidence(self.joint.size)
            self.information += jnp.where(np.eye(self.joint.size, dtype=bool), stiffness[:, None], 0)
        self.own = process.own if process.has_rest else None

    def _rest_filter(self, scales: Scales) -> Conditionals | None:
        if (own := self.own) is None:
            return None
        point, slope, weight = self.approximation
        linear = slope + weight.mean(0) * (point - point.mean(0))
        average = own.information(weight) / self.process.series

        def build(loading: Array, linear: Array) -> Conditionals:
            alone = dataclasses.replace(own, loading=loading[:, None])
            return alone.condition(self.process.split(scales)[1], average, linear[None])

        return jax.vmap(build, (1, 0), _EACH)(jnp.broadcast_to(own.loading, (len(own.loaded), *linear.shape)), linear)

    def _joint_filter(self, scales: Scales, rest_signal: Panel | float) -> Conditionals:
        linear = self.approximation.linear - self.approximation.weight * rest_signal
        return self.joint.condition(self.process.joint_scales(scales), self.information, linear, self.direct)

    def _unwhiten_rest(self, rest_filter: Conditionals | None, white: Path | None) -> tuple[Path | None, Panel | float]:
        if self.own is None or rest_filter is None or white is None:
            return None, 0.0
        found = jax.vmap(Conditionals.unwhiten, (_EACH, 1), 1)(rest_filter, white)
        path, states = jax.tree.map(lambda x: outside(self.basis, x), found)
        return path, self.own.signal(states)

    def _unknowns(self, scales: Scales, filters: Filters, draws: Split, states: Array, rest: Panel | float) -> Unknowns:
        copies = self.process.series - 1 - self.process.contrasts
        log_volume = filters.joint.log_volume + (0.0 if filters.rest is None else copies * filters.rest.log_volume)
        log_volume += self.averaging.log_correction(draws.joint, states) if self.averaging else 0
        signal = once(jnp.broadcast_to(self.joint.signal(states) + rest, self.approximation.point.shape))
        return Unknowns(scales, draws, signal, log_volume)

    def blank(self) -> Split:
        """White variables that are all zero."""
        return Split(self.joint.blank(), self.own.blank(self.process.series) if self.own else None)

    def restricted(self, white: Split) -> Split:
        """The white variables without the parts of the rest that `unwhiten` ignores."""
        return white._replace(rest=jax.tree.map(lambda x: outside(self.basis, x), white.rest))

    def whiten(self, state: ProcessState) -> Point:
        """A state with its white variables."""
        rest_filter, rest, rest_white = self._rest_filter(state.scales), None, None
        rest_signal: Panel | float = 0.0
        if self.own is not None and rest_filter is not None:
            rest = jax.tree.map(lambda x: outside(self.basis, x), state.own)
            rest_white, states = jax.vmap(Conditionals.whiten, (_EACH, 1), 1)(rest_filter, rest)
            rest_signal = self.own.signal(states)
        filters = Filters(self._joint_filter(state.scales, rest_signal), rest_filter)
        draws = Split(self.process.to_joint(self.basis, state), rest)
        white, states = filters.joint.whiten(draws.joint)
        return Point(
            Split(white, rest_white), self._unknowns(state.scales, filters, draws, states, rest_signal), filters
        )

    def unwhiten(self, scales: Scales, white: Split, filters: Filters | None = None) -> Point:
        """The inverse of `whiten`. It builds the conditionals unless they are given."""
        rest_filter = self._rest_filter(scales) if filters is None else filters.rest
        rest, rest_signal = self._unwhiten_rest(rest_filter, white.rest)
        filters = filters or Filters(self._joint_filter(scales, rest_signal), rest_filter)
        joint, states = filters.joint.unwhiten(white.joint)
        return Point(white, self._unknowns(scales, filters, Split(joint, rest), states, rest_signal), filters)

    def log_prior(self, at: Unknowns) -> Float[Array, ""]:
        """The prior density of the scales and the white variables."""
        draws = self.joint.log_density(at.draws.joint)
        draws += self.own.log_density(at.draws.rest) if self.own and at.draws.rest else 0
        return self.process.prior.log_density(at.scales) + draws + at.log_volume

    def state(self, at: Unknowns) -> ProcessState:
        common, own = self.process.from_joint(self.basis, at.draws.joint)
        own = own if at.draws.rest is None else jax.tree.map(jnp.add, own, at.draws.rest)
        return ProcessState(at.scales, common, own, at.signal)
