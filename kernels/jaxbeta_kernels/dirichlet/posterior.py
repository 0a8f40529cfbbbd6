"""The whitened posterior of a composition, which is built as `latent.posterior` builds a panel's.

A row is Dirichlet if its parts are independent gamma variables divided by their sum. Each log share is therefore a
pseudo-observation of its part's signal, but for a number that the whole row has in common.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.dirichlet import contrasts
from jaxbeta_kernels.dirichlet.contrasts import Shifted
from jaxbeta_kernels.dirichlet.parameters import Parameters, parameters
from jaxbeta_kernels.dirichlet.predictor import Coefficients, Predictor
from jaxbeta_kernels.dirichlet.problem import Problem
from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import joint, pseudo
from jaxbeta_kernels.latent.dispersion import Scatter, Slopes
from jaxbeta_kernels.latent.joint import Panel, Pseudo, Scalar
from jaxbeta_kernels.latent.parts import Part
from jaxbeta_kernels.latent.pseudo import Correction, Sites, by_site
from jaxbeta_kernels.loops import lane_map
from jaxbeta_kernels.observations.dirichlet import Share, Times, at_its_shape

States = Float[Array, "time part state"]

# A missing part of a row gets a pseudo-observation that says next to nothing. The draw then gives its signal as it
# gives the others', and that is needed because the rest are Dirichlet with what it leaves of the precision.
_MISSING_WEIGHT = 1e-4


class Approximation(NamedTuple):
    """What the coordinates depend on, beside the problem. Warm-up learns the first three.

    Attributes:
        correction: To the mean's pseudo-observations.
        log_mass: That of the parts which are observed.
        slopes: Those of a moving dispersion.
        log_knee: The dispersion at which its coordinate turns linear.
        log_means: Each part's average log share.
    """

    correction: Correction
    log_mass: Times
    slopes: Slopes | None
    log_knee: Scalar
    log_means: Float[Array, " part"]


class Found(NamedTuple):
    """What warm-up learns the approximation from.

    Attributes:
        gap: Each observed part's log mean among those, less its log share.
        log_mass: The logarithm of the sum of their means.
    """

    gap: Panel
    log_mass: Times
    dispersion: Times
    level: Scalar
    scatter: Scatter | None

    def approximation(self, problem: Problem, so_far: Approximation) -> Approximation:
        """This draw's term in the average."""
        sites = problem.sites

        def one(row: tuple[Any, ...], _: None, dispersion: Scalar) -> Correction:
            site, gap, correction = row
            return pseudo.corrected(Share(), site, site.given(gap, dispersion, {}), gap, correction)

        dispersion, slopes = self.dispersion - self.log_mass, None
        correction = by_site(one, (sites, self.gap, so_far.correction), None, dispersion)
        if self.scatter is not None:
            slope = jax.grad(_log_likelihood, 2)(sites, self.gap, dispersion)
            slopes = self.scatter.slopes(self.level[None], problem.rows, self.dispersion[:, None], slope[:, None])
        return so_far._replace(correction=correction, log_mass=self.log_mass, slopes=slopes)


class Unknowns(NamedTuple):
    """All that a position stands for, and its log density less −½ Σ white². The states are there if asked for."""

    log_weight: Scalar
    parameters: Parameters
    found: Found
    states: dict[str, States]


