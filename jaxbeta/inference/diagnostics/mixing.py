"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

They are written in NumPy over many rows at once: a growing run is checked at many lengths, and JAX would compile for
each. A row that is constant or not finite, or has fewer than four draws a chain, gets NaN.
"""

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import ndtri

Rows = Float[np.ndarray, "row chain draw"]
PerRow = Float[np.ndarray, " row"]

_BLOCK = 2**18  # Numbers at a time, so that the work stays in the cache and needs little memory.


def mixing(rows: Rows, superchains: int | None = None) -> tuple[PerRow, PerRow]:
    """R-hat, the larger of its bulk and folded forms, and the bulk ESS.

    With `superchains` it is nested R-hat (Margossian and others 2024), for many short chains of which chain k started
    where chain k % `superchains` did.
    """
    r_hat, ess = np.full((2, len(rows)), np.nan)
    for block in _blocks(rows):
        halves = _split(rows[block])
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        both = (_nested_r_hat(scores, superchains) if superchains else _r_hat(scores) for scores in (bulk, folded))
        r_hat[block], ess[block] = np.fmax(*both), _ess(bulk)
    return r_hat, ess


def accuracy(rows: Rows) -> tuple[PerRow, PerRow]:
    """The tail ESS, which is that of the 5% or the 95% quantile, and the Monte Carlo standard error of the mean."""
    tail, error = np.full((2, len(rows)), np.nan)
    for block in _blocks(rows):
        values = rows[block].astype(float)
        halves = _split(values)
        limits = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
        tail[block] = np.fmin(*(_ess((halves <= limit).astype(float)) for limit in limits))
        error[block] = values.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(halves))
    return tail, error


def _blocks(rows: Rows) -> list[np.ndarray]:
    """The positions of the rows that can be judged, a few at a time."""
    if rows.shape[2] < 4:
        return []
    low, high = rows.min(axis=(1, 2)), rows.max(axis=(1, 2))
    usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    size = max(1, _BLOCK // (rows.shape[1] * rows.shape[2]))
    return [usable[start : start + size] for start in range(0, len(usable), size)]


def _split(rows: Rows) -> Rows:
    half = rows.shape[2] // 2
    return np.concatenate([rows[..., :half], rows[..., -half:]], axis=1, dtype=float)


def _normal_scores(rows: Rows) -> Rows:
    """The normal quantile of each draw's rank in its row. Ties share their mean rank."""
    flat = rows.reshape(len(rows), -1)
    size = flat.shape[1]
    order = flat.argsort(axis=1) + size * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    fresh = np.ones(flat.shape, bool)
    fresh[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(fresh)
    lengths = np.diff(starts, append=flat.size)
    by_doubled_rank = ndtri((np.arange(2 * size - 1) / 2 + 0.625) / (size + 0.25))
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(by_doubled_rank[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(rows.shape)


def _r_hat(rows: Rows) -> PerRow:
    within, between = rows.var(axis=2, ddof=1).mean(axis=1), rows.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 - 1 / rows.shape[2] + between / within)


def _nested_r_hat(halves: Rows, superchains: int) -> PerRow:
    """It asks whether the superchains have forgotten their starts, and not whether each chain has mixed."""
    rows = np.concatenate(np.split(halves, 2, axis=1), axis=2)
    rows = rows.reshape(len(rows), -1, superchains, rows.shape[2])
    means = rows.mean(axis=3)
    within = (rows.var(axis=3, ddof=1).mean(axis=1) + means.var(axis=1, ddof=1)).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + means.mean(axis=1).var(axis=1, ddof=1) / within)


def _ess(rows: Rows) -> PerRow:
    """Geyer's initial monotone sequence estimate, from the autocorrelations of all chains together."""
    count, chains, length = rows.shape
    means, padded = rows.mean(axis=2), scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(rows - means[..., None], padded)
    covariance = scipy.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / np.where(variance > 0, variance, np.nan)
    correlation[:, 0] = 1

    last = max((length - 3) // 2, 0)
    pairs = correlation[:, : 2 * last + 2].reshape(count, -1, 2).sum(axis=2)
    positive = np.logical_and.accumulate(pairs > 0, axis=1) & (np.arange(last + 1) < last)
    end = np.arange(count), positive.sum(axis=1)
    # The even lag that follows the sequence lowers the estimate's variance for antithetic chains.
    following = correlation[:, ::2][end]
    following = np.where(pairs[end] >= 0, following, np.maximum(following, 0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * positive).sum(axis=1) - 1 + following
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
