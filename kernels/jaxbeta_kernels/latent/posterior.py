"""The whitened posterior of a latent Gaussian panel.

Each site is replaced by a normal pseudo-observation. Given the scales, a perturbed Kalman smoother then turns white
variables into states. In those variables the exact posterior is the product of the priors, the Gaussian model's
likelihood, a standard normal, and the ratio of each site's true density to its normal one. That ratio is nearly flat,
so the scales move almost as if the states were integrated out (Murray and Adams 2010).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import joint, layout, parameters, pseudo, stages
from jaxbeta_kernels.latent.approximation import Approximation
from jaxbeta_kernels.latent.dispersion import Scatter
from jaxbeta_kernels.latent.joint import Conditioned, Panel, Pseudo, Scalar
from jaxbeta_kernels.latent.parameters import Own, Parameters
from jaxbeta_kernels.latent.parts import Part
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Sites, by_site


class Process(NamedTuple):
    """A draw of the mean or of the dispersion.

    Attributes:
        predictor: At the observed sites: −log ζ, or for the mean the predictor less the link.
        noise: There too, in units of its deviation given its weight, if there is any.
        spreads: What multiplies that deviation, for Student t noise.
    """

    log_weight: Scalar
    parts: dict[str, Part]
    conditioned: Conditioned
    predictor: Panel
    noise: Panel | None
    spreads: Panel | None


class Unknowns(NamedTuple):
    """All that a position stands for."""

    parameters: Parameters
    processes: dict[str, Process]
    scatter: Scatter | None

    @property
    def log_weight(self) -> Scalar:
        """The log density of the position, less −½ Σ white²."""
        return self.parameters.log_prior + sum(process.log_weight for process in self.processes.values())


def unknowns(position: Position, problem: Problem, approximation: Approximation, with_paths: bool = False) -> Unknowns:
    """The parameters, then any moving dispersion, and then the mean given that."""
    given = parameters.parameters(problem, position, approximation.log_knee)
    known = _Known(problem, Sites.of(problem), given.own, approximation, with_paths)
    mean = _prior(problem, "mean", given, position.white["mean"])
    if problem.static_precision:
        return Unknowns(given, {"mean": _mean(known, mean, None)}, None)
    scatter = Scatter.of(known.sites, given.own, mean.parts, approximation.log_spread)
    dispersion = _dispersion(known, _prior(problem, "dispersion", given, position.white["dispersion"]), scatter)
    return Unknowns(given, {"dispersion": dispersion, "mean": _mean(known, mean, dispersion)}, scatter)


class _Known(NamedTuple):
    """All that is settled before any states are drawn."""

    problem: Problem
    sites: Sites
    own: Own
    approximation: Approximation
    with_paths: bool


class _Prior(NamedTuple):
    """A process before it meets the data: its parts, its noise's spreads, and the log weight of its heavy tails."""

    name: str
    white: dict[str, Any]
    parts: dict[str, Part]
    spreads: Panel | None
    log_weight: Scalar


def _prior(problem: Problem, name: str, given: Parameters, white: dict[str, Any]) -> _Prior:
    parts, of_shocks = parameters.parts(problem, name, given, white)
    spreads, of_noise = parameters.noise_spreads(problem, name, white)
    return _Prior(name, white, parts, spreads, of_shocks + of_noise)


def _conditioned(known: _Known, prior: _Prior, values: Panel, variance: Panel) -> Conditioned:
    seen = Pseudo(values, variance, known.sites.observed, prior.white.get("sites"))  # type: ignore[arg-type]
    if layout.is_joint(known.problem, prior.name):
        return joint.draw(prior.parts, seen, known.with_paths)
    return stages.draw(prior.parts, seen, known.approximation.usual[prior.name], prior.white, known.with_paths)


