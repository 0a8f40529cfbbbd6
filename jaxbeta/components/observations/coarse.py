"""Whether the rounding of some rates matters, and which of their zeros and ones it explains.

A normal with deviation σ that is rounded to a step s is, to about 2 exp(−2π²σ² / s²), a normal with s² / 12 added to
its variance (Sheppard 1898). A model of exact values learns that sum, and errs by 1.4% at σ = s / 2. Noise of that size
repeats the last value 49% of the time, and a random walk does so 61% of the time. So repeats are the measure.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.observations.bounds import at_bounds, rests_on_bounds
from jaxbeta.data.rates import Rates

Counts = Float[np.ndarray, " time"]
"""The values of a series, in steps."""

_OFTEN = 0.45
"""The share of a series' changes that are alike, from which on its rounding is modelled."""
_FEW_STEPS = 3
"""A series gets to a bound by rounding if its moves, and its distances before and after, average no more."""


def _changes(counts: Counts, lag: int) -> np.ndarray:
    changes = np.round(counts[lag:] - counts[:-lag])
    return changes[~np.isnan(changes)]


def _repeats(counts: Counts, lag: int) -> bool:
    """Whether one change over `lag` periods is that common. It need not be 0: a series may climb a step at a time."""
    frequencies = np.unique(_changes(counts, lag), return_counts=True)[1]
    return bool(frequencies.max(initial=0) > max(_OFTEN * frequencies.sum(), 2))


def _are_few(steps: np.ndarray) -> bool:
    """Whether the mean of the distances that are not zero is small, if there are any."""
    distances = np.abs(steps[np.abs(steps) > 0])
    return not distances.size or bool(distances.mean() <= _FEW_STEPS)


def _creeps(counts: Counts) -> bool:
    """Whether the series moves by a few steps at a time."""
    return _are_few(_changes(counts, 1))


class Rounding(NamedTuple):
    """What the rounding does to each series.

    Attributes:
        matters: Whether it is too coarse to pass for noise.
        explains: Whether it has zeros, and ones, that are only small distances from the bound that were rounded away.
    """

    matters: Bool[np.ndarray, " series"]
    explains: Bool[np.ndarray, "2 series"]

    @classmethod
    def of(cls, rates: Rates, steps: Float[np.ndarray, " series"]) -> Self:
        bounds, lags = at_bounds(rates), {1, round(rates.period or 1)}
        found = cls(np.zeros(len(steps), bool), np.zeros((2, len(steps)), bool))
        # Rates that rest on a bound get normal shocks, which repeats between wide moves do not shrink.
        in_spells = rests_on_bounds(rates)
        for series in np.flatnonzero(steps):
            counts, own = rates.values[:, series] / steps[series], bounds[..., series]
            for side in np.flatnonzero(own.any(axis=1)):
                beside = np.r_[counts[1:][own[side, :-1]], counts[:-1][own[side, 1:]]]
                found.explains[side, series] = _creeps(counts) and _are_few(np.round(beside - side / steps[series]))
            inside = np.where(own.any(axis=0), np.nan, counts)
            found.matters[series] = any(_repeats(inside, lag) for lag in lags) and (not in_spells or _creeps(counts))
        # Spells that need cutpoints anyway are left to them, since each series has its own.
        if not (in_spells and (bounds.any(axis=1) & ~found.explains).any()):
            found.matters[found.explains.any(axis=0) & np.isfinite(rates.logits).any(axis=0)] = True
        return found
