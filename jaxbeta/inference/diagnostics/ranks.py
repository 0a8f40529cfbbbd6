"""Draws as the normal quantiles of their ranks, on which the diagnostics need no finite variance."""

import functools

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

Rows = Float[np.ndarray, "row chain draw"]
PerRow = Float[np.ndarray, " row"]


def normal_scores(rows: Rows) -> tuple[Rows, Rows]:
    """The scores of the draws of each row, and those of their distances from its median: the bulk and the folded.

    One sort serves both. In sorted draws the distances fall and then rise, and a stable sort only merges the two runs.
    """
    flat = rows.reshape(len(rows), -1)
    size = flat.shape[1]
    offsets = size * np.arange(len(flat))[:, None]
    order = flat.argsort(axis=1) + offsets
    ordered = flat.take(order)
    median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
    distances = np.abs(ordered - median[:, None])
    merged = distances.argsort(axis=1, kind="stable") + offsets
    bulk, folded = _scores(ordered, order), _scores(distances.take(merged), order.take(merged))
    return bulk.reshape(rows.shape), folded.reshape(rows.shape)


def _scores(ordered: Float[np.ndarray, "row size"], places: Int[np.ndarray, "row size"]) -> Float[np.ndarray, " all"]:
    """The scores of sorted rows, put back in their `places`. Ties share their mean rank."""
    size = ordered.shape[1]
    by_doubled_rank = _quantiles(size)
    scores = np.empty(ordered.size)
    scores[places] = by_doubled_rank[::2]

    # A run of ties begins at a value that equals the next, and ends at the first that does not.
    equals_next = np.zeros(ordered.shape, bool)
    np.equal(ordered[:, :-1], ordered[:, 1:], out=equals_next[:, :-1])
    edges = np.flatnonzero(np.diff(equals_next.ravel(), prepend=False))
    first, last = edges[::2], edges[1::2]
    lengths = last - first + 1
    tied = np.arange(lengths.sum()) + np.repeat(first - (lengths.cumsum() - lengths), lengths)
    scores[places.take(tied)] = np.repeat(by_doubled_rank[first % size + last % size], lengths)
    return scores


@functools.lru_cache(maxsize=1)
def _quantiles(size: int) -> Float[np.ndarray, " half_rank"]:
    """Blom's score of each whole and half rank among so many draws."""
    return ndtri((np.arange(2 * size - 1) / 2 + 0.625) / (size + 0.25))
