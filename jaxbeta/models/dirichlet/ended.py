"""Parts that have ended, or have not yet begun, as opposed to those whose values are only missing."""

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import horizon_for

Cells = Bool[np.ndarray, "time series"]


def absent(rates: Rates, rounding: Float[np.ndarray, " time"]) -> Cells:
    """Where a part does not exist: before its first value or after its last, if the others leave no room for it.

    Args:
        rates: The shares.
        rounding: How far each row's sum may be from one by rounding alone.
    """
    seen = ~np.isnan(rates.values)
    rows = np.flatnonzero(seen.sum(axis=1) > 1)
    room = 1 - np.nansum(rates.values[rows], axis=1)
    found, times = np.zeros_like(seen), np.arange(len(seen))
    for part, shares in enumerate(rates.values[rows].T):
        lived = np.flatnonzero(~np.isnan(shares))
        longest_gap = np.diff(lived).max(initial=1) - 1
        before, after = np.arange(lived.min(initial=len(rows))), np.arange(lived.max(initial=-1) + 1, len(rows))
        for run, nearest in (before, lived[:1]), (after, lived[-1:]):
            if len(run) <= longest_gap or np.median(room[run] - rounding[rows[run]]) > 0:
                continue
            # A part that is small enough to hide in the rounding must stay away for a whole season.
            if len(run) >= horizon_for(rates, None) or (np.median(room[run]) < shares[nearest] / 2).all():
                found[:, part] |= times <= rows[run[-1]] if run is before else times >= rows[run[0]]
    # A lone part would be the whole, which no Dirichlet gives.
    return found & ((~found).sum(axis=1, keepdims=True) > 1)
