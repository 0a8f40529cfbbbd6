"""The averages of warm-up that Gaussian approximations of the mean's likelihood are built from.

A likelihood that is far from normal is better matched by its average slope and curvature than by those at the average
predictor (Opper and Archambeau 2009). That matters for small counts and for values on a bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.problem import State
from jaxbeta_kernels.latent.sites import Scatter
from jaxbeta_kernels.latent.whitening import Approximation

_LARGEST = 0.5
"""At any one precision a correction is about half the curvature times the predictor's variance, and so below this.
More comes from precisions far apart, and suits none of them."""

_FARTHEST = 3.0
"""How many of a value's standard deviations a predictor may be from its own average."""


class Usual(NamedTuple):
    """The signal and the predictors, less their `level_bias`; and the corrections to the slope and curvature there."""

    signal: Panel
    predictor: Panel
    slope: Panel
    weight: Panel

    @classmethod
    def of(cls, scatter: Scatter, state: State, so_far: "Usual | None") -> "Usual":
        """This state's term in the averages. It has corrections if there are averages `so_far` to take them about."""
        bias, predictor = scatter.data.level_bias(state), scatter.sites(state.signal, state.mean_noise).predictor
        changes = jnp.zeros((2, *predictor.shape), predictor.dtype)
        if so_far:
            about = so_far.predictor + bias
            slopes, weights = jax.lax.map(scatter.scoring, jnp.stack([about, predictor]))
            changes = jnp.stack([slopes[1] - slopes[0] + weights[0] * (predictor - about), weights[1] - weights[0]])
        return cls(state.signal - bias, predictor - bias, *jnp.clip(changes, -10 * _LARGEST, 10 * _LARGEST))

    def refreshed(self, scatter: Scatter, state: State) -> "Usual":
        """With this state's terms where a value rules out the usual predictor, as it may if it was missing before."""
        now = Usual.of(scatter, state, None)
        return select(scatter.weight * (now.predictor - self.predictor) ** 2 > _FARTHEST**2, now, self)

    def corrected(self, slope: Panel, weight: Panel) -> tuple[Panel, Panel]:
        """The average slope and curvature, from those at the usual predictors."""
        of_slope, of_weight = (jnp.clip(x, -_LARGEST, _LARGEST) for x in (self.slope, self.weight))
        return slope + of_slope, jnp.maximum(weight + of_weight, weight / 2)

    def approximation(self, scatter: Scatter, state: State) -> Approximation:
        """The likelihood of the signal, expanded about the usual predictors. An outlier's is far from any signal."""
        point, about = (x + scatter.data.level_bias(state) for x in (self.signal, self.predictor))
        at, (slope, weight) = scatter.sites(point, state.mean_noise), self.corrected(*scatter.scoring(about))
        return scatter.in_signal(point, at, slope - weight * (at.gap - (about - scatter.data.links)), weight)
