"""What in the data explains a bad result: a constant series, or a future covariate far out of range."""

import contextlib

import numpy as np

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.inference.model import Model

_FEWEST_ALIKE = 3
_FAR = 2  # In widths of the fitted range. A trend that is forecast as far ahead as the data are long reaches 1.


def constant_series(model: Model, rates: Rates) -> list[str]:
    """A sentence on the series that never change, if there are any. Counts, intervals and bounds well may not."""
    if rates.support != "unit" or model.counts(rates) or model.rounds(rates):
        return []
    logits = rates.logits
    low, high, count = np.fmin.reduce(logits), np.fmax.reduce(logits), (~np.isnan(logits)).sum(axis=0)
    names = [rates.names[n] for n in np.flatnonzero((count >= _FEWEST_ALIKE) & np.isfinite(low) & (low == high))]
    if not names:
        return []
    value = rates.to_user_scale(np.nanmax(rates.values[:, rates.names.index(names[0])]))
    others = f", as are {len(names) - 1} more" * (len(names) > 1)
    return [
        f"The series {names[0]!r} is constant at {value:g}{others}. With no scatter its precision has no finite "
        "estimate, and more draws cannot help. Leave it out (columns), or give its values with more digits."
    ]


def far_covariates(model: Model, rates: Rates, extended: Rates) -> list[str]:
    """A sentence for each covariate whose future values lie far outside those that were fitted."""
    found = []
    for name in (name for name in model.covariates if name not in rates.names):
        with contextlib.suppress(InputError):  # Categories have no range.
            past, future = np.split(extended.covariate(name), [len(rates.index)])
            if not np.isfinite(past).any():
                continue
            low, high = np.nanmin(past), np.nanmax(past)
            for time, column in np.argwhere(np.maximum(low - future, future - high) > _FAR * (high - low))[:1]:
                found.append(
                    f"The covariate {name!r} is {future[time, column]:g} at "
                    f"{extended.index.astype(str)[len(past) + time]}, far outside the {low:g} to {high:g} that the "
                    "fit saw. Check its units."
                )
    return found
