"""Paths of a beta regression, for forecasts and for simulated data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import logit

from jaxbeta.components.observations import Beta, Observation, OrderedBeta, decode, encode, links, simulated, trials_for
from jaxbeta.components.terms import Lags
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.regression.design import SIDES, Column, centring, matrix
from jaxbeta.streams import next_stream
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.paths import Paths
from jaxbeta_kernels.regression.simulation import simulate

_FIRST_LOG_PRECISION = 5.0


def with_known(columns: Sequence[Column], free: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "... column"]:
    """The coefficient of every column, from those that are not known."""
    full = np.tile([column.mean for column in columns], (*free.shape[:-1], 1))
    full[..., [column.sd > 0 for column in columns]] = free
    return full


def outside(
    columns: Sequence[Column],
    series: int,
    coefficients: Float[np.ndarray, "sample column"],
    noises: Mapping[str, Float[np.ndarray, "step sample"]],
    steps: int,
) -> Float[np.ndarray, "2 step sample"]:
    """The predictors at the last times of the columns, with these `noises` and without the lags."""
    inner = np.array([isinstance(column.source, Lags) for column in columns])
    found = matrix(columns, series)[:, -steps:, ~inner] @ coefficients[:, ~inner].T
    for side, noise in noises.items():
        found[SIDES.index(side)] += noise
    return found


def paths(
    key: PRNGKeyArray,
    columns: Sequence[Column],
    observation: Observation,
    rates: Rates,
    coefficients: Float[np.ndarray, "sample column"],
    given: Given,
    may_run_off: bool = False,
) -> Paths:
    """Paths over the last times of the one series of `rates`, where `given` has the predictors from `outside`.

    Where that is allowed, a path is NaN once it has run off so far that its logit overflows.
    """
    depth = max((max(column.source.steps) for column in columns if isinstance(column.source, Lags)), default=0)
    weights, start = np.zeros((2, depth, 2, len(coefficients))), len(rates.index) - len(given.predictor)
    for column, own in zip(columns, coefficients.T, strict=True):
        if isinstance(column.source, Lags):
            weights[column.side, column.lag - 1, int(column.source.scale == "proportion")] = own
    history = np.hstack([links(observation, rates), rates.values])[start - depth : start][::-1]
    trials = trials_for(observation, rates.trials)
    if trials is not None:  # The lags were fitted on counts, so they are fed counts even where the trials are unknown.
        known = trials[~np.isnan(trials)]
        given = given._replace(trials=np.nan_to_num(trials[start:, 0], nan=np.median(known) if known.size else 1))
    found = simulate(key, observation, given, weights, history, encode(observation, rates)[0][start:, 0])
    if not may_run_off and np.isnan(np.asarray(found.logit)).any():
        raise InputError(
            "A simulated path ran off to a bound, as its lags feed back too strongly. Narrow their priors, shorten the "
            'horizon, or use Lags(scale="proportion").'
        )
    return found


def first_values(
    rng: np.random.Generator, observation: Observation, unknowns: Mapping[str, Any], grid: Rates, first: np.ndarray
) -> Rates:
    """`grid`, of one series, with the values that a fit takes as given: the rates `first`, or draws about them."""
    logits, start = np.full(grid.values.shape, np.nan), len(first)
    logits[:start, 0] = logit(first)
    if start and not isinstance(observation, Beta | OrderedBeta):
        given = Given(jnp.nan_to_num(logits), jnp.asarray(_FIRST_LOG_PRECISION), None, dict(unknowns))
        return simulated(observation, next_stream(rng), given, grid).hide_from(start)
    return decode(observation, logits, grid)


def true_values(
    rng: np.random.Generator,
    columns: Sequence[Column],
    noises: Mapping[str, NoisePrior],
    given: Mapping[str, Any],
    length: int,
) -> dict[str, Any]:
    """One series' parameters, named as the sampler records them: those `given`, and the rest from the prior."""
    blocks = []
    for side, label in enumerate(SIDES):
        every = [column for column in columns if column.side == side]
        own = [column for column in every if column.sd]
        centred = with_known(every, np.array([rng.normal(column.mean, column.sd) for column in own]))
        drawn = np.linalg.solve(centring(every), centred)[[column.sd > 0 for column in every]]
        blocks.append(given.get(f"{label}_coefficients", drawn))
        if len(blocks[-1]) != len(own):
            raise InputError(f"{label}_coefficients needs a value for each of {', '.join(c.name for c in own)}.")
    truth = {"coefficients": np.concatenate(blocks)}
    for label, prior in noises.items():
        sd = given.get(f"{label}_noise_sd", _noise_sd(rng, prior))
        if not 0 <= sd < 100:
            raise InputError(f"{label}_noise_sd must be from 0 to 100, not {sd:g}. Give it, or narrow its prior.")
        truth |= {f"{label}_noise_sd": sd, f"{label}_noise": sd * rng.normal(size=length)}
    return truth


def _noise_sd(rng: np.random.Generator, prior: NoisePrior) -> Any:
    if prior.known:
        return prior.known
    gamma = rng.gamma(abs(float(prior.power)) / 2) + 1e-300
    return np.sqrt(gamma / prior.upper if prior.upper else prior.lower / gamma)
