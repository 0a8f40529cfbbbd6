"""Measures of a panel's predictors that default priors are made from, so that one rule serves rare and common rates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Panel = Float[np.ndarray, "time series"]
BySeries = Float[np.ndarray, " series"]

LARGEST_LOGIT = 30.0
"""A value that all but rounds to a bound says little about the mean."""
USUAL_ROUGHNESS = 0.1
"""For data that are too few, or never change."""


def _average(x: Panel, otherwise: float) -> BySeries:
    """Over time. A series with under three values takes the others' median, or else `otherwise`."""
    counts = np.isfinite(x).sum(0)
    means = np.nansum(x, 0) / np.maximum(counts, 1)
    return np.where(counts > 2, means, np.median(means[counts > 2]) if (counts > 2).any() else otherwise)


def _changes(x: Panel, lag: int) -> Panel:
    """Between values at least `lag` steps apart, over the root of their distance."""
    times = np.arange(len(x))[:, None]
    last = np.maximum.accumulate(np.where(np.isnan(x), 0, times), axis=0)[:-lag]
    return (x[lag:] - np.take_along_axis(x, last, 0)) / np.sqrt(times[lag:] - last)


def _roughness(x: Panel, lag: int, otherwise: float) -> BySeries:
    """The deviation of a random walk's step that would give the mean absolute change over `lag` steps."""
    found = 1.25 * _average(np.abs(_changes(x, lag)), 0.0)
    return np.where(found > 1e-9, found, np.median(found[found > 1e-9]) if (found > 1e-9).any() else otherwise)


def _momentum(x: Panel) -> float:
    changes = np.diff(x, axis=0)
    changes -= _average(changes, 0.0)
    return float(np.median(_average(changes[1:] * changes[:-1], 0.0) / np.maximum(_average(changes**2, 1.0), 1e-300)))


class Sizes(NamedTuple):
    """Of each series, once its season is taken out."""

    centre: BySeries
    spread: BySeries
    roughness: BySeries
    """From one step to the next."""
    drift: BySeries
    """The same, judged over two cycles."""
    waves: list[Float[np.ndarray, "series harmonic"]]
    """For each season, the complex amplitude of each harmonic."""
    momentum: float = 0.0
    """The correlation of one change with the next, in the median series."""

    @classmethod
    def of(cls, values: Panel, inside: Panel, seasons: Sequence[tuple[float, int]]) -> "Sizes":
        """From the links of all `values`, those `inside` the bounds, and each season's period and harmonics."""
        times, series = values.shape
        angles = np.array([2 * np.pi * (k + 1) / period for period, count in seasons for k in range(count)])
        design = np.hstack([wave(np.arange(times)[:, None] * angles) for wave in (np.cos, np.sin)])
        # Fitted to the changes, so that a trend does not pass for a season.
        steps, changes = np.diff(np.c_[design, np.arange(times)], axis=0), np.diff(inside, axis=0)
        found = np.zeros((series, design.shape[1]))
        for row, column in zip(found, changes.T, strict=True):
            if (seen := np.isfinite(column)).sum() > steps.shape[1] + 2:
                row[:] = np.linalg.lstsq(steps[seen], column[seen], rcond=1e-8)[0][:-1]
        plain = inside - design @ found.T
        centre, roughness = _average(values, 0.0), _roughness(plain, 1, USUAL_ROUGHNESS)
        lag = int(np.clip(times // 3, 1, 2 * max([12, *(period for period, _ in seasons[:1])])))
        waves = found[:, : len(angles)] + 1j * found[:, len(angles) :]
        return cls(
            centre,
            np.sqrt(_average((values - centre) ** 2, 0.25)),
            roughness,
            _roughness(plain, lag, float(np.median(roughness))),
            np.split(waves, np.cumsum([count for _, count in seasons]), axis=1)[:-1],
            _momentum(plain),
        )
