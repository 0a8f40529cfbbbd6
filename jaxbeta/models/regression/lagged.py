"""What the models that look back at their own series share: lags, gaps, and forecasts along simulated paths.

A time has a term in the likelihood only if it and the `depth` times before it are all observed. So the series starts
afresh after a gap, given the values that follow it, just as it does at its beginning.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from scipy.special import expit

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, unknown
from jaxbeta.inference.mixture import BetaMixture
from jaxbeta.inference.streams import as_key, key_data
from jaxbeta_kernels.regression.paths import Paths

_PATHS = 4000


def lagged(logits: Float[np.ndarray, "time ..."], depth: int) -> Float[np.ndarray, "time ... lag"]:
    """Lags 1 to `depth` of each time, with NaN before the start."""
    padded = np.concatenate([np.full((depth, *logits.shape[1:]), np.nan), logits])
    return np.lib.stride_tricks.sliding_window_view(padded, depth + 1, axis=0)[..., ::-1][..., 1:]


def has_lags(rates: Rates, depth: int) -> Bool[np.ndarray, "time series"]:
    """Whether the `depth` times before each are observed."""
    return ~np.isnan(lagged(rates.logits, depth)).any(axis=-1)


def require_terms(rates: Rates, depth: int, remedy: str) -> None:
    """Refuse a series that has observations, none of which has all its lags."""
    observed = ~np.isnan(rates.logits)
    for name, seen, counted in zip(rates.names, observed.T, (observed & has_lags(rates, depth)).T, strict=True):
        if seen.any() and not counted.any():
            raise InputError(
                f"Series {name!r} never has {depth + 1} values in a row, so nothing can be fitted. {remedy}"
            )


def gap_note(rates: Rates, depth: int) -> str:
    """How many observations serve only as lags because of gaps, beyond the first `depth` of each series."""
    observed = ~np.isnan(rates.logits)
    lost = (observed & ~has_lags(rates, depth) & (observed.cumsum(axis=0) > depth)).sum()
    return f"{lost} of {observed.sum()} observations follow a gap within {depth} steps and serve only as lags." * bool(
        lost
    )


def last_start(rates: Rates, series: int, depth: int) -> tuple[int, Float[np.ndarray, " lag"]]:
    """The last time, up to one past the end, that has all its lags; and their logits."""
    lags = lagged(np.append(rates.logits[:, series], np.nan), depth)
    complete = np.flatnonzero(~np.isnan(lags).any(axis=1))
    if not complete.size:
        raise InputError(f"A forecast of {rates.names[series]!r} needs {depth} values in a row to start from.")
    return int(complete[-1]), lags[complete[-1]]


def path_samples(count: int) -> Int[np.ndarray, " path"]:
    """Which of `count` draws each path takes. The number of paths is fixed, so no length of run compiles anew."""
    return np.arange(_PATHS) * count // _PATHS


def split(key: PRNGKeyArray, count: int) -> tuple[np.random.Generator, list[PRNGKeyArray]]:
    """A NumPy generator and `count` keys, all independent."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return rng, [as_key(jax.device_put(key_data(seed))) for seed in rng.integers(2**63, size=count).tolist()]


class PathMixture(BetaMixture):
    """The last `horizon` times of each series' paths. Its draws are those paths, each step of which fed the next."""

    def __init__(self, key: PRNGKeyArray, paths: Sequence[Paths], horizon: int) -> None:
        self.logits, *betas = (
            np.stack([np.asarray(x)[-horizon:].T for x in each], -1) for each in zip(*paths, strict=True)
        )
        super().__init__(key, *betas)

    @functools.cached_property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        return expit(self.logits, dtype=float)


def given_values(parameters: Mapping[str, Any], dimensions: Mapping[str, int], series: int) -> list[dict[str, Any]]:
    """Each series' share of `parameters`: values with these numbers of `dimensions`, or one more for the series."""
    found: list[dict[str, Any]] = [{} for _ in range(series)]
    for name, given in parameters.items():
        if name not in dimensions:
            raise unknown("parameter", name, dimensions)
        try:
            value = np.asarray(given, dtype=float)
            values = np.broadcast_to(value, (series, *value.shape[value.ndim - dimensions[name] :]))
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.ndim != dimensions[name] + 1 or not np.isfinite(values).all():
            shape = "a list of numbers" if dimensions[name] else "a number"
            raise InputError(
                f"The parameter {name} must be {shape}, or one for each of {series} series, not {given!r}."
            )
        for own, part in zip(found, values, strict=True):
            own[name] = part
    return found
