"""The mixture that each observation has, and that of counts."""

import functools
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import betaincinv, expit

from jaxbeta.components.observations import Beta, BetaBinomial, Cells, Observation, OrderedBeta, RoundedBeta, whole
from jaxbeta.distributions import beta, sites
from jaxbeta.distributions.mixture import BetaMixture, Mixture, Samples, SmoothMixture
from jaxbeta.distributions.ordered import OrderedMixture
from jaxbeta.distributions.predictive import as_counts
from jaxbeta.distributions.rounded import RoundedMixture
from jaxbeta.streams import generator
from jaxbeta_kernels.observations import Given

_NODES, _STRIDE = 64, 39  # The stride is near the golden section, so any run of components spreads over the nodes.


def mixture_of(key: PRNGKeyArray, observation: Observation, given: Given) -> Mixture:
    """The mixture of this observation. Counts with no trials give the distribution of their underlying rate."""
    untried = given.trials is None or np.isnan(given.trials[0] if np.ndim(given.trials) == 3 else given.trials).all()
    if type(observation) is Beta or (type(observation) is BetaBinomial and untried):
        return BetaMixture(key, given.predictor, given.log_precision)
    if type(observation) is RoundedBeta:
        return RoundedMixture(key, observation, given)
    kinds: dict[type, type[Mixture]] = {OrderedBeta: OrderedMixture, BetaBinomial: CountMixture}
    return kinds.get(type(observation), Mixture)(key, observation, given)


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
