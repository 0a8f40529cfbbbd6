"""The update by posterior moments: a normal prior for the linear predictors, times the likelihood, by quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.discount import quadrature
from jaxbeta_kernels.discount.families import Dispersed, Family
from jaxbeta_kernels.discount.rule import Rule, Update
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.newton import approach


def _log_normal(x: Array, variance: Array) -> Array:
    return -0.5 * (x * x / variance + jnp.log(2 * math.pi * variance))


def expected(family: Family, centre: Array, variance: Array, size: Array) -> Array:
    """The mean of an observation whose predictor is normal."""
    if family.link != "logit":
        return family.mean(centre + (variance / 2 if family.link == "log" else 0), size)
    points = np.linspace(-8, 8, 129)
    weights = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    means = family.mean(centre + jnp.sqrt(variance) * jnp.asarray(points, centre.dtype), size)
    return (means * jnp.asarray(weights, centre.dtype)).sum()


class NormalPrior(Rule):
    """Serves any family, with one predictor or two."""

    family: Family

    def match(self, predictor: Moments) -> tuple[Moments, Array]:
        return predictor, jnp.ones((), bool)

    def mean(self, prior: Moments, size: Array) -> Array:
        return expected(self.family, prior.mean[0], prior.covariance[0, 0], size)

    def update(self, prior: Moments, value: Array, size: Array) -> Update:
        nodes = self._both(prior, value) if prior.mean.size == 2 else self._mean_alone(prior, value, size)
        shift, covariance = nodes.moments()
        # As in the paper, the two predictors stay uncorrelated. A remembered correlation can run away: each large
        # error lowers the precision, which then drags the mean further from the data.
        return Update(shift, jnp.diag(jnp.diagonal(covariance)), nodes.log_integral, nodes.converged)

    def _guess(self, value: Array, centre: Array, variance: Array, size: Array) -> tuple[Array, Array, Array]:
        """With a normal likelihood: the shift of the mean's predictor, the log evidence and the information."""
        peak = self.family.peak(value, size)
        information = self.family.information(peak, size)
        shift = (peak - centre) * variance / (variance + 1 / information)
        return shift, _log_normal(peak - centre, variance + 1 / information), information + 1 / variance

    def _mean_alone(self, prior: Moments, value: Array, size: Array) -> quadrature.Nodes:
        f, q = prior.mean[0], prior.covariance[0, 0]

        def joint(x: Array) -> Array:
            return _log_normal(x, q) + self.family.log_density(value, f + x, size)

        top = approach(
            joint, self._guess(value, f, q, size)[0], self.smooth, max_step=quadrature.longest_step(self.family)
        )
        return quadrature.line(joint, top, 41)

    def _both(self, prior: Moments, value: Array) -> quadrature.Nodes:
        (f1, f2), ((q11, q12), (_, q22)) = prior
        slope = q12 / q22
        residual = q11 - slope * q12

        def joint(density: quadrature.Density, x1: Array, x2: Array) -> Array:
            before = _log_normal(x2, q22) + _log_normal(x1 - slope * x2, residual)
            return before + density(value, f1 + x1, f2 + x2)

        def guess(x2: Array) -> tuple[Array, Array, Array]:
            shift, evidence, information = self._guess(value, f1 + slope * x2, residual, f2 + x2)
            return slope * x2 + shift, evidence + _log_normal(x2, q22), information

        # An outlier has two explanations, a moved mean or a fallen precision. Start from the better one.
        falls = -jnp.sqrt(q22) * jnp.asarray([0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40], f2.dtype)
        shifts, evidence, _ = jax.vmap(guess)(falls)
        evidence = jnp.where(jnp.isnan(evidence), -jnp.inf, evidence)
        start = jnp.stack([shifts, falls])[:, jnp.argmax(evidence)]
        # The nodes depend on the centre, and an average does not jump when another start becomes the best.
        average = (jax.nn.softmax(evidence) * jnp.where(jnp.isfinite(evidence), shifts, 0)).sum()
        centre = f1 + (average if self.smooth else start[0])

        def information(x2: Array) -> Array:
            return 1 / residual + self.family.information(centre, f2 + x2)

        assert isinstance(self.family, Dispersed)
        return quadrature.plane(self.family, joint, start, information, self.smooth)
