"""The states of a discount filter, and the linear half of a step: evolution and linear Bayes.

Every array but the transition may have one more axis at its end, of lanes. On a CPU that is quicker than `vmap`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.newton import solve
from jaxbeta_kernels.statespace.transition import Sparse, apply

Loaded = tuple[int, ...] | None

_FEW_STATES = 6


class Moments(NamedTuple):
    """A distribution known only by its first two moments."""

    mean: Float[Any, "... size"]
    covariance: Float[Any, "... size size"]


class State(NamedTuple):
    """All that a filter carries from one time to the next."""

    moments: Moments
    held: Float[Any, "state state"]
    """The W that discounting last gave, which stays in force for states that the data stop informing."""
    informed: Bool[Any, " state"]


class Revision(NamedTuple):
    """What an observation does to the predictors: their mean moves by `shift`, and their covariance from Q to Q*."""

    cross: Float[Any, "... predictor state"]
    """F′R, their prior covariance with the states."""
    before: Float[Any, "... predictor predictor"]
    shift: Float[Any, "... predictor"]
    after: Float[Any, "... predictor predictor"]
    used: Bool[Any, "..."]
    scale: Float[Any, "..."]
    """The variance to which the system's `ratios` refer from now on."""


class Shock(NamedTuple):
    """An intervention: one more shock to each state, independent of the others, with known moments."""

    mean: Float[Any, "... state"]
    variance: Float[Any, "... state"]


class System(eqx.Module):
    """θₜ = G θₜ₋₁ + wₜ. With P = G C G′, the prior covariance is P + `noise` + what discounting adds.

    Discounting adds E P E, with E = diag √(1/δ − 1), between states that have the same number in `blocks`.
    With `joint` it turns P into D P D, with D = diag 1/√δ, which also inflates the covariance between blocks.
    A state with a positive entry in `ratios` is not discounted. It takes a shock of its own, whose variance is that
    multiple of the last observation's. If `loaded` lists the only states that a loading can touch, a step skips the
    others.
    """

    transition: Float[Any, "state state"] | Sparse
    initial_mean: Float[Array, " state"]
    initial_covariance: Float[Array, "state state"]
    discount: Float[Array, " state"]
    blocks: Int[Any, " state"]
    noise: Float[Array, "state state"]
    ratios: Float[Any, " state"] | None = eqx.field(default=None, kw_only=True)
    joint: bool = eqx.field(default=False, static=True, kw_only=True)
    loaded: Loaded = eqx.field(default=None, static=True, kw_only=True)

    @property
    def matrix(self) -> Float[Any, "state state"]:
        """G."""
        return self.transition.matrix if isinstance(self.transition, Sparse) else self.transition

    def start(self) -> State:
        """The state one step before the data."""
        moments = Moments(self.initial_mean, self.initial_covariance)
        return State(moments, jnp.zeros_like(self.noise), jnp.ones_like(self.discount, bool))

    def evolve(self, state: State, shock: Shock | None = None) -> State:
        """The state one step later, before that step's observation."""
        mean, covariance = state.moments
        moved = apply(self.transition, apply(self.transition, covariance, 1).swapaxes(0, 1), 1)
        moved = (moved + moved.swapaxes(0, 1)) / 2  # Discounting would compound any asymmetry.
        both, neither = _pairs(state.informed), _pairs(~state.informed)
        held = jnp.where(both, self._growth() * moved, jnp.where(neither, state.held, 0))
        held = jnp.where(self._together(), held, 0)
        growth = held
        if self.joint:
            # D P D − P need not be a covariance matrix, so it is never the one that is held through a gap.
            growth = jnp.where(~any_of(~state.informed), (jax.lax.rsqrt(_pairs(self.discount)) - 1) * moved, held)
        mean, covariance = apply(self.transition, mean), moved + growth + self.noise
        if shock is not None:
            identity = _for_lanes(jnp.eye(len(mean), dtype=mean.dtype), covariance.ndim)
            mean, covariance = mean + shock.mean, covariance + identity * shock.variance
        return State(Moments(mean, covariance), held, jnp.zeros_like(state.informed))

    def revise(self, state: State, loading: Float[Array, "predictor state"], revision: Revision) -> State:
        """An evolved state after its observation."""
        updated = linear_bayes(state.moments, revision.cross, revision.before, revision.shift, revision.after)
        moments = select(revision.used, updated, state.moments)
        held, informed = state.held, revision.used & self.informed_by(loading)
        if self.ratios is not None:
            # Such a state never counts as informed, so the variance that is written here is the one that is held.
            driven = _for_lanes(jnp.eye(len(held), dtype=bool), held.ndim) & (self.ratios > 0) & revision.used
            held, informed = jnp.where(driven, self.ratios * revision.scale, held), informed & (self.ratios == 0)
        return State(moments, held, informed)

    def informed_by(self, loading: Float[Array, "predictor state"]) -> Bool[Array, " state"]:
        """All states but those, such as a regression coefficient, that feed no other and have no loading now."""
        entries = np.array(self.transition.pattern) if isinstance(self.transition, Sparse) else self.transition != 0
        feeds = (entries & ~np.eye(len(entries), dtype=bool)).any(0)
        return _for_lanes(feeds, loading.ndim - 1) | any_of(loading != 0)

    def _growth(self) -> Float[Array, "state state"]:
        """E 11′ E, written so that its derivative is finite at δ = 1."""
        rate = 1 / self.discount - 1
        root = jnp.where(rate > 0, jnp.sqrt(jnp.where(rate > 0, rate, 1)), 0)
        return jnp.where(rate[:, None] == rate, (rate[:, None] + rate) / 2, _pairs(root))

    def _together(self) -> Bool[Array, "state state"]:
        """The pairs of states whose covariance discounting can add to."""
        return _for_lanes((self.blocks[:, None] == self.blocks) | self.joint, self.discount.ndim + 1)


