"""Paths of a beta regression, for forecasts and for simulated data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.components.terms import Lags
from jaxbeta.errors import InputError
from jaxbeta.models.regression.design import SIDES, Column, matrix
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.paths import Paths
from jaxbeta_kernels.regression.simulation import simulate


def with_known(columns: Sequence[Column], free: Float[np.ndarray, "... free"]) -> Float[np.ndarray, "... column"]:
    """The coefficient of every column, from those that are not known."""
    full = np.tile([column.mean for column in columns], (*free.shape[:-1], 1))
    full[..., [column.sd > 0 for column in columns]] = free
    return full


def paths(
    key: PRNGKeyArray,
    columns: Sequence[Column],
    series: int,
    coefficients: Float[np.ndarray, "sample column"],
    noises: Mapping[str, Float[np.ndarray, "step sample"]],
    history: Float[np.ndarray, " lag"],
    logits: Float[np.ndarray, " step"],
) -> Paths:
    """Paths over the last times of the columns, one for each of `logits`, with these `noises` in the predictors."""
    inner = np.array([isinstance(column.source, Lags) for column in columns])
    outside = matrix(columns, series)[:, -len(logits) :, ~inner] @ coefficients[:, ~inner].T
    for side, noise in noises.items():
        outside[SIDES.index(side)] += noise
    weights = {scale: np.zeros((2, len(history), len(coefficients))) for scale in ("logit", "proportion")}
    for column, own in zip(columns, coefficients.T, strict=True):
        if isinstance(column.source, Lags):
            weights[column.source.scale][column.side, int(column.name.rpartition("lag")[2]) - 1] = own
    found = simulate(key, outside.swapaxes(0, 1), weights["logit"], weights["proportion"], history, logits)
    if np.isnan(np.asarray(found.logit)).any():
        raise InputError(
            "A simulated path ran off to a bound, as its lags feed back too strongly. Narrow their priors, shorten the "
            'horizon, or use Lags(scale="proportion").'
        )
    return found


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
        own = [column for column in columns if column.side == side and column.sd]
        blocks.append(given.get(f"{label}_coefficients", [rng.normal(column.mean, column.sd) for column in own]))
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
