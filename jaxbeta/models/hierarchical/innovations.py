"""Stand-ins for one-step errors, from the data alone. Residuals cannot serve, as the states absorb the shocks."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from jaxbeta.components.observations import at_bounds
from jaxbeta.data.rates import Rates

_CYCLES = 3  # The fewest from which the mean of each season says more of the season than of the shocks.


def innovations(rates: Rates) -> Float[np.ndarray, "time series"]:
    """What an AR(1) leaves of each series' normal scores, less their season.

    A value that stays on a bound shows nothing of its shock, and is NaN.
    """
    frame, period = pd.DataFrame(rates.values), rates.period or 1
    scores = ndtri(frame.rank() / (frame.count() + 1))
    if len(frame) >= _CYCLES * period:
        scores -= scores.groupby(np.arange(len(frame)) % period // 1).transform("mean")
    earlier = scores.shift().where(scores.notna())
    persistence = ((scores * earlier).sum() / (earlier**2).sum()).fillna(0)
    resting = at_bounds(rates).any(axis=0) & (frame == frame.shift())
    return (scores - persistence * earlier).mask(resting).to_numpy()
