"""How likely a forecast is to pass a threshold."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, note
from jaxbeta.results.forecasts import Forecast
from jaxbeta.results.inputs import numbers_by_series

Limit = Float[np.ndarray, " #series"]


class Event(NamedTuple):
    """That a value lies strictly between two limits, on the model's scale. Either may be absent."""

    above: Limit | None
    below: Limit | None

    @classmethod
    def of(cls, rates: Rates, above: Any, below: Any, *, of_total: bool = False) -> Self:
        """From thresholds on the user's scale."""
        if above is None and below is None:
            raise InputError("Give a threshold on the data's scale: above, below, or both for a range.")
        low, high = (_limit(name, given, rates, of_total) for name, given in [("above", above), ("below", below)])
        if low is not None and high is not None and (low >= high).any():
            raise InputError(
                "With both thresholds, the probability is that of lying between them, so above must be the smaller. "
                "For the two tails, ask for each alone."
            )
        return cls(low, high)

    def table(self, forecast: Forecast) -> pd.DataFrame:
        """The rows of `Fit.probability`."""
        upper = 1.0 if self.below is None else forecast.predictive.below(self.below)
        lower = 0.0 if self.above is None else forecast.predictive.cdf(self.above)
        return forecast.rows({"probability": np.clip(np.subtract(upper, lower), 0, 1)})  # Against rounding alone.


def _limit(name: str, given: Any, rates: Rates, of_total: bool) -> Limit | None:
    if given is None:
        return None
    if of_total and not isinstance(given, int | float | np.number):
        raise InputError(f"A total is one series, so {name} must be one number, not {given!r}.")
    values, (low, high) = numbers_by_series(name, given, rates)[: 1 if of_total else None], rates.bounds
    limits = (values - low) / (high - low)
    for wrong in values[np.isinf(values)][:1]:
        raise InputError(f"{name} must be finite, not {wrong:g}. For no limit, leave it out.")
    if rates.support == "unit":
        for wrong in values[(limits < 0) | (limits > 1)][:1]:
            hint = f" For {wrong:g}%, give {wrong / 100:g}." if (low, high) == (0, 1) and 1 < wrong <= 100 else ""
            raise InputError(
                f"{name} is on the data's scale, from {low:g} to {high:g}, so it cannot be {wrong:g}.{hint}"
            )
        if (low, high) == (0, 100) and 0 < values.max() < 1 and not (rates.values <= 5 * limits.max()).any():
            note(f"The data are in percent, so {name}={values[0]:g} means {values[0]:g}%, not {100 * values[0]:g}%.")
    return limits
