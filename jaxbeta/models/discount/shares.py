"""Predictions of counts, as shares of their trials."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxbeta.distributions.predictive import Predictive, as_counts

Cells = Float[np.ndarray, "time series"]

COUNTLESS = 2.0**30
"""Stands for unknown trials. So many have no sampling noise, and their share is the underlying rate, with a density."""


def counted(shares: Cells, trials: Cells, nearest: bool) -> Cells:
    """The counts behind shares. Unless the `nearest` serve, they are whole only if the shares are exact."""
    return np.round(shares * trials) if nearest else as_counts(shares, trials)


@dataclasses.dataclass(frozen=True, eq=False)
class Shares(Predictive):
    """The log density of a share is the log probability of its count."""

    counts: Predictive
    trials: Cells
    nearest: bool
    """Whether a share stands for the nearest count, as the rounded one of a poll does."""

    @property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        return self.counts.draws / self.trials

    def mean(self) -> Cells:
        return self.counts.mean() / self.trials

    def quantile(self, probability: float) -> Cells:
        return self.counts.quantile(probability) / self.trials

    def log_density(self, values: Cells) -> Cells:
        found = self.counts.log_density(counted(values, self.trials, self.nearest))
        return found + np.log(COUNTLESS) * (self.trials == COUNTLESS)

    def cdf(self, values: Cells) -> Cells:
        return self.counts.cdf(as_counts(values, self.trials))

    def below(self, values: Cells) -> Cells:
        return self.counts.below(as_counts(values, self.trials))

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        return self.counts.pit(counted(values, self.trials, self.nearest), rng)

    def sd(self) -> Cells:
        return self.counts.sd() / self.trials

    def mode(self) -> Cells:
        return self.counts.mode() / self.trials

    def hpd(self, level: float) -> tuple[Cells, Cells]:
        lower, upper = self.counts.hpd(level)
        return lower / self.trials, upper / self.trials
