"""White variables for the dispersion, whose level wanders too widely for any fixed approximation to follow it.

So that from warm-up is shifted by an extra variable for each series, drawn about its present level: the surrogate data
of Murray and Adams (2010). It is also faded by one drawn about its present strength: where the mean's noise explains
all the scatter, the data say nothing of the dispersion. The moves target the posterior times the density of both.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.problem import State
from jaxbeta_kernels.latent.sites import Column, Scatter
from jaxbeta_kernels.latent.whitening import Approximation, Whitening

_WEAKEST = 0.003
_SLACK = 0.6
"""A drawn level that says a little less than the data do holds the signal back less."""
_MARGIN = 1.5
"""The approximation does not fade unless the drawn log strength is this far below its usual value."""


class Surrogate:
    """Drawn at `state` from standard `normals`, about the `usual` approximation."""

    def __init__(
        self,
        key: PRNGKeyArray,
        normals: Float[Array, "2 series 1"],
        rescaling: Rescaling,
        state: State,
        usual: Approximation,
    ) -> None:
        self.rescaling, self.usual = rescaling, usual
        strength = self._log_strength(rescaling.scatter_of(state))
        for_strength, for_level = normals[0, : len(strength)], normals[1]
        self.strength = strength + for_strength
        fading = jnp.exp(jnp.minimum(self.strength + _MARGIN, 0))
        self.level_sd = jax.lax.rsqrt(_SLACK * fading * (usual.weight.sum(1, keepdims=True) + 1))
        self.level = self._level(state) + self.level_sd * for_level
        self.log_density = -0.5 * ((for_strength**2).sum() + (for_level**2).sum())
        approximation = Approximation(usual.point + self.level, fading * usual.slope, fading * usual.weight)
        self.whitening = Whitening(key, rescaling.problem.dispersion, approximation)

    def _log_strength(self, scatter: Scatter) -> Float[Array, "#series 1"]:
        """A large panel has one for all its series, since they share a filter."""
        axes = (0, 1) if self.rescaling.problem.dispersion.has_rest else 1
        now, usual = (
            x.sum(axes, keepdims=True) for x in (self.rescaling.dispersion_weight(scatter), self.usual.weight)
        )
        return jnp.log(now / (usual + 1) + _WEAKEST)

    def _level(self, state: State) -> Column:
        return self.rescaling.data.average(state.dispersion.signal - self.usual.point)

    def likelihood(self, state: State, gaps: Panel | float = 0.0) -> Float[Array, ""]:
        """The rescaling's cost, plus the log density of the draws. Where they were made, that is `log_density`."""
        scatter = self.rescaling.scatter_of(state)
        errors = self.strength - self._log_strength(scatter), (self.level - self._level(state)) / self.level_sd
        return self.rescaling.cost(state, scatter, gaps).total - 0.5 * sum((error**2).sum() for error in errors)
