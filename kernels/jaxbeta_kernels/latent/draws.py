"""What a position of the hierarchical model stands for, by the names of a fit's posterior."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.hamiltonian import Position
from jaxbeta_kernels.latent import layout, posterior, record
from jaxbeta_kernels.latent.approximation import Approximation
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.joint import Panel, Path, Scalar
from jaxbeta_kernels.latent.parameters import Own
from jaxbeta_kernels.latent.posterior import Unknowns
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Sites, by_site
from jaxbeta_kernels.latent.record import Draw

Named = dict[str, Array]


def named(position: Position, problem: Problem, approximation: Approximation) -> tuple[Named, Named]:
    """The quantities of a draw, and what only forecasts need of it."""
    drawn, sites = posterior.unknowns(position, problem, approximation, with_paths=True), Sites.of(problem)
    own, draws, observed = drawn.parameters.own, list(_draws(problem, drawn)), sites.observed > 0

    # At a missing site, the predictor is the signal plus a noise from its prior.
    signals = {name: sum(record.signal(*draw[2:]) for draw in draws if draw[0] == name) for name in drawn.processes}
    noises = {name: jnp.zeros_like(sites.link) for name in problem.processes}
    for name, process in drawn.processes.items():
        if process.noise is not None:
            noises[name] = jnp.where(observed, process.noise, position.white[name]["noise"])
            noises[name] *= 1 if process.spreads is None else process.spreads
    gap = drawn.processes["mean"].predictor
    noise = own.noise[:, 1, 0] * noises["dispersion"] + own.noise[:, 1, 1] * noises["mean"]
    predictor = jnp.where(observed, sites.link + gap, signals["mean"] + noise)
    dispersion = own.level
    if "dispersion" in drawn.processes:
        unseen = signals["dispersion"] + own.noise[:, 0, 0] * noises["dispersion"]
        dispersion = jnp.where(observed, drawn.processes["dispersion"].predictor, unseen)

    found = record.describe_noise(problem, own.noise)
    is_rate = getattr(problem.observation, "support", "unit") == "unit"
    found |= {"mu": jax.nn.sigmoid(predictor)} if is_rate else {"predictor": predictor}
    found["precision"] = jnp.exp(-dispersion)
    found["log_likelihood"] = _log_likelihoods(problem, sites, own, gap, dispersion)
    by_series = len(problem.observation.series_start()) > 0
    found |= {name: value if by_series else value[0] for name, value in own.observation.items()}
    carried = {"noise_factor": own.noise}
    for name, kind, dynamics, draw in draws:
        found |= draw.named(name, dynamics)
        carried |= draw.carried(f"{name}_{kind}", dynamics, problem.origin)
    for name in problem.noise_df:
        found[f"{name}_shock"] = noises[name.removesuffix("_noise")]
    return found, carried


def _log_likelihoods(problem: Problem, sites: Sites, own: Own, gap: Panel, dispersion: Array) -> Panel:
    """The log density of each observation, or 0 if it is missing, with predictors `gap` above the links."""

    def one(row: tuple[Any, ...], parameters: dict[str, Array], _: None) -> Scalar:
        site, gap, dispersion = row
        return site.observed * problem.observation.log_density(site.value, site.given(gap, dispersion, parameters))

    return by_site(one, (sites, gap, jnp.broadcast_to(dispersion, gap.shape)), own.observation)


def _draws(problem: Problem, drawn: Unknowns) -> Iterator[tuple[str, str, Dynamics, Draw]]:
    """Each process's name, the kind of each of its parts, that part's dynamics, and its draw."""
    shared, own, times = drawn.parameters.shared, drawn.parameters.own, len(problem.values)

    def constant(states: Array) -> Path:
        states = jnp.broadcast_to(states, (times, *states.shape))
        return Path(states, states[..., :0])

    for name, process in drawn.processes.items():
        for kind, dynamics in layout.dynamics_of(problem, name).items():
            path = constant(dynamics.initial_mean)
            if kind in process.parts:
                (states, shocks), spreads = process.conditioned.paths[kind], process.parts[kind].rows.spreads
                spreads = spreads if kind == "common" else spreads.mT
                spreads = spreads[:, :1] if kind == "own" else spreads  # The offsets share theirs.
                path = Path(states, shocks.at[..., np.array(dynamics.heavy, int)].multiply(spreads))
            scales = own.scales if kind == "each" else shared[f"{name}_{kind}"]
            yield name, kind, dynamics, record.described(dynamics, scales, path)
    if problem.each and (fixed := problem.each.fixed):
        yield "mean", "fixed", fixed, record.unshocked(fixed, own.fixed, times)
    if problem.static_precision:
        levels = {"common": own.level.mean(keepdims=True), "own": (own.level - own.level.mean())[:, None]}
        for kind, dynamics in problem.dispersion.parts.items():
            yield "dispersion", kind, dynamics, record.described(dynamics, own.level[:0], constant(levels[kind]))
