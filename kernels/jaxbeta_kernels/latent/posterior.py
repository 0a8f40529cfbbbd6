"""The whitened posterior of a latent Gaussian panel.

Each site is replaced by a normal pseudo-observation. Given the scales, a perturbed Kalman smoother then turns white
variables into states. In those variables the exact posterior is the product of the priors, the Gaussian model's
likelihood, a standard normal, and the ratio of each site's true density to its normal one. That ratio is nearly flat,
so the scales move almost as if the states were integrated out (Murray and Adams 2010).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import joint, layout, parameters, pseudo, stages
from jaxbeta_kernels.latent.dispersion import BySeries, Scatter, Slopes
from jaxbeta_kernels.latent.joint import Conditioned, Panel, Pseudo, Scalar
from jaxbeta_kernels.latent.parameters import Own, Parameters
from jaxbeta_kernels.latent.parts import Part
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Correction, Sites, by_site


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
    sites, given = Sites.of(problem), parameters.parameters(problem, position, approximation.log_knee)
    parts = {name: parameters.parts(problem, name, given, position.white[name]) for name in layout.moving(problem)}

    def condition(name: str, values: Panel, variance: Panel) -> Conditioned:
        white = position.white[name]
        seen = Pseudo(values, variance, sites.observed, white.get("sites"))
        if layout.is_joint(problem, name):
            return joint.draw(parts[name][0], seen, with_paths)
        return stages.draw(parts[name][0], seen, approximation.usual[name], white, with_paths)

    scatter, processes = None, {}
    if approximation.slopes is not None:
        white, level = position.white["dispersion"], given.own.level
        scatter = Scatter.of(sites, given.own, parts["mean"][0], approximation.log_spread)
        spreads, log_weight = parameters.noise_spreads(problem, "dispersion", white)
        values, variance = scatter.values(level, approximation.slopes), 1 / scatter.precision(level)
        sd = _noise_sd(given.own.noise[:, 0, 0], spreads)
        drawn = condition("dispersion", values, jnp.broadcast_to(variance + sd**2, values.shape))
        gap, noise = pseudo.with_noise(drawn.gap, variance, sd, white["noise"])
        log_weight += parts["dispersion"][1] + drawn.log_weight + scatter.log_weight(level, sites, values + gap, gap)
        processes["dispersion"] = Process(log_weight, parts["dispersion"][0], drawn, values + gap, noise, spreads)

    white, dispersion = position.white["mean"], processes.get("dispersion")
    spreads, log_weight = parameters.noise_spreads(problem, "mean", white)
    values, shift, variance, total = _pseudo(problem, sites, given.own, approximation.correction, dispersion, spreads)
    drawn = condition("mean", values, total)
    gap, noise = drawn.gap, None
    if problem.has_noise:
        gap, noise = pseudo.with_noise(gap, variance, _noise_sd(given.own.noise[:, 1, 1], spreads), white["noise"])
    log_weight += (
        parts["mean"][1] + drawn.log_weight + _residual(problem, sites, given.own, dispersion, gap, shift, variance)
    )
    processes["mean"] = Process(log_weight, parts["mean"][0], drawn, sites.observed * (gap + shift), noise, spreads)
    return Unknowns(given, processes, scatter)


def _noise_sd(sd: Array, spreads: Array | None) -> Array:
    return sd if spreads is None else sd * spreads


def _pseudo(
    problem: Problem, sites: Sites, own: Own, correction: Correction, dispersion: Process | None, spreads: Panel | None
) -> tuple[Panel, Panel, Panel, Panel]:
    """The mean's pseudo-observations less all that is no moving state; less their links; their variances; and those
    with the noise's."""
    effects = problem.each.effects if problem.each else None
    common_effects = None if effects is None or effects.shape[1] > 1 else effects[:, 0]
    own_effects = None if effects is None or effects.shape[1] == 1 else effects.mT

    def one(row: tuple[Any, ...], own: Own, common_effects: Array | None) -> tuple[Any, ...]:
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
    rows = sites, correction, dispersion and dispersion.predictor, correlated, spreads, own_effects
    values, shift, variance, total = by_site(one, rows, own, common_effects)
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


class Found(NamedTuple):
    """What warm-up learns the approximation from."""

    gap: Panel
    dispersion: Panel | None
    level: BySeries
    observation: dict[str, BySeries]
    common: dict[str, Array]
    scatter: Scatter | None

    @classmethod
    def of(cls, drawn: Unknowns) -> "Found":
        own, processes = drawn.parameters.own, drawn.processes
        common = {name: one.conditioned.common for name, one in processes.items() if one.conditioned.common is not None}
        dispersion = processes["dispersion"].predictor if "dispersion" in processes else None
        return cls(processes["mean"].predictor, dispersion, own.level, own.observation, common, drawn.scatter)

    def approximation(self, problem: Problem, so_far: Approximation) -> Approximation:
        """This draw's term in the average."""
        observation, sites = problem.observation, Sites.of(problem)

        def one(row: tuple[Any, ...], own: tuple[Any, ...], _: None) -> tuple[Correction, Array | None]:
            site, gap, moving, correction = row

            def given(level: Array) -> Any:
                return site.given(gap, level, own[1])

            correction = pseudo.corrected(
                observation, site, given(own[0] if moving is None else moving), gap, correction
            )
            if moving is None:
                return correction, None
            return correction, jax.grad(lambda x: observation.log_likelihood(site.value, given(x), gap))(moving)

        rows = sites, self.gap, self.dispersion, so_far.correction
        correction, slope = by_site(one, rows, (self.level, self.observation))
        slopes = self.scatter and self.scatter.slopes(self.level, sites, self.dispersion, slope)  # type: ignore[arg-type]
        return so_far._replace(correction=correction, usual=self.common, slopes=slopes)


def log_likelihoods(problem: Problem, sites: Sites, own: Own, gap: Panel, dispersion: Array) -> Panel:
    """The log density of each observation, or 0 if it is missing, with predictors `gap` above the links."""

    def one(row: tuple[Any, ...], parameters: dict[str, Array], _: None) -> Scalar:
        site, gap, dispersion = row
        return site.observed * problem.observation.log_density(site.value, site.given(gap, dispersion, parameters))

    return by_site(one, (sites, gap, jnp.broadcast_to(dispersion, gap.shape)), own.observation)
