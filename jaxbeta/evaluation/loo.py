"""Leave-one-out densities by Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import exprel, logsumexp, softmax

from jaxbeta.inference.diagnostics.mixing import mixing

_SHORTEST_TAIL = 5
_PRIOR_SHAPE, _PRIOR_WEIGHT = 0.5, 10


class Loo(NamedTuple):
    """Each observation's log density given the others, which is reliable where `pareto_k` is at most `limit`."""

    log_density: Float[np.ndarray, " observation"]
    pareto_k: Float[np.ndarray, " observation"]
    limit: float


def _fit_pareto(excess: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """The shape and scale for sorted excesses: Zhang and Stephens's posterior mean over a grid of −shape / scale."""
    size, points = len(excess), 30 + math.isqrt(len(excess))
    quartile = excess[(size + 2) // 4 - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    ratio = softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-ratio * excess).mean()
    return (size * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (size + _PRIOR_WEIGHT), -shape / ratio


def _left_out(log_likelihood: Float[np.ndarray, " sample"], longest_tail: int) -> tuple[float, float]:
    ordered = -np.sort(-log_likelihood.astype(float))
    weights, shape = np.exp(ordered[-1] - ordered), np.inf
    cut = weights[-longest_tail - 1]
    size = np.count_nonzero(weights > cut)
    if size >= _SHORTEST_TAIL:
        shape, scale = _fit_pareto(weights[-size:] - cut)
        exponentials = -np.log1p(-(np.arange(size) + 0.5) / size)
        weights[-size:] = np.minimum(cut + scale * exponentials * exprel(shape * exponentials), 1)
    return logsumexp(ordered, b=weights / weights.sum()), shape


def psis_loo(log_likelihood: Float[np.ndarray, "chain draw observation"], efficiency: float | None = None) -> Loo:
    """`efficiency`, the effective sample size a draw, sets the length of the tail; by default it is estimated."""
    chains, draws, observations = log_likelihood.shape
    samples = chains * draws
    if efficiency is None:
        sizes = mixing(np.moveaxis(log_likelihood[..., :: math.ceil(observations / 100)], 2, 0))[1]
        efficiency = float(np.median(np.nan_to_num(sizes, nan=samples))) / samples
    tail = min(math.ceil(min(samples / 5, 3 * math.sqrt(samples / efficiency))), samples - 1)
    with np.errstate(all="ignore"):  # Weights that underflow end as a shape that is not finite.
        density, shape = np.array([_left_out(each, tail) for each in log_likelihood.reshape(samples, -1).T]).T
    return Loo(density, np.where(np.isnan(shape), np.inf, shape), min(1 - 1 / math.log10(max(samples, 10)), 0.7))
