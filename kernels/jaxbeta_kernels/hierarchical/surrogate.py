"""A frame for the dispersion, which wanders too widely for any fixed stand-in to follow it.

The stand-in is an extra variable, drawn about the present signal (Murray and Adams's surrogate data). So is its
strength: where the mean's noise explains all the scatter, the data say nothing of the dispersion, and the stand-in
must let go. Given both, the moves target the posterior times the density of these draws.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.hierarchical.follower import Follower
from jaxbeta_kernels.hierarchical.frame import Frame, StandIn
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.model import Scatter, State

_WEAKEST = 0.003
_SLACK = 0.6
"""Surrogate data that say a little less than the real ones hold the signal back less."""
_MARGIN = 1.5
"""The weights are the usual ones unless the noisy log strength is this far below its usual value."""


class Surrogate:
    """Drawn at `state` from the standard normal `noise` and `normal`. `usual` is the average dispersion weight."""

    def __init__(
        self, key: PRNGKeyArray, noise: Panel, normal: Float[Array, ""], follower: Follower, state: State, usual: Panel
    ) -> None:
        self.follower, self.usual = follower, usual.sum() + 1
        self.strength = self._log_strength(follower.scatter_of(state)) + normal
        self.log_density = -0.5 * normal**2
        process, weight = follower.problem.dispersion, _SLACK * usual * jnp.exp(jnp.minimum(self.strength + _MARGIN, 0))
        if process.has_rest:  # The guides must see the pull of the noise alone; with uneven weights they would not.
            weight = jnp.broadcast_to(weight.mean(0), weight.shape)
        self.frame = Frame(key, process, StandIn(state.dispersion.signal, jnp.sqrt(weight) * noise, weight))

    def _log_strength(self, scatter: Scatter) -> Float[Array, ""]:
        return jnp.log(self.follower.dispersion_weight(scatter).sum() / self.usual + _WEAKEST)

    def likelihood(self, state: State, gaps: Panel | float = 0.0) -> Float[Array, ""]:
        """The follower's cost, plus the log density of the draws. Where they were made, that is `log_density`."""
        scatter = self.follower.scatter_of(state)
        draws = self.frame.stand_in(state.dispersion.signal) - 0.5 * (self.strength - self._log_strength(scatter)) ** 2
        return self.follower.cost(state, scatter, gaps).total + draws
