"""The beta distribution in NumPy, for forecasts, whose shapes change too often to compile."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betainc, expit, log_expit, logit, ndtr

_QUANTILE_STEPS = 60
_NEARLY_NORMAL = 1e10  # With both shapes beyond this the skew of logit y is below 1e-5, and betainc is slow.
LARGEST_LOG = 700


def sample_logit(rng: np.random.Generator, logit_mean: Any, log_precision: Any) -> np.ndarray:
    """The law of the kernel `beta.sample_logit`, from NumPy's gammas: compiling that would outlast a forecast."""
    logit_mean = logit_mean.astype(float)
    with np.errstate(invalid="ignore"):
        log_shapes = log_precision + log_expit(np.stack([logit_mean, -logit_mean]))
    shapes = np.exp(np.clip(log_shapes, -LARGEST_LOG, LARGEST_LOG))
    # log(G / a) for G ~ Gamma(a). A draw at shape a + 1 never underflows, and a uniform to the power 1/a corrects it.
    first, second = np.log(rng.standard_gamma(shapes + 1) / shapes) - rng.standard_exponential(shapes.shape) / shapes
    return logit_mean + (first - second)


def cdf(values: np.ndarray, logit_mean: Any, log_precision: Any) -> np.ndarray:
    """The distribution function, at any precision."""
    logit_mean, precision = logit_mean.astype(float), np.exp(np.minimum(log_precision, LARGEST_LOG), dtype=float)
    first, second = precision * expit(logit_mean), precision * expit(-logit_mean)
    normal = np.minimum(first, second) > _NEARLY_NORMAL
    found = betainc(np.where(normal, 1, first), np.where(normal, 1, second), values)
    found[normal] = ndtr((logit(values) - logit_mean)[normal] / np.sqrt(1 / first[normal] + 1 / second[normal]))
    return found


def solve(probability: float, logits: np.ndarray, mixed: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The logit of each column's quantile, by secant steps that bisect when they leave the bracket.

    `logits` are draws, which give the start, and `mixed(values, columns)` is the distribution function of some columns.
    A mixture of n draws is itself off by about √(p (1 − p) / n) in probability; the steps end a tenth of that away.
    """
    size, tail = len(logits), min(probability, 1 - probability)
    tolerance = 0.1 * np.sqrt(tail / size) if size >= 100 else 1e-9 * tail
    with np.errstate(all="ignore"):
        below, x, above = np.quantile(logits, np.clip(probability + np.array([-0.5, 0, 0.5]) * tail, 0, 1), axis=0)
        x, slope = x.astype(float), tail / np.where(above > below, above - below, tail).astype(float)
        low, high, (last, last_miss) = np.full_like(x, -745), np.full_like(x, 38), np.full((2, len(x)), np.nan)
        x, open_ = np.clip(x, low, high), np.flatnonzero(~np.isnan(x))
        for _ in range(_QUANTILE_STEPS):
            miss = mixed(expit(x[open_]), open_) - probability
            far = np.abs(miss) > tolerance
            open_, miss = open_[far], miss[far]
            if not len(open_):
                break
            here = x[open_]
            low[open_], high[open_] = np.where(miss < 0, here, low[open_]), np.where(miss > 0, here, high[open_])
            secant = (miss - last_miss[open_]) / (here - last[open_])
            proposal = here - miss / np.where(np.isnan(secant), slope[open_], secant)
            inside = (low[open_] < proposal) & (proposal < high[open_])
            last[open_], last_miss[open_] = here, miss
            x[open_] = np.where(inside, proposal, (low[open_] + high[open_]) / 2)
    return x
