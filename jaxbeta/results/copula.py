"""Joint draws for a model that takes its series one by one: a Gaussian copula on the correlation of their errors.

Each cell keeps its own draws, and so its own distribution. Only their order changes, to that of correlated normal
scores (Iman and Conover 1982). The correlation matrix is never formed, so the work is linear in the series.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from jaxbeta.distributions.checked import Checked
from jaxbeta.streams import generator

Errors = Float[np.ndarray, "time series"]
Draws = Float[np.ndarray, "sample time series"]

_LATEST = 500  # The times whose errors count. They give the variance of a total to about 6%.
_STRETCHES = 10  # Errors are added up over at most this share of them, or too few sums would be independent.


def normal_scores(values: Float[np.ndarray, "row column"], rng: np.random.Generator) -> Float[np.ndarray, "row column"]:
    """The normal quantile of each value's rank in its column. Ties are broken at random, and NaN stays."""
    ranks = np.empty(values.shape)
    order = np.lexsort((rng.random(values.shape), values), axis=0)
    np.put_along_axis(ranks, order, np.arange(len(values))[:, None], axis=0)
    seen = ~np.isnan(values)
    return np.where(seen, ndtri((ranks + 0.5) / np.maximum(seen.sum(axis=0), 1)), np.nan)


def _filled(scores: Errors, rng: np.random.Generator) -> Errors:
    """Each gap drawn from its series' regression on the mean of the others. Zeros there would weaken correlations."""
    seen, known = ~np.isnan(scores), np.nan_to_num(scores)
    others = (known.sum(axis=1, keepdims=True) - known) / np.maximum(seen.sum(axis=1, keepdims=True) - seen, 1)
    squares = (seen * others**2).sum(axis=0)
    slope = (known * others).sum(axis=0) / np.where(squares > 0, squares, 1)
    explained = slope**2 * squares / np.maximum(seen.sum(axis=0), 1)
    guesses = slope * others + np.sqrt(np.maximum(1 - explained, 0)) * rng.standard_normal(scores.shape)
    return np.where(seen, scores, guesses)


def _memory(draws: Draws) -> Float[np.ndarray, " lag"]:
    """How much of an error remains after each lag, ψ, from how the forecast widens: variance(h) = Σ ψₖ² for k < h."""
    spread = np.abs(draws - np.median(draws, axis=0)).mean(axis=0)
    usable = np.isfinite(spread).all(axis=0) & (spread[0] > 0)
    if not usable.any():
        return np.eye(len(spread))[0]
    variance = np.maximum.accumulate(np.median(spread[:, usable] / spread[0, usable], axis=1) ** 2)
    return np.sqrt(np.diff(variance, prepend=0))


def _correlator(errors: Errors) -> Callable[[np.ndarray], np.ndarray]:
    """What gives rows of independent standard normals the correlation R of these errors: a product with √R.

    R is shrunk toward the identity by the weight of one time. More would make a wide total too narrow, since the
    sample's variance of a total is unbiased however many series there are. The symmetric root moves each series least,
    so a path stays a path.
    """
    shrinkage = 1 / (len(errors) + 1)
    _, singular, axes = np.linalg.svd(errors / np.linalg.norm(errors, axis=0), full_matrices=False)
    gains = np.sqrt(shrinkage + (1 - shrinkage) * singular**2) - np.sqrt(shrinkage)
    return lambda normals: np.sqrt(shrinkage) * normals + (normals @ axes.T * gains) @ axes


def coupled(draws: Draws, errors: Errors, rng: np.random.Generator) -> Draws:
    """The draws of independent series, in an order that gives them the correlation of their past one-step errors.

    What series share tends to last longer than their own noise. So the correlation h steps ahead is that of the past
    errors added up as the forecast's are, Σ ψₖ eₜ₋ₖ for k < h.
    """
    errors = errors[np.isfinite(errors).sum(axis=1) > 1][-_LATEST:]
    if len(errors) < 3:
        return draws
    scores = _filled(normal_scores(np.where(np.isfinite(errors), errors, np.nan), rng), rng)
    memory = _memory(draws[:, : max(len(scores) // _STRETCHES, 1)])
    found, sums = np.empty_like(draws), np.zeros_like(scores)
    for step in range(draws.shape[1]):
        if step < len(memory):
            sums[step:] += memory[step] * scores[: len(scores) - step]
            correlate = _correlator(sums[step:])
        normals = normal_scores(np.nan_to_num(draws[:, step]), rng)
        np.put_along_axis(found[:, step], correlate(normals).argsort(axis=0), np.sort(draws[:, step], axis=0), axis=0)
    return found


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Joint(Checked):
    """A forecast whose draws are `coupled`, when they are first asked for. All else is as each series has it alone."""

    errors: Callable[[], Errors | None]
    """It gives None if the draws are joint already."""
    key: PRNGKeyArray

    @functools.cached_property
    def draws(self) -> Draws:
        errors, rng = self.errors(), generator(self.key).spawn(2)[1]
        return self.inner.draws if errors is None else coupled(self.inner.draws, errors, rng)