def _dispersion(known: _Known, prior: _Prior, scatter: Scatter) -> Process:
    """The signal given pseudo-observations about each series' level, and then the noise."""
    level, slopes = known.own.level, known.approximation.slopes
    assert slopes is not None
    values = scatter.values(level, slopes)
    variance = 1 / scatter.precision(level)
    sd = _noise_sd(known.own.noise[:, 0, 0], prior.spreads)
    drawn = _conditioned(known, prior, values, jnp.broadcast_to(variance + sd**2, values.shape))
    gap, noise = pseudo.with_noise(drawn.gap, variance, sd, prior.white["noise"])
    log_weight = prior.log_weight + drawn.log_weight + scatter.log_weight(level, known.sites, values + gap, gap)
    return Process(log_weight, prior.parts, drawn, values + gap, noise, prior.spreads)


def _mean(known: _Known, prior: _Prior, dispersion: Process | None) -> Process:
    """The signal given the sites' pseudo-observations, then any noise, and last the sites' true density."""
    values, shift, variance, with_noise = _pseudo(known, dispersion, prior.spreads)
    drawn = _conditioned(known, prior, values, with_noise)
    gap, noise = drawn.gap, None
    if known.problem.has_noise:
        sd = _noise_sd(known.own.noise[:, 1, 1], prior.spreads)
        gap, noise = pseudo.with_noise(gap, variance, sd, prior.white["noise"])
    residual = _residual(known.problem, known.sites, known.own, dispersion, gap, shift, variance)
    log_weight = prior.log_weight + drawn.log_weight + residual
    return Process(log_weight, prior.parts, drawn, known.sites.observed * (gap + shift), noise, prior.spreads)


def _noise_sd(sd: Array, spreads: Array | None) -> Array:
    return sd if spreads is None else sd * spreads


def _pseudo(known: _Known, dispersion: Process | None, spreads: Panel | None) -> tuple[Panel, Panel, Panel, Panel]:
    """The mean's pseudo-observations.

    Returns:
        What they leave to the moving states; how far they lie above the links; their variances; and those variances
        with the noise's.
    """
    problem = known.problem
    effects = problem.each.effects if problem.each else None
    common_effects = None if effects is None or effects.shape[1] > 1 else effects[:, 0]
    own_effects = None if effects is None or effects.shape[1] == 1 else effects.mT

    def one(row: tuple[Any, ...], own: Own, common_effects: Any) -> tuple[Any, ...]:
        site, correction, level, correlated, spread, own_effects = row
        given = site.given(0, own.level if level is None else level, own.observation)
        shift, variance = pseudo.observed(problem.observation, site, given, correction)
        value = site.link + shift
        if effects is not None:
            value -= matmul(common_effects if own_effects is None else own_effects, own.fixed)
        if correlated is not None:
            value -= own.noise[1, 0] * correlated
        return value, shift, variance, variance + _noise_sd(own.noise[1, 1], spread) ** 2 if problem.has_noise else None

    correlated = dispersion.noise if dispersion and len(problem.noise.blocks) == 1 else None
    rows = (
        known.sites,
        known.approximation.correction,
        dispersion and dispersion.predictor,
        correlated,
        spreads,
        own_effects,
    )
    values, shift, variance, total = by_site(one, rows, known.own, common_effects)
    return values, shift, variance, variance if total is None else total


def _residual(
    problem: Problem, sites: Sites, own: Own, dispersion: Process | None, gap: Panel, shift: Panel, variance: Panel
) -> Scalar:
    """The log of the sites' true density over their normal one, with predictors `gap` above the pseudo-observations."""

    def one(row: tuple[Any, ...], own: Own, _: None) -> Scalar:
        site, level, gap, shift, variance = row
        above_link = site.observed * (gap + shift)
        given = site.given(above_link, own.level if level is None else level, own.observation)
        true = problem.observation.log_likelihood(site.value, given, above_link)
        return site.observed * (true - stages.normal(gap, variance))

    return by_site(one, (sites, dispersion and dispersion.predictor, gap, shift, variance), own).sum()
