"""Whether the rows of a panel are shares of one whole, and what the model sees of them."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_expit

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.dirichlet import log_closure
from jaxbeta.errors import InputError
from jaxbeta.models.dirichlet import ended

_ROUNDING = 0.01
_EXACT = 1e-6


def _sums(rates: Rates) -> tuple[Float[np.ndarray, " time"], Bool[np.ndarray, " time"]]:
    """Each row's sum, and whether it has every part."""
    return np.nansum(rates.values, axis=1), ~np.isnan(rates.values).any(axis=1)


def _rounding(rates: Rates) -> Float[np.ndarray, " time"]:
    """What rounding may do to each row's sum: a point in all, or in whole percents half a point a part."""
    percent = 100 * rates.values
    whole = np.allclose(percent, percent.round(), rtol=0, atol=_EXACT, equal_nan=True)
    tolerance = np.full(len(percent), _ROUNDING * (len(rates.names) / 2 if whole else 1) + _EXACT)
    if rates.boundary == "nudge":  # The reader moved each zero up by at most half a point.
        tolerance += np.sum(rates.values, axis=1, where=rates.values <= _ROUNDING / 2)
    return tolerance


def _wrong(rates: Rates) -> Bool[np.ndarray, " time"]:
    """The rows that rounding cannot explain."""
    (sums, complete), tolerance = _sums(rates), _rounding(rates)
    return (sums > 1 + tolerance) | (complete & (sums < 1 - tolerance))


def absent(rates: Rates) -> Bool[np.ndarray, "time series"]:
    """Where a part has ended, or has not yet begun."""
    return ended.absent(rates, _rounding(rates))


def pointer(rates: Rates) -> list[str]:
    """A sentence for the user of another model, if the series seem to be the parts of one whole."""
    if len(rates.names) < 2 or rates.support != "unit" or not _sums(rates)[1].any() or _wrong(rates).any():
        return []
    return [
        f"The series sum to {rates.bounds[1] - rates.bounds[0]:g} in every complete row, but this model's forecasts "
        'will not. DynamicDirichlet is for such shares: write kind = "dynamic_dirichlet" under [model] in a --config.'
    ]


def require_shares(rates: Rates) -> None:
    """Refuse a panel whose rows do not sum to one."""
    if len(rates.names) < 2:
        raise InputError(
            "DynamicDirichlet needs two or more series, which sum to one. Add the remainder as a second series, or "
            "use HierarchicalBeta for a lone rate."
        )
    wrong, sums, whole = _wrong(rates), _sums(rates)[0], rates.bounds[1] - rates.bounds[0]
    for row in np.flatnonzero(wrong)[:1]:
        others = f", and {wrong.sum() - 1:,} more rows are off too" * int(wrong.sum() > 1)
        remedy = (
            f"If a part is left out, add the remainder as one more column, {whole:g} less the sum of the others."
            if sums[row] < 1
            else "Correct it, or leave out any column that is a total or no part (columns)."
        )
        raise InputError(
            f"The shares of the row {rates.index.astype(str)[row]} sum to {whole * sums[row]:.6g}, not {whole:g}"
            f"{others}. {remedy} For rates that need not add up, use HierarchicalBeta."
        )


def notes(rates: Rates) -> list[str]:
    """What was done with the rows that are rounded or incomplete."""
    (sums, complete), whole = _sums(rates), rates.bounds[1] - rates.bounds[0]
    errors, found = np.abs(sums - 1) * complete, []
    if rounded := np.count_nonzero(errors > _EXACT):
        found.append(
            f"Rescaled {rounded:,} of the {len(sums):,} rows to sum to {whole:g}. The farthest, "
            f"{rates.index.astype(str)[errors.argmax()]}, summed to {whole * sums[errors.argmax()]:.6g}."
        )
    if partial := np.count_nonzero(~complete & (sums > 0)):
        found.append(f"Parts are missing in {partial:,} of the rows. There only the ratios between the others count.")
    if names := [repr(name) for name, gone in zip(rates.names, absent(rates)[-1], strict=True) if gone]:
        found.append(f"The last rows sum to {whole:g} without {', '.join(names)}, whose share is forecast to stay 0.")
    return found


def log_shares(rates: Rates) -> Float[np.ndarray, "time series"]:
    """Each row rescaled to sum to one over the parts that it has. A lone part says nothing, and counts as missing."""
    logs = log_expit(rates.logits)
    return log_closure(np.where(np.isfinite(logs).sum(axis=1, keepdims=True) > 1, logs, np.nan))
