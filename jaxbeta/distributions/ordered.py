"""The mixture of ordered betas, which have mass on the bounds."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxbeta.components.observations import Cells
from jaxbeta.distributions import sites
from jaxbeta.distributions.mixture import Samples, SmoothMixture
from jaxbeta.streams import generator
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.ordered import CUTPOINTS


def _masses(given: Given) -> tuple[np.ndarray, np.ndarray]:
    """Each component's probabilities of 0 and of 1."""
    lower, upper = ((given.parameters or {}).get(*pair) for pair in zip(CUTPOINTS, (-np.inf, np.inf), strict=True))
    return expit(lower - given.predictor, dtype=float), expit(given.predictor - upper, dtype=float)


class OrderedMixture(SmoothMixture):
    """Ordered betas. The log density at a bound is the log of its mass."""

    @functools.cached_property
    def _bounds(self) -> Float[np.ndarray, "2 time series"]:
        """The probabilities of 0 and of 1."""
        parts = (np.mean(_masses(sites.part(self.given, np.s_[:, span])), axis=1) for span in self._spans())
        return np.concatenate(list(parts), axis=1)

    def _censored(self, low: Any, high: Any) -> Samples:
        """The logits of the draws, with `low` for a zero and `high` for a one."""
        uniform, (zero, one) = generator(self.key).spawn(2)[1].random(self.shape), _masses(self.given)
        return np.where(uniform < zero, low, np.where(uniform >= 1 - one, high, self._logits))

    def _sample(self) -> Samples:
        return expit(self._censored(-np.inf, np.inf))

    def _component_cdf(self, values: np.ndarray, given: Given) -> np.ndarray:
        zero, one = _masses(given)
        return zero + (1 - zero - one) * super()._component_cdf(values, given) + one * (values >= 1)

    def expected(self, index: Any) -> Float[np.ndarray, "sample ..."]:
        zero, one = _masses(sites.part(self.given, index))
        return one + (1 - zero - one) * super().expected(index)

    def _mass(self, values: Cells) -> Cells:
        return self._bounds[0] * (values == 0) + self._bounds[1] * (values == 1)

    def below(self, values: Cells) -> Cells:
        return np.where(values == 0, 0, self.cdf(values) - self._mass(values))

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        return self.cdf(values) - rng.random(self.shape[1:]) * self._mass(values)

    def quantile(self, probability: float) -> Cells:
        zero, one = probability <= self._bounds[0], probability > 1 - self._bounds[1]
        logits = self._censored(self._logits.min(axis=0), self._logits.max(axis=0))
        return np.select([zero, one], [0.0, 1.0], self._solved(probability, np.where(zero | one, np.nan, logits)))

    def _height(self, values: Cells) -> Cells:
        """A mass and a density do not compare, so a bound is the mode only if it is more likely than not."""
        mass = self._mass(values)
        return np.select([mass > 0.5, mass > 0], [np.inf, -np.inf], self.log_density(values))