def any_of(flags: Bool[Array, "flag ..."]) -> Bool[Array, "..."]:
    """`flags.any(0)` as a sum, which `lane_scan` can compile."""
    return jnp.where(flags, 1.0, 0.0).sum(0) > 0


def diagonal(matrix: Float[Array, "size size ..."]) -> Float[Array, "size ..."]:
    """By a slice, which keeps any lanes last and which `lane_scan` can compile."""
    return jax.lax.slice_in_dim(matrix.reshape(-1, *matrix.shape[2:]), 0, None, len(matrix) + 1)


def _pairs(vector: Array) -> Array:
    return vector[:, None] * vector


def _for_lanes(array: Array, axes: int) -> Array:
    return jnp.expand_dims(array, range(array.ndim, axes))


def inner(left: Float[Array, "sum row"], right: Float[Array, "sum column"]) -> Float[Array, "row column"]:
    """left′ right. Only a sum over predictors is unrolled: one over states makes XLA compute its terms many times."""
    terms = left[:, :, None] * right[:, None]
    return functools.reduce(jnp.add, terms) if len(terms) <= 2 else terms.sum(0)


def combine(rows: Float[Array, "row state"], matrix: Float[Array, "state column"], loaded: Loaded = None) -> Array:
    """rows × matrix, where the rows are zero but for the `loaded` states."""
    if loaded is None or len(loaded) > _FEW_STATES:
        return inner(rows.swapaxes(0, 1), matrix)
    return functools.reduce(jnp.add, (rows[:, state, None] * matrix[state] for state in loaded))


def project(moments: Moments, loading: Float[Array, "predictor state"], loaded: Loaded = None) -> tuple[Moments, Array]:
    """The moments of the linear predictors, and their covariance with the states.

    A predictor that is known exactly gets a variance at the level of rounding, so that it needs no special case.
    """
    cross = combine(loading, moments.covariance, loaded)
    least = jnp.finfo(cross.dtype).eps ** 1.5 * _for_lanes(jnp.eye(len(loading), dtype=cross.dtype), loading.ndim)
    mean, covariance = (combine(loading, x, loaded) for x in (moments.mean[:, None], cross.swapaxes(0, 1)))
    return Moments(mean[:, 0], covariance + least), cross


def linear_bayes(prior: Moments, cross: Array, before: Array, shift: Array, after: Array) -> Moments:
    """The states' moments once the predictors' mean has moved by `shift` and their covariance from Q to Q*.

    With K = R F Q⁻¹: m = a + K (f* − f) and C = R + K (Q* − Q) K′.
    """
    gain = solve(before, cross)
    change = inner(gain, inner(after - before, gain))
    return Moments(prior.mean + inner(shift[:, None], gain)[0], prior.covariance + change)
