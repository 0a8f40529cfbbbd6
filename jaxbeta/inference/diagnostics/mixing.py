"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

They are written in NumPy over many rows at once: a growing run is checked at many lengths, and JAX would compile for
each. A row that is constant or not finite, or has fewer than four draws a chain, gets NaN.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxbeta.inference.diagnostics.nested import Moments, nested
from jaxbeta.inference.diagnostics.ranks import PerRow, Rows, normal_scores

_BLOCK = 2**16  # Numbers at a time, so that the work stays in the cache and needs little memory.


class Mixing(NamedTuple):
    """How well each row has mixed.

    Attributes:
        r_hat: The larger of its bulk and folded forms. It is nested R-hat if there are superchains.
        ess: The bulk effective sample size.
        nonstationary: With superchains, the share of the variance that is surely left from the starts; otherwise NaN.
    """

    r_hat: PerRow
    ess: PerRow
    nonstationary: PerRow


def mixing(rows: Rows, superchains: int | None = None) -> tuple[PerRow, PerRow]:
    """R-hat and the bulk ESS."""
    return diagnose(rows, superchains)[:2]


def diagnose(rows: Rows, superchains: int | None = None) -> Mixing:
    """All that a verdict needs. With `superchains`, chain k began where chain k % `superchains` did."""
    r_hat, ess, nonstationary = np.full((3, len(rows)), np.nan)
    for block in _blocks(rows):
        bulk, folded = normal_scores(_split(rows[block]))
        ess[block] = _ess(bulk)
        for halves in map(_moments, (bulk, folded)):
            if superchains:
                found, left = nested(halves, superchains, ess[block])
                nonstationary[block] = np.fmax(nonstationary[block], left)
            else:
                found = _r_hat(halves)
            r_hat[block] = np.fmax(r_hat[block], found)
    return Mixing(r_hat, ess, nonstationary)


def accuracy(rows: Rows) -> tuple[PerRow, PerRow]:
    """The tail ESS, which is that of the 5% or the 95% quantile, and the Monte Carlo standard error of the mean."""
    tail, error = np.full((2, len(rows)), np.nan)
    for block in _blocks(rows):
        values = rows[block].astype(float, copy=False)
        halves = _split(values)
        # No draw lies between an interpolated quantile and the draw below it.
        ordered = np.sort(values.reshape(len(values), -1), axis=1)
        limits = [ordered[:, int(share * (ordered.shape[1] - 1)), None, None] for share in (0.05, 0.95)]
        tail[block] = np.fmin(*(_ess((halves <= limit).astype(float)) for limit in limits))
        error[block] = ordered.std(axis=1, ddof=1) / np.sqrt(_ess(halves))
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


def _moments(halves: Rows) -> Moments:
    means, length = halves.mean(axis=2), halves.shape[2]
    deviations = halves - means[..., None]
    return Moments(means, np.einsum("rcd,rcd->rc", deviations, deviations) / (length - 1), halves[..., 0], length)


def _r_hat(halves: Moments) -> PerRow:
    within, between = halves.variances.mean(axis=1), halves.means.var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 - 1 / halves.length + between / within)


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
