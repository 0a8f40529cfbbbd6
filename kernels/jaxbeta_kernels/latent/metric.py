"""Coordinates in which the scales are close to standard normal, as warm-up found them.

A series' deviations are taken by their logarithms and dampings by their logits. The panel's deviations are taken by
their roots, since they may vanish. The data pin the total variance of a series far better than its parts, which leaves
a curved ridge. A shear with unit Jacobian makes it straight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import cholesky_and_inverse
from jaxbeta_kernels.latent.own_scales import OwnScales, own_prior, panel_prior, scatter_count
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.metropolis import Scalar

Free = Float[Array, "series panel+scale"]
"""The panel's scales, which are alike in every row, and then a series' own."""

_LEEWAY = 2.0
"""A Student t shock, or one that lasts, adds more to the total than its own variance."""


def _sized(problem: Problem) -> np.ndarray:
    return np.r_[np.zeros(panel_prior(problem).count, bool), own_prior(problem).sized]


def _pooled(problem: Problem) -> np.ndarray:
    """For each shared factor, the place of the scale that it multiplies."""
    assert problem.each is not None
    first = panel_prior(problem).count + scatter_count(problem)
    return first + np.array(problem.each.pooled, int)[:, None] == np.arange(len(_sized(problem)))


class Metric(NamedTuple):
    """Running moments in those coordinates, and each deviation's share in the total variance at their mean."""

    mean: Free
    covariance: Float[Array, "series panel+scale panel+scale"]
    factor: Float[Array, "series panel+scale panel+scale"]
    shares: Free
    curvature: Float[Array, "series direction"]
    """The mean squared slope of the log density along each of `_directions`."""

    @classmethod
    def first(cls, problem: Problem, scales: OwnScales) -> "Metric":
        sized, dtype = _sized(problem), scales.each.dtype
        ones = jnp.ones((len(scales.each), len(sized)), dtype)
        factor, shares = (
            0.3 * ones[..., None] * jnp.eye(len(sized), dtype=dtype),
            np.arange(len(sized)) == sized.argmax(),
        )
        curvature = jnp.full((len(ones), len(sized) + len(_pooled(problem))), 10, dtype)
        blank = cls(ones, factor**2, factor, jnp.where(shares, ones, 0), curvature)
        return blank._replace(mean=blank.free(problem, scales))

    def _shear(self, problem: Problem, free: Free) -> Free:
        """How far the log of the total deviation is above its tangent plane. Scaling all alike leaves that as it is."""
        sized, places = _sized(problem), _pooled(problem)
        ratios = free[:, : len(places), None] / self.mean[:, : len(places), None]
        own = jnp.where(sized, free - self.mean, 0)
        apart, plane = (own + jnp.where(places, x, 0).sum(1) for x in (jnp.log(ratios**2), 2 * (ratios - 1)))
        bend = jnp.log((self.shares * jnp.exp(2 * apart)).sum(1)) / 2 - (self.shares * plane).sum(1)
        return jnp.where(sized, bend[:, None], 0)

    def free(self, problem: Problem, scales: OwnScales) -> Free:
        own = jax.vmap(ScalePrior.unconstrained)(own_prior(problem), scales.each)
        panel = panel_prior(problem).unconstrained(scales.panel, roots=True)
        found = jnp.concatenate([jnp.broadcast_to(panel, (len(own), len(panel))), own], 1)
        return found + self._shear(problem, found)

    def scales(self, problem: Problem, free: Free, like: OwnScales) -> tuple[OwnScales, Float[Array, " series"]]:
        """The inverse of `free`, with the signs and weights of `like`; and its log Jacobian, spread over the series."""
        panel, own = jnp.split(free - self._shear(problem, free), [len(like.panel)], 1)
        each, log_slope = jax.vmap(ScalePrior.constrained)(own_prior(problem), own, like.each)
        panel, panel_slope = panel_prior(problem).constrained(panel[0], like.panel, roots=True)
        return like._replace(each=each, panel=panel), log_slope + panel_slope / len(each)

    def _directions(self, problem: Problem) -> Float[Array, "direction panel+scale"]:
        """Each coordinate alone, and each shared factor with the series' deviations held."""
        places, unit = _pooled(problem), jnp.eye(self.mean.shape[1], dtype=self.mean.dtype)
        return jnp.concatenate([unit, jnp.where(places, -1, unit[: len(places)] * self.mean[0] / 2)])

    def _largest_shares(self, problem: Problem, like: OwnScales) -> Free:
        """A pooled shock's is about its part in the variance of all shocks.

        The covariance alone overrates the share of a deviation that nearly vanishes. The shear then bends far too soon
        as that deviation grows, and keeps the chain where warm-up happened to find it.
        """
        places, (each, panel, _) = _pooled(problem), self.scales(problem, self.mean, like)[0]
        shared = jnp.where(places, panel[: len(places), None], 1).prod(0)
        shocks = _sized(problem) & (np.arange(places.shape[1]) >= len(panel) + scatter_count(problem))
        variances = jnp.where(shocks, (jnp.pad(each, ((0, 0), (len(panel), 0))) * shared) ** 2, 0)
        return jnp.where(places.any(0), _LEEWAY * variances / variances.sum(1, keepdims=True), 1)

    def after(self, problem: Problem, scales: OwnScales, slope: Free, memory: Scalar) -> "Metric":
        """With these scales, and the slope near them, as the share `memory` of the moments."""
        error, sized, directions = self.free(problem, scales) - self.mean, _sized(problem), self._directions(problem)
        covariance = self.covariance + memory * (error[..., None] * error[:, None] - self.covariance)
        slope = (slope[:, None] * directions).sum(2)
        slope = jnp.where(directions[:, : len(scales.panel)].any(1), slope.sum(0), slope)
        curvature = self.curvature + memory * (jnp.fmin(slope**2, 25 * self.curvature) - self.curvature)
        # A scale that has hardly moved would seem well known, and so move even less. No variance is below the
        # conditional one, which the slopes show at once. While few draws count, their correlations are trusted less.
        least = (directions[:, None] * directions[..., None] / (curvature[..., None, None] + 0.3)).sum(1)
        unit = jnp.eye(len(sized), dtype=error.dtype)
        factor, inverse = cholesky_and_inverse(covariance * (1 + unit * (10 * memory**2 + 1e-4)) + least)
        # The total is the mean of the log deviations that varies least.
        ones = jnp.broadcast_to(jnp.asarray(sized, error.dtype), error.shape)
        shares = jnp.maximum((inverse * (inverse * ones[:, None]).sum(2, keepdims=True)).sum(1), 1e-6) * ones
        shares = jnp.minimum(shares / shares.sum(1, keepdims=True), self._largest_shares(problem, scales))
        shares = self.shares + memory * (shares / shares.sum(1, keepdims=True) - self.shares)
        return Metric(self.mean + memory * error, covariance, factor, shares if sized.any() else self.shares, curvature)
