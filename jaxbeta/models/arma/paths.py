"""The recursion in NumPy, for many draws at once: fitted means, forecasts and simulated data compile nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from jaxbeta.distributions.beta import sample_logit
from jaxbeta.errors import InputError
from jaxbeta.models.arma.roots import roots_beyond
from jaxbeta.models.arma.series import Series
from jaxbeta_kernels.arma.links import from_logit, to_logit

EDGE = 36.0
"""The logit of the last number before 1. A path that went much further would feed its lags with infinities."""
_ATTEMPTS = 200

Path = Float[np.ndarray, "time sample"]


@np.errstate(over="ignore", invalid="ignore")
def walk(
    series: Series, parameters: Float[np.ndarray, "sample size"], start: int, rng: np.random.Generator | None = None
) -> tuple[Path, Path]:
    """The logits of the values and of their means, which are NaN before `start` and where an AR lag is missing.

    With `rng`, each missing value that has a mean is drawn, and serves as a lag in its turn.
    """
    parts, free, (ar, ma) = series.parts(parameters), series.parts(series.prior_sd > 0), series.free_lags
    phi, theta, outside = parts.ar[:, free.ar].T, parts.ma[:, free.ma].T, series.regressors @ parts.slopes.T
    logits = np.repeat(series.logits[:, None], len(parameters), axis=1)
    deviations = from_logit(series.link, series.logits)[:, None] - outside
    errors, inside = np.zeros_like(outside), np.full_like(outside, np.nan)
    edge = np.nanmax(np.abs(series.logits), initial=EDGE)
    for t in range(start, len(logits)):
        inside[t] = parts.intercept + (phi * deviations[t - ar]).sum(axis=0) + (theta * errors[t - ma]).sum(axis=0)
        if rng is not None and np.isnan(series.logits[t]):
            mean = np.clip(to_logit(series.link, inside[t] + outside[t]), -edge, edge)
            logits[t] = np.clip(sample_logit(rng, mean, parts.log_precision), -edge, edge)
            deviations[t] = from_logit(series.link, logits[t]) - outside[t]
        error = deviations[t] - inside[t]
        errors[t] = np.where(np.isnan(error), 0, error)
    means = to_logit(series.link, inside + outside)
    return logits, means if rng is None else np.clip(means, -edge, edge)


def _true_values(rng: np.random.Generator, series: Series, given: Mapping[str, Any]) -> Float[np.ndarray, " size"]:
    """The parameters that are `given`, and the rest from the prior."""
    truth = rng.normal(series.prior_mean, series.prior_sd)
    for name, places in series.places().items():
        free = {term: place for term, place in places.items() if series.prior_sd[place]}
        if name in given:
            if len(given[name]) != len(free):
                wanted = f"a value for each of {', '.join(map(str, free))}" if free else "such lags in the model"
                raise InputError(f"{name} needs {wanted}.")
            truth[list(free.values())] = given[name]
    if "mean_coefficients" not in given:
        parts = series.parts(truth)
        truth[0] -= parts.slopes @ [column.centre for column in series.columns[1:-1]] * (1 - parts.ar.sum())
    return np.append(truth[:-1], np.log(given["precision"]) if "precision" in given else truth[-1])


def _begun(rng: np.random.Generator, series: Series) -> tuple[Float[np.ndarray, " time"], int]:
    """Logits that are missing but for the first, which a fit takes as given; and how many those are."""
    start = int(np.append(~np.isnan(series.regressors).any(axis=1), True).argmax())
    start += np.concatenate(series.free_lags).max(initial=0)
    if len(series.logits) <= start:
        raise InputError(f"A series with lags up to {start} must be longer than that, not {len(series.logits)}.")
    return np.append(logit(rng.uniform(0.25, 0.75, start)), np.full(len(series.logits) - start, np.nan)), start


def from_prior(rng: np.random.Generator, series: Series, count: int) -> Path:
    """The logits of paths from the prior, which share their first values. Those that reach a bound are among them."""
    (logits, start), truths = _begun(rng, series), np.array([_true_values(rng, series, {}) for _ in range(count)])
    return walk(series._replace(logits=logits), truths, start, rng)[0]


def simulated(
    rng: np.random.Generator, series: Series, given: Mapping[str, Any]
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " size"]]:
    """The logits of a series that stays clear of the bounds, and its parameters.

    Whether a series is kept depends on its values alone, and the first values say nothing of the parameters that were
    drawn. So the posterior is the one that a fit assumes.
    """
    settled = "mean_coefficients" in given and ("ar_coefficients" in given or not series.free_lags[0].size)
    for _ in range(_ATTEMPTS):
        parts, (logits, start) = series.parts(truth := _true_values(rng, series, given)), _begun(rng, series)
        if settled and roots_beyond(series.ar, parts.ar):
            outside = np.nan_to_num(series.regressors[:start]) @ parts.slopes
            logits[:start] = to_logit(series.link, parts.intercept / (1 - parts.ar.sum()) + outside)
        path = walk(series._replace(logits=logits), truth[None], start, rng)[0][:, 0]
        if (np.abs(path) < EDGE).all():
            return path, truth
    raise InputError(
        f"All {_ATTEMPTS} simulated paths of {series.name!r} ran off to a bound. Give parameters with a higher "
        "precision and weaker lags, or narrow the priors."
    )
