"""Each observation, or *site*, as a normal pseudo-observation of its predictor; and what that leaves out.

The observation says where its likelihood peaks and how sharply, at any precision. A small count or a value on a bound
is better matched by its average slope and curvature over the posterior (Opper and Archambeau 2009), so warm-up learns
a correction to both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxbeta_kernels.latent.joint import Panel
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.loops import lane_map
from jaxbeta_kernels.observations import Given, Observation

_LARGEST_CORRECTION = 3.0  # A site that is far from normal has little curvature, so anything larger is noise.
_LEAST_WEIGHT = 1e-3  # Of a value that only bounds its predictor, whose variance must still be finite.
_FIRST_WEIGHT = 0.2  # Of a value on a bound: nearly the greatest curvature of a logistic.


class Sites(NamedTuple):
    """The data. `observed` is 1 or 0, and a missing site holds a harmless value that counts for nothing."""

    value: Panel
    trials: Panel | None
    link: Panel
    observed: Panel
    step: Panel | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Sites":
        observation, values = problem.observation, problem.values
        observed = ~jnp.isnan(values)
        filler = 0 if observation.takes_logits else jnp.nan_to_num(values.ravel()[observed.argmax()])
        values = jnp.where(observed, values, filler)
        trials = None if problem.trials is None else jnp.where(observed, problem.trials, 1)
        steps = observation.steps()
        steps = None if steps is None else jnp.broadcast_to(steps.astype(values.dtype), values.shape)
        return cls(values, trials, observation.link(values, trials), observed.astype(values.dtype), steps)

    def given(self, gap: Any, dispersion: Any, parameters: dict[str, Array]) -> Given:
        """What the distribution depends on, if the predictor is `gap` above the link."""
        return Given(self.link + gap, -self.observed * dispersion, self.trials, parameters, self.step)


class Correction(NamedTuple):
    """What is added to each site's log likelihood: linear × x − ½ weight × x², for x = predictor − link."""

    linear: Panel
    weight: Panel

    @classmethod
    def first(cls, sites: Sites) -> "Correction":
        zeros = jnp.zeros_like(sites.link)
        return cls(zeros, jnp.where(jnp.isinf(sites.value), _FIRST_WEIGHT, zeros))


def average(x: Array, weights: Array) -> Array:
    """Over the first axis. It is zero where there is no weight."""
    return (x * weights).sum(0) / jnp.maximum(weights.sum(0), 1)


def by_site(function: Callable[..., PyTree], sites: PyTree, series: PyTree, times: PyTree = None) -> PyTree:
    """`function(site, series, time)` for arrays by time and series, arrays by series, and arrays by time."""

    def one(sites: PyTree, own: PyTree) -> PyTree:
        return lane_map(lambda row: function(row[0], own, row[1]), (sites, times))

    return jax.vmap(one, (-1, 0), -1)(sites, series)


def observed(observation: Observation, site: Sites, given: Given, correction: Correction) -> tuple[Array, Array]:
    """A site's pseudo-observation less its link, and its variance. The predictor that is `given` is the link."""
    shift, weight = observation.peak(site.value, given)
    variance = 1 / jnp.maximum(weight + correction.weight, weight / 2 + _LEAST_WEIGHT)
    return (weight * shift + correction.linear) * variance, variance


def corrected(observation: Observation, site: Sites, given: Given, gap: Array, so_far: Correction) -> Correction:
    """One draw's term in the average correction, if its predictor is `gap` above the link."""
    shift, weight = observation.peak(site.value, given._replace(predictor=site.link))
    slope, curvature = observation.scoring(site.value, given, gap)
    of_slope = jnp.clip(slope + weight * (gap - shift), -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
    of_weight = jnp.clip(curvature - weight, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return Correction(site.observed * (of_slope + so_far.weight * gap), site.observed * of_weight)


def with_noise(gap: Array, variance: Array, sd: Array, white: Array) -> tuple[Array, Array]:
    """A predictor less its pseudo-observation, and its noise in units of `sd`, given the signal's `gap`.

    The noise is drawn given the pseudo-observation, so a precise one leaves the signal and `sd` free to move.
    """
    precision = 1 / (variance + sd**2)
    free = jnp.sqrt(variance * precision) * white
    return variance * precision * gap + sd * free, free - sd * precision * gap
