"""Where a backtest's forecasts start. An origin is held as the number of times that are visible from it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, count

_USUAL_COUNT = 12
_SHORTEST_PAST = 2


def choose(rates: Rates, horizon: int, origins: Any, step: int | None) -> list[int]:
    """The origins in order, from a count or a list of times. Each has `horizon` times after it in the data."""
    observed = np.flatnonzero(~np.isnan(rates.values).all(axis=1))
    first, end = (int(observed[0]), int(observed[-1]) + 1) if observed.size else (0, 0)
    allowed = range(first + _SHORTEST_PAST, end - horizon + 1)
    if not allowed:
        raise InputError(
            f"The observations span {end - first} times, too few to hold back {horizon}. Shorten the horizon."
        )
    if isinstance(origins, Iterable):
        if step is not None:
            raise InputError("step spaces a number of origins. With a list of origins, leave it out.")
        return _listed(rates, [origins] if isinstance(origins, str) else list(origins), allowed)

    later_half = max(allowed[-1] - max((first + end) // 2, allowed[0]), 0)
    step = None if step is None else count("step", step, 1)
    number = min(_USUAL_COUNT, later_half // (step or 1) + 1) if origins is None else count("origins", origins, 1)
    if step is None:
        step = _round_the_season(max(later_half // max(number - 1, 1), 1), number, round(rates.period or 1))
    possible = allowed[::-step]
    if number > len(possible):
        raise InputError(
            f"At horizon {horizon} and step {step} the data have room for {len(possible)} origins, not {number}. "
            "Lower origins, step or horizon."
        )
    return sorted(possible[:number])


def _round_the_season(widest: int, number: int, period: int) -> int:
    """The step, not far below `widest`, that leaves the shortest stretch of the season without an origin."""

    def longest_gap(step: int) -> int:
        return int(np.diff(np.sort(np.arange(number) * step % period), append=period).max())

    return min(range(widest, 2 * widest // 3, -1), key=longest_gap)


def _listed(rates: Rates, times: list[Any], allowed: range) -> list[int]:
    earliest, latest = rates.index[[allowed[0] - 1, allowed[-1] - 1]].astype(str)
    remedy = f"Give times of the data from {earliest} to {latest}, which leave the whole horizon after them."
    if not times:
        raise InputError(f"The list of origins is empty. {remedy}")
    found = set()
    for time in times:
        try:
            label = pd.Timestamp(str(time)) if isinstance(rates.index, pd.DatetimeIndex) else time
            visible = int(rates.index.get_indexer([label])[0]) + 1
        except (TypeError, ValueError):
            visible = 0
        if visible not in allowed:
            raise InputError(f"{time} cannot be an origin. {remedy}")
        found.add(visible)
    return sorted(found)
