"""What the rules that learn a precision take beside each value, and where that precision starts."""

import numpy as np
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta_kernels.discount.families import Family

Sizes = Float[np.ndarray, "#time #series 1"]

FIRST_NOISE = 0.2
"""The first guess at the standard deviation of an observation's link. It errs on the wide side, to be safe."""
KEPT_IF_CONSTANT = 0.25
"""A constant precision weighs the value at time t as t³, so that the first guess is gone after some forty values."""
_HEADROOM = 16.0  # How far the log precision may rise over that guess. Without a limit, a constant series overflows.


def first_precision(family: Family, centre: np.ndarray, noise: np.ndarray | float) -> Float[np.ndarray, " series"]:
    """The log precision at which the link of an observation at `centre` has the standard deviation `noise`."""
    return -family.log_information(centre, np.zeros_like(centre), np) - 2 * np.log(noise)


def highest_precision(family: Family, rates: Rates, first: Float[np.ndarray, " series"]) -> Sizes:
    """The limit of the log precision after each value. A rounded one has at least the variance of its rounding."""
    limit = np.broadcast_to(first + _HEADROOM, rates.values.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        values, link = rates.values, family.link
        centre = rates.logits if link == "logit" else np.log(values) if link == "log" else values
        slope = values * (1 - values) if link == "logit" else values if link == "log" else 1
        of_rounding = first_precision(family, centre, rates.rounding / np.sqrt(12) / slope)
    return np.fmin(limit, of_rounding)[..., None]


def trials(rates: Rates, model: str) -> Sizes:
    """The data's own trials, NaN where there are none."""
    if rates.trials is None:
        raise InputError(f"This {model} takes counts, and needs their trials. Read the data with trials=.")
    return np.where(rates.trials > 0, np.maximum(np.round(rates.trials), 1), np.nan)[..., None]


def centre_of_counts(counts: np.ndarray, size: np.ndarray | None) -> np.ndarray:
    """The logit of counts out of `size`, or else their logarithm, with half a count added to each side."""
    return np.log(counts + 0.5) - (0 if size is None else np.log(size - counts + 0.5))
