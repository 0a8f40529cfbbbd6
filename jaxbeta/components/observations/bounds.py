"""Values that lie on 0 or 1."""

import numpy as np

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError

_IN_SPELLS = 0.1  # The share of values that follow another on a bound.


def cell(rates: Rates, time: int, series: int) -> str:
    """A value and its place, for a message."""
    value = rates.to_user_scale(rates.values[time, series])
    return f"{rates.names[series]!r} is {value:g} at {rates.index.astype(str)[time]}"


def at_bounds(rates: Rates) -> np.ndarray:
    """Where the zeros are, and the ones. A simulated value that only rounds to a bound is not on it."""
    if rates.support != "unit":
        return np.zeros((2, *rates.values.shape), bool)
    return np.stack([np.isneginf(rates.logits), np.isposinf(rates.logits)])


def rests_on_bounds(rates: Rates) -> bool:
    """Whether the rates stay at 0 or 1 for long spells."""
    bound = np.asarray(at_bounds(rates).any(0))
    return bool((bound[1:] & bound[:-1]).sum() > _IN_SPELLS * np.isfinite(rates.values).sum())


def refuse_bounds(rates: Rates, sides: set[int], name: str, remedy: str) -> None:
    """Refuse a zero if 0 is among `sides`, and a one if 1 is."""
    for side in sorted(sides):
        for time, series in np.argwhere(at_bounds(rates)[side])[:1]:
            raise InputError(f"{cell(rates, time, series)}, on a bound, where {name} has no mass. {remedy}.")
