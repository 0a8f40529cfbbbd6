"""The states of a discount filter, and the linear half of a step: evolution and linear Bayes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.newton import solve
from jaxbeta_kernels.statespace.transition import Sparse, transform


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


class System(eqx.Module):
    """θₜ = G θₜ₋₁ + wₜ. With P = G C G′, the prior covariance is P + `noise` + what discounting adds.

    Discounting adds E P E, with E = diag √(1/δ − 1), between states that have the same number in `blocks`.
    With `joint` it turns P into D P D, with D = diag 1/√δ, which also inflates the covariance between blocks.
    """

    transition: Float[Any, "state state"] | Sparse
    initial_mean: Float[Array, " state"]
    initial_covariance: Float[Array, "state state"]
    discount: Float[Array, " state"]
    blocks: Int[Any, " state"]
    noise: Float[Array, "state state"]
    joint: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def matrix(self) -> Float[Any, "state state"]:
        """G."""
        return self.transition.matrix if isinstance(self.transition, Sparse) else self.transition

    def start(self) -> State:
        """The state one step before the data."""
        moments = Moments(self.initial_mean, self.initial_covariance)
        return State(moments, jnp.zeros_like(self.noise), jnp.ones_like(self.discount, bool))

    def evolve(self, state: State) -> State:
        """The state one step later, before that step's observation."""
        mean, covariance = state.moments
        moved = self._times_transpose(self._times_transpose(covariance).T)
        moved = (moved + moved.T) / 2  # Discounting would compound any asymmetry, and no update removes it.
        both, neither = _pairs(state.informed), _pairs(~state.informed)
        held = jnp.where(both, self._growth() * moved, jnp.where(neither, state.held, 0))
        added = held
        if self.joint:
            # D P D − P need not be a covariance matrix, so it is never the one that is held through a gap.
            added = jnp.where(state.informed.all(), (jax.lax.rsqrt(_pairs(self.discount)) - 1) * moved, held)
        moments = Moments(matmul(self.matrix, mean), moved + added + self.noise)
        return State(moments, held, jnp.zeros_like(state.informed))

    def informed_by(self, loading: Float[Array, "predictor state"]) -> Bool[Array, " state"]:
        """All states but those, such as a regression coefficient, that feed no other and have no loading now."""
        feeds = (self.matrix != 0) & ~jnp.eye(len(self.matrix), dtype=bool)
        return feeds.any(0) | (loading != 0).any(0)

    def _times_transpose(self, x: Float[Array, "state state"]) -> Float[Array, "state state"]:
        """X G′."""
        if isinstance(self.transition, Sparse):
            return transform(self.transition.bands, self.matrix[..., None], x[..., None], 1)[..., 0]
        return matmul(x, self.matrix.T)

    def _growth(self) -> Float[Array, "state state"]:
        """E 11′ E within blocks, written so that its derivative is finite at δ = 1."""
        rate = 1 / self.discount - 1
        equal, positive = rate[:, None] == rate, _pairs(rate > 0)
        geometric = jnp.where(positive, jnp.sqrt(jnp.where(positive, _pairs(rate), 1)), 0)
        growth = jnp.where(equal, (rate[:, None] + rate) / 2, geometric)
        return growth if self.joint else jnp.where(self.blocks[:, None] == self.blocks, growth, 0)


def _pairs(vector: Array) -> Array:
    return vector[:, None] * vector


def project(moments: Moments, loading: Float[Array, "predictor state"]) -> tuple[Moments, Array]:
    """The moments of the linear predictors, and their covariance with the states.

    A predictor that is known exactly gets a variance at the level of rounding, so that it needs no special case.
    """
    cross = matmul(moments.covariance, loading.T).T
    covariance = (cross[:, None, :] * loading).sum(-1)
    least = jnp.finfo(cross.dtype).eps ** 1.5 * jnp.eye(len(loading), dtype=cross.dtype)
    return Moments((loading * moments.mean).sum(-1), covariance + least), cross


def linear_bayes(prior: Moments, cross: Array, before: Array, shift: Array, after: Array) -> Moments:
    """The states' moments once the predictors' mean has moved by `shift` and their covariance from Q to Q*.

    With K = R F Q⁻¹: m = a + K (f* − f) and C = R + K (Q* − Q) K′.
    """
    gain = jax.vmap(lambda column: solve(before, column), 1, 1)(cross)
    weighted = ((after - before)[:, :, None] * gain).sum(1)
    change = sum(row[:, None] * other for row, other in zip(gain, weighted, strict=True))
    return Moments(prior.mean + (gain * shift[:, None]).sum(0), prior.covariance + change)
