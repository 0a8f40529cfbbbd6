"""The predictive distribution of values that are reported to the nearest multiple of a step."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.components.observations import Cells, OrderedBeta, RoundedBeta, steps_of
from jaxbeta.distributions.mixture import Mixture, Samples
from jaxbeta.distributions.ordered import OrderedMixture
from jaxbeta.distributions.predictive import shortest
from jaxbeta.streams import generator
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.rounded import blurred, rounded

_FUZZ = 1e-3  # A threshold within this share of a step from a possible value is that value.


class RoundedMixture(Mixture):
    """Rounded betas. Draws and probabilities are of the reported value, and the mean is that before rounding.

    For quantiles, each value's probability is spread evenly over the interval that it stands for, as for any grouped
    data. An interval of whole steps would cover far more than its level, and be a point where one value dominates.
    """

    def __init__(self, key: PRNGKeyArray, observation: RoundedBeta, given: Given) -> None:
        self._step: Any = steps_of(observation)
        given = given._replace(step=self._step)
        super().__init__(key, observation, given)
        self._unrounded = OrderedMixture(key, OrderedBeta(), blurred(given, observation.blur, np)._replace(step=None))

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        return rounded(values, self._step, np)

    def _sample(self) -> Samples:
        return self._rounded(self._unrounded.draws)

    def _decoded(self, values: Samples) -> Samples:
        return self._rounded(super()._decoded(values))

    def expected(self, index: Any) -> Float[np.ndarray, "sample ..."]:
        return self._unrounded.expected(index)

    def _up_to(self, edges: Cells) -> Cells:
        """The probability of a value at or below `edges` before it is rounded. They may lie beyond the bounds."""
        return self._unrounded.cdf(np.clip(edges, 0, 1)) * (edges >= 0)

    def _or_exact(self, found: Cells, method: str, *arguments: Any) -> Cells:
        """With the series whose step is 0 put right."""
        exact = self._step == 0
        return np.where(exact, getattr(self._unrounded, method)(*arguments), found) if exact.any() else found

    def cdf(self, values: Cells) -> Cells:
        return self._up_to(self._rounded(values - (0.5 - _FUZZ) * self._step) + self._step / 2)

    def below(self, values: Cells) -> Cells:
        edges = self._rounded(values + (0.5 - _FUZZ) * self._step) - self._step / 2
        return self._or_exact(self._up_to(edges), "below", values)

    def _jump(self, values: Cells) -> tuple[Cells, Cells]:
        """The distribution function at both ends of the intervals that `values` stand for."""
        return self._up_to(values - self._step / 2), self._up_to(values + self._step / 2)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        low, high = self._jump(values)
        return self._or_exact(low + rng.random(self.shape[1:]) * (high - low), "pit", values, rng)

    def _within(self, values: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The points that lie a `share` of the way through the intervals of `values`. A bound stays where it is."""
        return values + (share - 0.5) * self._step * ((values > 0) & (values < 1))

    def quantile(self, probability: float) -> Cells:
        values = self._rounded(self._unrounded.quantile(probability))
        low, high = self._jump(values)
        return self._within(values, np.clip((probability - low) / np.where(high > low, high - low, 1), 0, 1))

    @functools.cached_property
    def _spread(self) -> Samples:
        return self._within(self.draws, generator(self.key).spawn(3)[2].random(self.shape))

    def hpd(self, level: float) -> tuple[Cells, Cells]:
        return shortest(self._spread, level)

    def _height(self, values: Cells) -> Cells:
        low, high = self._jump(self._rounded(values))
        return self._or_exact(high - low, "_height", values)

    def mode(self) -> Cells:
        return self._rounded(super().mode())
