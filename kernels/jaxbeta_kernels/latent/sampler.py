"""The hierarchical model's sampler: where its chains start, and what their draws record."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.beta import log_shares
from jaxbeta_kernels.hamiltonian import Hamiltonian, Position
from jaxbeta_kernels.latent import coordinates, layout, posterior, record
from jaxbeta_kernels.latent.dispersion import Slopes
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.joint import Path, Scalar
from jaxbeta_kernels.latent.posterior import Approximation, Found, Unknowns
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.pseudo import Correction, Sites, average
from jaxbeta_kernels.latent.record import Draw

_LARGEST_LOGIT = 15.0  # A value that all but rounds to a bound says little of where its series is.
_USUAL_CHANGE, _LARGEST_CHANGE = 0.1, 2.0  # Of the links, for a series that shows none and for a very noisy one.
# The observation's own deviation at the knee of its coordinate and at the start, as shares of the series' changes.
_KNEE, _START = 0.2, 0.3


class Tuned(Hamiltonian):
    """One Hamiltonian move of all the unknowns, in coordinates that a Kalman smoother makes nearly standard normal."""

    def start(self, problem: Problem) -> tuple[Position, Approximation]:
        sites, is_rate = Sites.of(problem), problem.observation.takes_logits
        links = jnp.clip(sites.link, -_LARGEST_LOGIT, _LARGEST_LOGIT) if is_rate else sites.link
        change = math.sqrt(math.pi / 2) * average(
            jnp.abs(jnp.diff(links, axis=0)), sites.observed[1:] * sites.observed[:-1]
        )
        change = jnp.where(change > 0, jnp.minimum(change, _LARGEST_CHANGE), _USUAL_CHANGE)
        log_spread = average(sum(log_shares(links)), sites.observed) * is_rate
        log_knee = log_spread + 2 * jnp.log(_KNEE * change)
        level = log_spread + 2 * jnp.log(_START * change)
        if problem.static_precision:
            mean, sd = problem.static_prior
            level = jnp.clip(level, mean - sd, mean + sd)

        departures = average((links - average(links, sites.observed)).T, sites.observed.T)
        guesses = {
            "mean": departures[:, None] + average(links.ravel(), sites.observed.ravel()),
            "dispersion": level.mean(),
        }
        usual = {
            name: jnp.broadcast_to(guesses[name], problem.processes[name].common.loading.shape[:0:-1])
            for name in layout.moving(problem)
            if not layout.is_joint(problem, name)
        }
        slopes = None if problem.static_precision else Slopes(jnp.zeros_like(links), jnp.full_like(level, 0.5))
        approximation = Approximation(Correction.first(sites), usual, slopes, log_knee, log_spread)

        shared = _ending_with(problem.observation.start(), layout.shared_sizes(problem), links.dtype)
        each = _ending_with(problem.observation.series_start(), layout.series_sizes(problem), links.dtype)
        series = jnp.tile(each, (len(level), 1)).at[:, 0].set(coordinates.of_dispersion(level, log_knee))
        white = {name: layout.white_variables(problem, name) for name in layout.moving(problem)}
        return Position(shared, series, white), approximation

    def log_weight(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[Scalar, Found]:
        drawn = posterior.unknowns(position, problem, approximation)
        return drawn.log_weight, Found.of(drawn)

    def approximation(self, found: Found, problem: Problem, so_far: Approximation) -> Approximation:
        return found.approximation(problem, so_far)

    def named(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[dict, dict]:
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
        found["log_likelihood"] = posterior.log_likelihoods(problem, sites, own, gap, dispersion)
        by_series = len(problem.observation.series_start()) > 0
        found |= {name: value if by_series else value[0] for name, value in own.observation.items()}
        carried = {"noise_factor": own.noise}
        for name, kind, dynamics, draw in draws:
            found |= draw.named(name, dynamics)
            carried |= draw.carried(f"{name}_{kind}", dynamics, problem.origin)
        for name in problem.noise_df:
            found[f"{name}_shock"] = noises[name.removesuffix("_noise")]
        return found, carried


def _ending_with(last: Any, sizes: dict[str, int], dtype: jnp.dtype) -> Array:
    """A vector of parameters that is zero but for its `last` elements."""
    return jnp.pad(jnp.asarray(last, dtype), (sum(sizes.values()) - len(last), 0))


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
                spreads = spreads if kind == "common" else spreads.mT if kind == "each" else spreads[..., :1].mT
                path = Path(states, shocks.at[..., np.array(dynamics.heavy, int)].multiply(spreads))
            yield (
                name,
                kind,
                dynamics,
                record.described(dynamics, own.scales if kind == "each" else shared[f"{name}_{kind}"], path),
            )
    if problem.each and (fixed := problem.each.fixed):
        yield "mean", "fixed", fixed, record.unshocked(fixed, own.fixed, times)
    if problem.static_precision:
        levels = {"common": own.level.mean(keepdims=True), "own": (own.level - own.level.mean())[:, None]}
        for kind, dynamics in problem.dispersion.parts.items():
            yield "dispersion", kind, dynamics, record.described(dynamics, own.level[:0], constant(levels[kind]))
