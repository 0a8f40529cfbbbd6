"""What the models that look back at their own series share: lags, gaps, and forecasts along simulated paths.

A time has a term in the likelihood only if it and the `depth` times before it are all observed. So the series starts
afresh after a gap, given the values that follow it, just as it does at its beginning.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from scipy.special import logit

from jaxbeta.components.observations import RoundedBeta, choose_observation
from jaxbeta.components.spec import as_array
from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.mixture import BetaMixture, Mixture
from jaxbeta.distributions.rounded import RoundedMixture
from jaxbeta.errors import InputError
from jaxbeta.streams import generator, next_stream
from jaxbeta_kernels.regression.paths import Paths

_PATHS = 4000


def lagged(logits: Float[np.ndarray, "time ..."], depth: int) -> Float[np.ndarray, "time ... lag"]:
    """Lags 1 to `depth` of each time, with NaN before the start."""
    padded = np.concatenate([np.full((depth, *logits.shape[1:]), np.nan), logits])
    return np.lib.stride_tricks.sliding_window_view(padded, depth + 1, axis=0)[..., ::-1][..., 1:]


def has_lags(rates: Rates, depth: int) -> Bool[np.ndarray, "time series"]:
    """Whether the `depth` times before each are observed."""
    return ~np.isnan(lagged(rates.values, depth)).any(axis=-1)


def alone(rates: Rates, series: int) -> Rates:
    """The values and trials of one series."""
    arrays: dict[str, Any] = {name: getattr(rates, name) for name in ("values", "exact_logits", "trials")}
    own = {name: array[:, [series]] for name, array in arrays.items() if array is not None}
    return dataclasses.replace(rates, names=(rates.names[series],), rounding=rates.rounding[[series]], **own)


def require_terms(rates: Rates, depth: int, remedy: str) -> None:
    """Refuse a series that has observations, none of which has all its lags."""
    observed = ~np.isnan(rates.values)
    for name, seen, counted in zip(rates.names, observed.T, (observed & has_lags(rates, depth)).T, strict=True):
        if seen.any() and not counted.any():
            raise InputError(
                f"Series {name!r} never has {depth + 1} values in a row, so nothing can be fitted. {remedy}"
            )


def gap_note(rates: Rates, depth: int) -> str:
    """How many observations serve only as lags because of gaps, beyond the first `depth` of each series."""
    observed = ~np.isnan(rates.values)
    lost = (observed & ~has_lags(rates, depth) & (observed.cumsum(axis=0) > depth)).sum()
    if not lost:
        return ""
    return f"{lost} of {observed.sum()} observations follow a gap within {depth} steps and serve only as lags."


def refuse_own_present(part: Regression, rates: Rates) -> None:
    """Refuse a regression on one of the series at no lag."""
    for name in part.columns:
        if name in rates.names and not part.lag:
            raise InputError(
                f"{name!r} is one of the series, so it would predict itself. Give its Regression a lag, or leave it "
                "out of the data's columns."
            )


def last_start(rates: Rates, series: int, depth: int) -> tuple[int, Float[np.ndarray, " lag"]]:
    """The last time, up to one past the end, that has all its lags; and their logits."""
    values, lags = (lagged(np.append(own[:, series], np.nan), depth) for own in (rates.values, rates.logits))
    complete = np.flatnonzero(~np.isnan(values).any(axis=1))
    if not complete.size:
        raise InputError(f"A forecast of {rates.names[series]!r} needs {depth} values in a row to start from.")
    return int(complete[-1]), lags[complete[-1]]


def path_samples(count: int) -> Int[np.ndarray, " path"]:
    """Which of `count` draws each path takes. The number of paths is fixed, so no length of run compiles anew."""
    return np.arange(_PATHS) * count // _PATHS


def split(key: PRNGKeyArray, count: int) -> tuple[np.random.Generator, list[PRNGKeyArray]]:
    """A NumPy generator and `count` keys, all independent."""
    rng = generator(key)
    return rng, [next_stream(rng) for _ in range(count)]


def last_steps(paths: Sequence[Sequence[Any]], horizon: int) -> list[Float[np.ndarray, "sample time series"]]:
    """The fields of each series' paths at their last `horizon` times."""
    return [np.stack([np.asarray(x)[-horizon:].T for x in each], -1) for each in zip(*paths, strict=True)]


class PathMixture(BetaMixture):
    """The last `horizon` times of each series' paths. Its draws are those paths, each step of which fed the next."""

    def __init__(self, key: PRNGKeyArray, paths: Sequence[Paths], horizon: int) -> None:
        self.logits, *betas = last_steps(paths, horizon)
        super().__init__(key, *betas)
        self.follow(self.logits)


def path_mixture(key: PRNGKeyArray, paths: Sequence[Paths], horizon: int, rates: Rates) -> Mixture:
    """`PathMixture`; or, if the `rates` are coarsely rounded, that of the values as they will be published."""
    exact = PathMixture(key, paths, horizon)
    observation = choose_observation(None, dataclasses.replace(rates, trials=None))
    if not isinstance(observation, RoundedBeta):
        return exact
    mixture = RoundedMixture(key, observation, exact.given)
    blur = as_array(observation.blur) * as_array(observation.step) * generator(key).spawn(4)[3].normal(size=exact.shape)
    mixture.follow(logit(np.clip(exact.draws + blur, 0, 1)))
    return mixture


def stacked(each: Sequence[Mapping[str, Any]], axis: int) -> dict[str, np.ndarray]:
    """Each series' values, side by side along a new axis."""
    return {name: np.stack([own[name] for own in each], axis) for name in each[0]}
