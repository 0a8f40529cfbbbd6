"""The pseudo-observations of a moving dispersion.

A site tells ½ s² about its dispersion, where s is the share of its series' scatter that is the observation's own. That
share may be anywhere from 0 to 1, so no fixed approximation can serve. Each series therefore has an auxiliary *level*
a, which is normal about its dispersion's mean over time. The pseudo-observations lie about a, and have the precision
that its share implies. The level then carries the dispersion along its ridge with the mean's noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.joint import Panel, Scalar
from jaxbeta_kernels.latent.parameters import Own
from jaxbeta_kernels.latent.parts import Part
from jaxbeta_kernels.latent.pseudo import Sites
from jaxbeta_kernels.latent.stages import normal

BySeries = Float[Array, " series"]

_LEVEL_PRECISION = 4.0  # What ties the dispersion to the level where the data say nothing of it.
_STEEPEST = 5.0  # An outlier's slope is cut, since a quadratic would overshoot.


class Slopes(NamedTuple):
    """What warm-up learns: each site's average linear term about the level, and the average share behind it."""

    linear: Panel
    share: BySeries


class Scatter(NamedTuple):
    """What decides each series' share.

    Attributes:
        counts: Its observed sites, or 1 if it has none.
        log_rival: The dispersion at which its share would be a half.
        freedom: How many free values a site holds: one, or for a row of shares one fewer than its parts.
    """

    counts: BySeries
    log_rival: BySeries
    freedom: BySeries

    @classmethod
    def of(cls, sites: Sites, own: Own, mean: dict[str, Part], log_spread: BySeries) -> "Scatter":
        """From the parts of the `mean`, and the mean of log y (1 − y), which turns a variance into a dispersion."""
        counts = jnp.maximum(sites.observed.sum(0), 1)
        variance = own.noise[:, 1, 1] ** 2
        for kind, part in mean.items():
            copies = part if kind != "common" else jax.tree.map(lambda x: x[None], part._replace(rows=None))  # type: ignore[arg-type]
            ones = jnp.ones((len(part.dynamics.heavy), len(copies.scales)), variance.dtype)
            shocks = copies.variances(ones).sum(0)
            variance += (shocks if kind == "each" else shocks[0]) / 2  # A change holds one shock but two noises.
        binomial = 0 if sites.trials is None else (sites.observed / sites.trials).sum(0) / counts
        log_rival = jnp.log(variance * jnp.exp(log_spread) + binomial + jnp.finfo(variance.dtype).tiny)
        return cls(counts, log_rival, jnp.ones_like(counts))

    def share(self, level: BySeries) -> BySeries:
        return jax.nn.sigmoid(level - self.log_rival)

    def precision(self, level: BySeries) -> BySeries:
        """That of a pseudo-observation."""
        return _LEVEL_PRECISION / self.counts + self.freedom * self.share(level) ** 2 / 2

    def values(self, level: BySeries, slopes: Slopes) -> Panel:
        """The pseudo-observations."""
        return level + slopes.linear * (self.share(level) / slopes.share / self.precision(level))

    def log_weight(self, level: BySeries, sites: Sites, dispersion: Panel, gap: Panel) -> Scalar:
        """The density of the levels, over that of the pseudo-observations, which are `gap` below the dispersion."""
        mean = (sites.observed * dispersion).sum(0) / self.counts
        of_levels = normal(level - mean, 1 / (self.counts * self.precision(mean)))
        return of_levels.sum() - (sites.observed * normal(gap, 1 / self.precision(level))).sum()

    def slopes(self, level: BySeries, sites: Sites, dispersion: Panel, slope: Panel) -> Slopes:
        """One draw's term in the averages, from the `slope` of each site's log likelihood in its dispersion."""
        linear = jnp.clip(slope, -_STEEPEST, _STEEPEST) + self.precision(level) * (dispersion - level)
        return Slopes(sites.observed * linear, self.share(level))
