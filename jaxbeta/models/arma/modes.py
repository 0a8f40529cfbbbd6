"""The tops of one series' posterior or likelihood, found in batches from several starts or for several orders."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import expit

from jaxbeta.inference.sampling.compilation import program
from jaxbeta.models.arma import roots
from jaxbeta.models.arma.series import Series
from jaxbeta_kernels.arma import posterior
from jaxbeta_kernels.arma.links import to_logit
from jaxbeta_kernels.arma.posterior import Problem

# Climbs go through so many at once, and lengths are rounded up to a power of two, so that little compiles.
_BATCH, _SHORTEST = 4, 128
_COMMON_FACTORS = (0.3, -0.3, 0.6, -0.6, 0.9, -0.9)


class Tops(NamedTuple):
    """Where each climb ended."""

    position: Float[np.ndarray, "climb size"]
    height: Float[np.ndarray, " climb"]
    information: Float[np.ndarray, "climb size size"]
    converged: Bool[np.ndarray, " climb"]
    parameters: Float[np.ndarray, "climb size"]
    jacobian: Float[np.ndarray, "climb size size"]
    log_likelihood: Float[np.ndarray, " climb"]

    def best(self, series: Series) -> "Tops":
        """The highest that converged and is invertible; failing that, that converged; failing that, of all."""
        invertible = roots.roots_beyond(series.ma, -series.parts(self.parameters).ma)
        place = np.lexsort([self.height, self.converged & invertible, self.converged])[-1]
        return Tops._make(field[place] for field in self)

    def covariance(self) -> Float[np.ndarray, "*climb size size"]:
        """That of the parameters, and zero where the climb did not converge."""
        fine = self.converged[..., None, None]
        information = np.where(fine, self.information, np.eye(self.position.shape[-1]))
        return fine * self.jacobian @ np.linalg.solve(information, self.jacobian.mT)


def _climbs() -> Callable[..., tuple]:
    def one(problem: Problem, prior_sd: Array, start: Array, steps: Array, tolerance: Array) -> tuple:
        problem = dataclasses.replace(problem, prior_sd=prior_sd, start=start)
        top = posterior.find_mode(problem, steps=steps, tolerance=tolerance)
        found = (report(top.position, problem) for report in (posterior.parameters, jax.jacfwd(posterior.parameters)))
        return *top, *found, top.value - posterior.log_prior(top.position, problem)

    return jax.vmap(one, (None, 0, 0, None, None))


def climb(series: Series, prior_sds: np.ndarray, starts: np.ndarray, steps: int, tolerance: float) -> Tops:
    """A climb from each start, under each row of priors. All count the times that `series` counts."""
    dtype, found = jax.dtypes.canonicalize_dtype(float), []
    padding = max(2 ** (len(series.logits) - 1).bit_length(), _SHORTEST) - len(series.logits)
    problem = jax.tree.map(lambda x: x.astype(dtype), series.problem(padding=padding))
    rows = np.array(np.broadcast_arrays(prior_sds, starts), dtype)
    for first in range(0, len(starts), _BATCH):
        batch = rows.take(range(first, first + _BATCH), axis=1, mode="clip")
        arguments = problem, *batch, np.asarray(steps, np.int32), np.asarray(tolerance, dtype)
        found.append(program(_climbs, (), arguments)(*arguments))
    return Tops._make(np.concatenate(field)[: len(starts)] for field in zip(*found, strict=True))


def least_squares(series: Series) -> Float[np.ndarray, " size"]:
    """A first position: β by least squares, φ by least squares on what that leaves, and no moving average."""
    problem, counted, start = series.problem(), series.counted, np.where(series.prior_sd > 0, 0, series.prior_mean)
    if not counted.any():
        return series.prior_mean
    parts, free = series.parts(start), series.parts(series.prior_sd > 0)
    design, linked = np.asarray(problem.design), np.asarray(problem.linked)
    parts.slopes[free.slopes] = np.linalg.lstsq(design[free.slopes].T, linked - parts.slopes @ design)[0]
    deviations, times = linked - parts.slopes @ design, np.flatnonzero(counted)
    lags = np.column_stack([np.ones(len(times)), deviations[times[:, None] - series.free_lags[0]]])
    weights = np.linalg.lstsq(lags, deviations[times])[0]
    start[0], parts.ar[free.ar] = weights[0], weights[1:]
    mu = expit(to_logit(series.link, problem.level + (linked - deviations)[times] + lags @ weights))
    start[-1] = np.log(np.sum(mu * (1 - mu)) / (np.sum((expit(series.logits[times]) - mu) ** 2) + 1e-12) + 0.1)
    return np.where(series.prior_sd > 0, start, 0)


def from_several_starts(series: Series, steps: int = 200, tolerance: float = 1e-2) -> Tops:
    """Climbs from `least_squares` and from points around it.

    A root that the AR and the MA part share cancels, so the tops lie along ridges. The starts lie along one too.
    """
    starts = np.tile(least_squares(series), (2 + len(_COMMON_FACTORS), 1))
    parts, free = series.parts(starts), series.parts(series.prior_sd > 0)
    parts.ar[1] = 0
    for values, own, sign in (parts.ar, free.ar, 1), (parts.ma, free.ma, -1):
        values[2:, np.flatnonzero(own)[:1]] += sign * np.array(_COMMON_FACTORS)[:, None]
    return climb(series, series.prior_sd, starts if free.ma.any() else starts[:2], steps, tolerance)
