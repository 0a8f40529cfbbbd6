"""Whether coefficients are stationary and invertible, and what to say when they are not."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

_WORTH_A_WORD = 0.05
_PROPERTIES = {"stationary": ("ar", 1), "invertible": ("ma", -1)}
MEANINGS = {
    "stationary": "so shocks never die out and long forecasts drift to a bound. A trend or a Step may be missing",
    "invertible": "so the errors never forget their start at zero. Fewer MA lags may do",
}


def roots_beyond(
    lags: Sequence[int], weights: Float[np.ndarray, "... lag"], radius: float = 1
) -> Bool[np.ndarray, "..."]:
    """Whether every root of 1 − Σⱼ weightsⱼ zʲ lies outside the circle of this radius.

    That holds just when every partial autocorrelation is within ±1, and the Durbin-Levinson recursion run backwards
    finds those far sooner than the roots can be found.
    """
    dense = np.zeros((*weights.shape[:-1], max(lags, default=0)))
    dense[..., np.array(lags, int) - 1] = weights * radius ** np.array(lags)
    beyond = np.ones(dense.shape[:-1], bool)
    while dense.shape[-1]:
        beyond &= np.abs(dense[..., -1]) < 1
        last, dense = (np.where(beyond[..., None], part, 0) for part in (dense[..., -1:], dense[..., :-1]))
        dense = (dense + last * dense[..., ::-1]) / (1 - last**2)
    return beyond


def probabilities(posterior: xr.Dataset) -> pd.DataFrame:
    """The shares of the draws that are stationary and that are invertible, a row a series."""
    table = pd.DataFrame(1.0, posterior.indexes["series"], list(_PROPERTIES))
    for word, (part, sign) in _PROPERTIES.items():
        if (draws := posterior.get(f"{part}_coefficients")) is not None:
            table[word] = roots_beyond(draws[f"{part}_lag"].values.tolist(), sign * draws.to_numpy()).mean(axis=(0, 1))
    return table


def notes(posterior: xr.Dataset) -> list[str]:
    """A sentence for each property that a fair share of some series' draws lack."""
    found = []
    for word, shares in (1 - probabilities(posterior)).items():
        if doubtful := (shares >= _WORTH_A_WORD).sum():
            worst = f"{shares.max():.0%} of the draws of {shares.idxmax()!r} are not {word}, {MEANINGS[word]}."
            others = f" The same goes for {_WORTH_A_WORD:.0%} or more in {doubtful - 1} other series."
            found.append(worst + others if doubtful > 1 else worst)
    return found
