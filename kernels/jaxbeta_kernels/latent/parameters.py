"""From a position's coordinates to the model's scales and parts, with the log density that the priors give them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import coordinates, layout
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.joint import Panel, Scalar
from jaxbeta_kernels.latent.parts import Part, Rows
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.loops import lane_map
from jaxbeta_kernels.statespace.kalman import Start


class Own(NamedTuple):
    """The parameters of a series.

    Attributes:
        level: Its dispersion if that is static, and otherwise a stand-in for the dispersion's mean over time.
        noise: The Cholesky factor of its V.
        scales: Those of its independent states.
        fixed: The start of its states that take no shocks.
        observation: The observation's own unknowns, by name.
    """

    level: Float[Array, "*series"]
    noise: Float[Array, "*series 2 2"]
    scales: Float[Array, "*series scale"]
    fixed: Float[Array, "*series state"]
    observation: dict[str, Float[Array, "*series"]]


class Parameters(NamedTuple):
    """The panel's parameters by the names of `layout.shared_sizes`, each series' own, and their log prior."""

    shared: dict[str, Any]
    own: Own
    log_prior: Scalar


def parameters(problem: Problem, position: Position, log_knee: Float[Array, " series"]) -> Parameters:
    """The parameters at a position. `log_knee` is that of each series' dispersion."""
    each = problem.each

    def of_panel(free: Array) -> tuple[dict[str, Any], Scalar]:
        found = layout.named(free, layout.shared_sizes(problem))
        log_prior = problem.observation.log_prior(found["observation"])
        priors = {"pooled": each.shared} if each else {}
        for name in layout.moving(problem):
            priors |= {f"{name}_{kind}": part.prior for kind, part in problem.processes[name].parts.items()}
            log_prior -= 0.5 * (found[f"{name}_coefficients"] ** 2).sum()
        for name, prior in priors.items():
            found[name], term = coordinates.constrained(prior, found[name])
            log_prior += term
        return found, log_prior

    # As a map over one row, all these small operations are one kernel.
    shared, log_prior = jax.tree.map(lambda x: x[0], lane_map(of_panel, position.shared[None]))

    def of_series(row: tuple[Any, ...]) -> tuple[Own, Scalar]:
        vector, log_knee, prior, fixed = row
        free = layout.named(vector, layout.series_sizes(problem))
        level, log_prior = coordinates.dispersion(free["level"][0], log_knee)
        if problem.static_precision:
            mean, sd = problem.static_prior
            log_prior -= 0.5 * ((level - mean) / sd) ** 2
        noise, term = coordinates.constrained(problem.noise, free["noise"])
        log_prior += term - 0.5 * (free["fixed"] ** 2).sum()
        scales, term = coordinates.constrained(prior or ScalePrior(()), free["each"], shared["pooled"])
        states = fixed.mean + matmul(fixed.factor, free["fixed"]) if fixed else free["fixed"]
        unknowns, of_unknowns = problem.observation.of_series(shared["observation"], free["observation"])
        return Own(level, problem.noise.factor(noise), scales, states, unknowns), log_prior + term + of_unknowns

    fixed = Start(each.fixed.initial_mean, each.fixed.initial_factor) if each and each.fixed else None
    own, terms = lane_map(of_series, (position.series, log_knee, each.moving.prior if each else None, fixed))
    return Parameters(shared, own, log_prior + terms.sum())


def parts(problem: Problem, process: str, given: Parameters, white: dict[str, Any]) -> tuple[dict[str, Part], Scalar]:
    """A process's parts, and the log weight of their Student t shocks."""
    found, log_weight = {}, jnp.zeros_like(given.log_prior)
    for kind, dynamics in layout.dynamics_of(problem, process).items():
        if kind not in white:
            continue
        spreads, term = coordinates.spreads(white[kind]["weights"], dynamics.df)
        log_weight += term
        places = np.array([dynamics.loaded.index(state) for state in dynamics.regressors], int)
        rows = Rows(white[kind]["shocks"], spreads, dynamics.loading[..., places, :, :].T)
        scales = given.own.scales if kind == "each" else given.shared[f"{process}_{kind}"]
        start = Start(dynamics.initial_mean, dynamics.initial_factor)
        if kind == "common":
            start = _with_coefficients(start, dynamics.regressors, given.shared[f"{process}_coefficients"])
        part = Part(dynamics, scales, start, white[kind]["initial"], rows)
        found[kind] = _copied(part, by_series=not layout.is_joint(problem, process)) if kind == "own" else part
    return found, log_weight


def _with_coefficients(start: Start, regressors: tuple[int, ...], white: Scales) -> Start:
    """The start, given the draws behind its regressors' states if there are any."""
    if not len(white):
        return start
    known = np.isin(range(len(start.mean)), regressors)
    return Start(start.mean + matmul(start.factor[:, known], white), jnp.where(known, 0, start.factor))


def _copied(part: Part, by_series: bool) -> Part:
    """The offsets, with all that their copies share repeated. A copy is one series' or else one contrast's."""
    count, (shocks, spreads, covariates) = len(part.initial), part.rows
    shared = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), (part.dynamics, part.scales, part.start))
    covariates = covariates.swapaxes(1, 2)[:, None] if by_series else covariates[..., None]
    spreads, covariates = (jnp.broadcast_to(x, (*x.shape[:-1], count)) for x in (spreads[..., None], covariates))
    return Part._make((*shared, part.initial, Rows(shocks, spreads, covariates)))


def noise_spreads(problem: Problem, process: str, white: dict[str, Any]) -> tuple[Panel | None, Scalar | float]:
    """What multiplies the deviation of a process's noise if that is Student t, and its log weight."""
    if "noise_weights" not in white:
        return None, 0.0
    df = jnp.broadcast_to(problem.noise_df[f"{process}_noise"], (problem.values.shape[1], 1))
    spreads, log_weight = coordinates.spreads(white["noise_weights"][:, None], df)
    return spreads[:, 0], log_weight