def unknowns(position: Position, problem: Problem, approximation: Approximation, with_states: bool = False) -> Unknowns:
    """The parameters, then any moving dispersion, and then the mean given that."""
    given, sites, white = parameters(problem, position, approximation.log_knee), problem.sites, position.white
    copies, log_weight, states = {}, given.log_prior, {}
    for name, predictor in problem.moving.items():
        copies[name], term = predictor.copies(given.scales[name], white[name])
        log_weight += term

    dispersion, scatter = jnp.full(len(problem.values), given.level), None
    if approximation.slopes is not None:
        scatter = _scatter(problem, copies["mean"], approximation.log_means)
        level, rows = given.level[None], problem.rows
        values = scatter.values(level, approximation.slopes)
        variance = jnp.broadcast_to(1 / scatter.precision(level), values.shape)
        seen = Pseudo(values, variance, rows.observed, white["dispersion"]["sites"])
        seen = seen.less(fixed_signal(problem.dispersion, given.coefficients["dispersion"]))
        drawn = joint.draw({"each": copies["dispersion"]}, seen, with_states)
        log_weight += drawn.log_weight + scatter.log_weight(level, rows, values + drawn.gap, drawn.gap)
        dispersion = jnp.where(rows.observed, values + drawn.gap, level)[:, 0]
        if with_states:
            states["dispersion"] = drawn.paths["each"].states

    shift, weights = by_site(_pseudo, (sites, approximation.correction), None, dispersion - approximation.log_mass)
    values = sites.link + shift - fixed_signal(problem.mean, given.coefficients["mean"])
    shifted = Shifted(values, weights, problem.rows.observed, white["mean"]["sites"])
    mean = contrasts.draw(copies["mean"], problem.mean.contrasted, shifted, with_states)
    if with_states:
        states["mean"] = mean.viewed.reshape(len(values), problem.mean.parts, -1)

    gap, log_mass, normal = lane_map(_closed, (sites, shift, shifted, mean.pulls))
    log_weight += mean.log_likelihood + _log_likelihood(sites, gap, dispersion - log_mass) - normal.sum()
    return Unknowns(log_weight, given, Found(gap, log_mass, dispersion, given.level, scatter), states)


def fixed_signal(predictor: Predictor, coefficients: Coefficients) -> Panel:
    """What the states that take no shocks add to each part's signal."""
    if predictor.fixed is None:
        return predictor.design[:, -1]
    return by_site(lambda design, own, _: matmul(design[:-1], own) + design[-1], predictor.design, coefficients.T)


def _scatter(problem: Problem, mean: Part, log_means: Float[Array, " part"]) -> Scatter:
    """The Dirichlet's own variance in a log share is 1 / ζμ. A change holds two such noises, and one shock."""
    shocks = mean.variances(jnp.ones(mean.rows.spreads.shape[1:], log_means.dtype)).sum(0)
    log_rival = (jnp.log(shocks / 2 + jnp.finfo(shocks.dtype).eps ** 2) + log_means).mean(keepdims=True)
    counts = jnp.maximum(problem.rows.observed.sum(0), 1)
    return Scatter(counts, log_rival, jnp.full_like(counts, problem.mean.parts - 1))


def _pseudo(row: tuple[Sites, Correction], _: None, dispersion: Scalar) -> tuple[Scalar, Scalar]:
    """A part's pseudo-observation less its log share, and its precision."""
    site, correction = row
    shift, variance = pseudo.observed(Share(), site, site.given(0, dispersion, {}), correction)
    return site.observed * shift, jnp.where(site.observed > 0, 1 / variance, _MISSING_WEIGHT)


def _closed(row: tuple[Sites, Array, Shifted, Array]) -> tuple[Array, Scalar, Scalar]:
    """A draw's `gap` and `log_mass` at one time, and the log likelihood of the pseudo-observations there."""
    sites, shift, shifted, pulls = row
    gap, normal = shifted.gaps(pulls)
    means = jnp.exp(sites.link + shift + gap)
    of_observed = (sites.observed * means).sum() + (1 - shifted.observed[0])
    log_mass = -jnp.log1p(((1 - sites.observed) * means).sum() / of_observed)
    return sites.observed * (shift + gap - jnp.log(of_observed)), shifted.observed[0] * log_mass, normal


def _log_likelihood(sites: Sites, gap: Panel, dispersion: Times) -> Scalar:
    """The log density of the log shares, where the observed parts have this dispersion among themselves."""

    def of_part(row: tuple[Sites, Scalar], _: None, dispersion: Scalar) -> Scalar:
        site, gap = row
        return site.observed * Share().log_likelihood(site.value, site.given(gap, dispersion, {}), gap)

    of_sums = lane_map(lambda row: row[0] * at_its_shape(-row[1]), (sites.observed.max(1), dispersion))
    return (by_site(of_part, (sites, gap), None, dispersion).sum(1) - of_sums).sum()
