"""A frame for the dispersion, whose level wanders too widely for any fixed stand-in to follow it.

So the stand-in from warm-up is shifted by an extra variable for each series, drawn about its present level (Murray and
Adams's surrogate data). It is also faded by one drawn about its present strength: where the mean's noise explains all
the scatter, the data say nothing of the dispersion. Given both, the moves target the posterior times their density.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.hierarchical.follower import Follower
from jaxbeta_kernels.hierarchical.frame import Frame, StandIn
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.model import Column, Scatter, State

_WEAKEST = 0.003
_SLACK = 0.6
"""A drawn level that says a little less than the data do holds the signal back less."""
_MARGIN = 1.5
"""The stand-in does not fade unless the drawn log strength is this far below its usual value."""


class Surrogate:
    """Drawn at `state` from standard `normals`, about the `usual` stand-in."""

    def __init__(
        self, key: PRNGKeyArray, normals: Float[Array, "2 series 1"], follower: Follower, state: State, usual: StandIn
    ) -> None:
        self.follower, self.usual = follower, usual
        strength = self._log_strength(follower.scatter_of(state))
        for_strength, for_level = normals[0, : len(strength)], normals[1]
        self.strength = strength + for_strength
        fading = jnp.exp(jnp.minimum(self.strength + _MARGIN, 0))
        self.level_sd = jax.lax.rsqrt(_SLACK * fading * (usual.weight.sum(1, keepdims=True) + 1))
        self.level = self._level(state) + self.level_sd * for_level
        self.log_density = -0.5 * ((for_strength**2).sum() + (for_level**2).sum())
        stand_in = StandIn(usual.point + self.level, fading * usual.slope, fading * usual.weight)
        self.frame = Frame(key, follower.problem.dispersion, stand_in)

    def _log_strength(self, scatter: Scatter) -> Float[Array, "#series 1"]:
        """A large panel has one for all its series, since they share a guide."""
        axes = (0, 1) if self.follower.problem.dispersion.has_rest else 1
        now, usual = (x.sum(axes, keepdims=True) for x in (self.follower.dispersion_weight(scatter), self.usual.weight))
        return jnp.log(now / (usual + 1) + _WEAKEST)

    def _level(self, state: State) -> Column:
        return self.follower.data.average(state.dispersion.signal - self.usual.point)

    def likelihood(self, state: State, gaps: Panel | float = 0.0) -> Float[Array, ""]:
        """The follower's cost, plus the log density of the draws. Where they were made, that is `log_density`."""
        scatter = self.follower.scatter_of(state)
        errors = self.strength - self._log_strength(scatter), (self.level - self._level(state)) / self.level_sd
        return self.follower.cost(state, scatter, gaps).total - 0.5 * sum((error**2).sum() for error in errors)
