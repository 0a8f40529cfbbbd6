"""Mixtures that have point masses: at the bounds, or at every count."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import betaincinv, expit

from jaxbeta.components.observations import Beta, BetaBinomial, Cells, Observation, OrderedBeta, whole
from jaxbeta.distributions import beta, sites
from jaxbeta.distributions.mixture import BetaMixture, Mixture, Samples, SmoothMixture
from jaxbeta.distributions.predictive import as_counts
from jaxbeta.streams import generator
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.ordered import CUTPOINTS

_NODES, _STRIDE = 64, 39  # The stride is near the golden section, so any run of components spreads over the nodes.


def mixture_of(key: PRNGKeyArray, observation: Observation, given: Given) -> Mixture:
    """The mixture of this observation. Counts with no trials give the distribution of their underlying rate."""
    untried = given.trials is None or np.isnan(given.trials[0] if np.ndim(given.trials) == 3 else given.trials).all()
    if type(observation) is Beta or (type(observation) is BetaBinomial and untried):
        return BetaMixture(key, given.predictor, given.log_precision)
    kinds: dict[type, type[Mixture]] = {OrderedBeta: OrderedMixture, BetaBinomial: CountMixture}
    return kinds.get(type(observation), Mixture)(key, observation, given)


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


class CountMixture(SmoothMixture):
    """Beta-binomial counts over their trials; where those are NaN, the underlying rate.

    The log density is the log probability of the count. Quantiles are those of the draws, so each is a possible rate.
    """

    @functools.cached_property
    def _trials(self) -> Cells:
        return np.asarray(self.given.trials)[0]

    @functools.cached_property
    def _underlying(self) -> BetaMixture:
        return BetaMixture(self.key, self.given.predictor, self.given.log_precision)

    def _or_underlying(self, counted: Cells, method: str, argument: Any) -> Cells:
        unknown = np.isnan(self._trials)
        if not unknown.any():
            return counted
        return np.where(unknown, getattr(self._underlying, method)(argument), counted)

    def _sample(self) -> Samples:
        rates, trials = super()._sample(), whole(self._trials)
        known = ~np.isnan(rates + trials)
        sizes = np.broadcast_to(trials, self.shape)[known]
        rates[known] = generator(self.key).spawn(2)[1].binomial(sizes.astype(np.int64), rates[known]) / sizes
        return rates

    def _decoded(self, values: Samples) -> Samples:
        return np.round(super()._decoded(values) * whole(self._trials)) / whole(self._trials)

    def quantile(self, probability: float) -> Cells:
        return self._or_underlying(Mixture.quantile(self, probability), "quantile", probability)

    def log_density(self, values: Cells) -> Cells:
        return self._or_underlying(super().log_density(values), "log_density", values)

    def cdf(self, values: Cells) -> Cells:
        trials = whole(self._trials)
        return self._or_underlying(self._at_most(np.floor(as_counts(values, trials)), trials), "cdf", values)

    def below(self, values: Cells) -> Cells:
        trials = whole(self._trials)
        return self._or_underlying(self._at_most(np.ceil(as_counts(values, trials)) - 1, trials), "cdf", values)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        counts = as_counts(values, self._trials)
        below, above = (self._at_most(counts - step, self._trials) for step in (1, 0))
        return below + rng.random(self.shape[1:]) * (above - below)

    def _at_most(self, counts: Cells, trials: Cells) -> Cells:
        """P(K ≤ k) = P(p < U), where U ~ Beta(k + 1, n − k) is the uniform of rank k + 1 among n.

        The narrower of the two betas is drawn and the other is integrated exactly. That costs the same for any n, and
        is smooth in the tails, where the share of the draws would be 0 or 1.
        """
        counts, found = np.broadcast_to(counts, self.shape[1:]), np.empty(self.shape[1:])
        inside, nodes = (counts > -1) & (counts < trials), min(_NODES, self.shape[0])
        first, second = np.where(inside, counts + 1, 1), np.where(inside, trials - counts, 1)
        levels, order = (np.arange(nodes)[:, None, None] + 0.5) / nodes, np.arange(self.shape[0]) * _STRIDE % nodes
        for span in self._spans():
            a, b, (predictor, log_precision) = first[span], second[span], sites.part(self.given, np.s_[:, span])[:2]
            wide = log_precision < np.log(a + b)
            values = np.where(wide, betaincinv(a, b, levels)[order], expit(-self._logits[:, span]))
            shapes = np.where(wide, predictor, np.log(b / a)), np.where(wide, log_precision, np.log(a + b))
            found[span] = beta.cdf(values, *shapes).mean(axis=0)
        return np.where(np.isnan(counts + self.given.predictor[0]), np.nan, np.where(inside, found, counts >= trials))
