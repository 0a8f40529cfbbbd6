"""What the hierarchical model's coordinates depend on: a first guess from the data, and what warm-up makes of it."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.latent import layout, pseudo
from jaxbeta_kernels.latent.dispersion import BySeries, Scatter, Slopes
from jaxbeta_kernels.latent.joint import Panel
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Correction, Sites, average, by_site

_LARGEST_LOGIT = 15.0  # A value that all but rounds to a bound says little of where its series is.
_USUAL_CHANGE, _LARGEST_CHANGE = 0.1, 2.0  # Of the links, for a series that shows none and for a very noisy one.
# The observation's own deviation at the knee of its coordinate and at the start, as shares of the series' changes.
_KNEE, _START = 0.2, 0.3
_MOVING_KNEE = 0.05  # A moving dispersion has a longer tail below its knee, which a lower knee makes shorter.


class Approximation(NamedTuple):
    """What the coordinates depend on, beside the problem. Warm-up learns the first three.

    Attributes:
        correction: To the mean's pseudo-observations.
        usual: The common signal of each process that is drawn in stages.
        slopes: Those of a moving dispersion.
        log_knee: The dispersion at which each series' coordinate for it turns linear.
        log_spread: The mean of log y (1 − y) in each series, or 0 if the values are no rates.
    """

    correction: Correction
    usual: dict[str, Array]
    slopes: Slopes | None
    log_knee: BySeries
    log_spread: BySeries


def first_approximation(problem: Problem) -> tuple[Approximation, BySeries]:
    """The approximation from the data alone, and each series' dispersion to start from."""
    sites, is_rate = Sites.of(problem), problem.observation.takes_logits
    links = jnp.clip(sites.link, -_LARGEST_LOGIT, _LARGEST_LOGIT) if is_rate else sites.link
    pairs = sites.observed[1:] * sites.observed[:-1]
    change = math.sqrt(math.pi / 2) * average(jnp.abs(jnp.diff(links, axis=0)), pairs)
    change = jnp.where(change > 0, jnp.minimum(change, _LARGEST_CHANGE), _USUAL_CHANGE)
    log_spread = average(jnp.add(*log_shares(links)), sites.observed) * is_rate
    log_knee = log_spread + 2 * jnp.log((_KNEE if problem.static_precision else _MOVING_KNEE) * change)
    level = log_spread + 2 * jnp.log(_START * change)
    if problem.static_precision:
        mean, sd = problem.static_prior
        level = jnp.clip(level, mean - sd, mean + sd)

    departures = average((links - average(links, sites.observed)).T, sites.observed.T)
    centre = average(links.ravel(), sites.observed.ravel())
    guesses = {"mean": centre + departures[:, None], "dispersion": level.mean()}
    usual = {
        name: jnp.broadcast_to(guesses[name], problem.processes[name].common.loading.shape[:0:-1])
        for name in layout.moving(problem)
        if not layout.is_joint(problem, name)
    }
    slopes = None if problem.static_precision else Slopes(jnp.zeros_like(links), jnp.full_like(level, 0.5))
    return Approximation(Correction.first(sites), usual, slopes, log_knee, log_spread), level


class Found(NamedTuple):
    """What warm-up learns from a draw.

    Attributes:
        gap: Each predictor less its link.
        dispersion: At each site, if it moves.
        level, observation: Those parameters of each series.
        common: The common signal of each process that is drawn in stages.
    """

    gap: Panel
    dispersion: Panel | None
    level: BySeries
    observation: dict[str, BySeries]
    common: dict[str, Any]
    scatter: Scatter | None

    def term(self, problem: Problem, so_far: Approximation) -> Approximation:
        """This draw's term in the average."""
        observation, sites = problem.observation, Sites.of(problem)

        def one(row: tuple[Any, ...], own: tuple[Any, ...], _: None) -> tuple[Correction, Array | None]:
            site, gap, moving, correction = row
            level, parameters = own
            given = site.given(gap, level if moving is None else moving, parameters)
            correction = pseudo.corrected(observation, site, given, gap, correction)
            if moving is None:
                return correction, None
            slope = jax.grad(lambda x: observation.log_likelihood(site.value, site.given(gap, x, parameters), gap))
            return correction, slope(moving)

        rows = sites, self.gap, self.dispersion, so_far.correction
        correction, slope = by_site(one, rows, (self.level, self.observation))
        slopes = None
        if self.scatter is not None and self.dispersion is not None:
            slopes = self.scatter.slopes(self.level, sites, self.dispersion, slope)
        return so_far._replace(correction=correction, usual=self.common, slopes=slopes)
