"""The choice of orders by BIC. Each candidate is the largest model with some coefficients held at zero."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxbeta.data.rates import Rates
from jaxbeta.models.arma import modes, roots
from jaxbeta.models.arma.series import Series

NAMES = ("ar", "ma", "harmonics")
_MOST_HARMONICS = 6
_TERMS_A_PARAMETER = 3
_STANDARD_ERRORS = 3


def most_harmonics(rates: Rates) -> int:
    """How many harmonics of the dates' cycle to try. The data must cover it twice."""
    if not rates.period or len(rates.index) < 2 * rates.period:
        return 0
    return min(int(rates.period // 2), _MOST_HARMONICS)


def _clearly_invertible(series: Series, tops: modes.Tops) -> Bool[np.ndarray, " climb"]:
    """Whether θ stays invertible for some standard errors along each axis of its covariance.

    A moving average that does not is mostly fitting noise, by all but cancelling an AR root, and is hard to sample.
    """
    variances, axes = np.linalg.eigh(series.parts(series.parts(tops.covariance()).ma.mT).ma)
    shifts = _STANDARD_ERRORS * np.sqrt(np.abs(variances))[..., None] * axes.mT
    ends = series.parts(tops.parameters).ma[:, None] + np.concatenate([shifts, -shifts], axis=1)
    return np.asarray(roots.roots_beyond(series.ma, -ends).all(axis=1))


def _scored(largest: Series, candidates: Sequence[tuple[int, ...]]) -> pd.DataFrame:
    """The criteria of the candidates at their posterior modes, all on the times that `largest` counts."""
    cut, count = [largest.cut_to(*orders) for orders in candidates], largest.counted.sum()
    sds, starts = np.array([own.prior_sd for own in cut]), np.array([modes.least_squares(own) for own in cut])
    tops, sizes = modes.climb(largest, sds, starts, 100, 1e-2), (sds > 0).sum(axis=1)
    log_likelihood = tops.log_likelihood.astype(float)
    columns = {
        "log_likelihood": log_likelihood,
        "aic": 2 * sizes - 2 * log_likelihood,
        "bic": np.log(count) * sizes - 2 * log_likelihood,
        "eligible": tops.converged & _clearly_invertible(largest, tops) & (_TERMS_A_PARAMETER * sizes <= count),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(candidates, names=NAMES[: len(candidates[0])]))


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """The eligible by BIC, and then the others from the smallest, which is the choice if none is eligible."""
    table = table[~table.index.duplicated()].sort_index()
    return table.iloc[np.argsort(table["bic"].where(table["eligible"], np.inf).to_numpy(), kind="stable")]


def search(series: Series, harmonics: int) -> pd.DataFrame:
    """A row for each candidate that was tried, the choice first. The regressors are the `harmonics`, if there are any.

    Their number is chosen under a plain autoregression, and then every pair of orders is tried with that many.
    """
    # A series that is short, or full of gaps, would have few terms left under the longest lags.
    fewer = (series.cut_to(order, order) for order in range(len(series.ar), -1, -1))
    largest = next(own for own in fewer if 2 * own.counted.sum() >= series.known.sum())
    orders, tables, season = range(len(largest.free_lags[0]) + 1), [], ()
    if harmonics:
        tables.append(_scored(largest, [(min(2, orders[-1]), 0, count) for count in range(harmonics + 1)]))
        season = _ranked(tables[0]).index[0][2:]
    tables.append(_scored(largest, [(*pair, *season) for pair in itertools.product(orders, orders)]))
    return _ranked(pd.concat(tables))


def described(names: Sequence[str], orders: Sequence[Sequence[float]]) -> str:
    """The orders of the first few series, in a sentence."""
    choices = []
    for name, (ar, ma, *harmonics) in zip(names[:3], orders, strict=False):
        season = f" with harmonics up to {harmonics[0]:g}" if any(harmonics) else ""
        choices.append(f"ARMA({ar:g}, {ma:g}){season} for {name!r}")
    return f"The model is {', '.join(choices)}" + (", and so on; see its orders." if len(names) > 3 else ".")
