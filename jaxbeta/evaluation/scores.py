"""Scores of forecasts, and the standard error of their mean."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxbeta.distributions.predictive import Predictive

Cells = Float[np.ndarray, "time series"]


def crps(draws: Float[np.ndarray, "sample time series"], values: Cells) -> Cells:
    """The continuous ranked probability score of the draws: E|X − y| − ½ E|X − X′|."""
    errors = np.sort(draws, axis=0) - values
    weights = (2 * np.arange(len(draws)) + 1) / len(draws) - 1
    return (np.abs(errors) - weights[:, None, None] * errors).mean(axis=0)


def score(predictive: Predictive, values: Cells, level: float, seed: Any = 0) -> dict[str, Cells]:
    """A forecast beside what was observed, on the model's scale. `seed` randomises the PIT of a value with mass."""
    return {
        "observed": values,
        "mean": predictive.mean(),
        "lower": predictive.quantile((1 - level) / 2),
        "upper": predictive.quantile((1 + level) / 2),
        "crps": crps(predictive.draws, values),
        "log_score": predictive.log_density(values),
        "pit": predictive.pit(values, np.random.default_rng(seed)),
    }


def standard_error(scores: Float[np.ndarray, " origin"], origins: Int[np.ndarray, " origin"], horizon: int) -> float:
    """The standard error of the mean of a score for each origin, where `origins` are positions in time.

    Two origins are taken to be correlated by the share of their horizon that they have in common. That stays
    positive and unbiased with the dozen origins of a backtest, which are too few to estimate autocorrelations from.
    """
    if len(scores) < 2 or not np.isfinite(scores).all():
        return np.nan
    covering = np.convolve(np.bincount(origins), np.ones(horizon))  # How many of the horizons hold each time.
    shared = covering @ covering / (horizon * len(origins) ** 2)
    return float(np.sqrt(np.var(scores) * shared / (1 - shared)))
