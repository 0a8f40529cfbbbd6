"""The dynamic Dirichlet model's sampler: where its chains start, and what their draws record."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.dirichlet import parameters, posterior
from jaxbeta_kernels.dirichlet.posterior import Approximation, Found, Unknowns
from jaxbeta_kernels.dirichlet.problem import PROCESSES, Problem
from jaxbeta_kernels.hamiltonian import Hamiltonian, Position
from jaxbeta_kernels.latent import record
from jaxbeta_kernels.latent.dispersion import Slopes
from jaxbeta_kernels.latent.joint import Path, Scalar
from jaxbeta_kernels.latent.pseudo import Correction, average
from jaxbeta_kernels.latent.record import Draw

_USUAL_CHANGE = 0.03  # Of twice the root of a share, for data that show none.
# The Dirichlet's own deviation at the knee of its coordinate and at the start, as shares of those changes.
_KNEE, _START = 0.2, 0.3


class Joint(Hamiltonian):
    """One Hamiltonian move of all the unknowns, in coordinates that one Kalman smoother of all the parts whitens."""

    def start(self, problem: Problem) -> tuple[Position, Approximation]:
        # The Dirichlet's own noise in 2√y has a deviation of 1 / √ζ, whatever the share.
        sites = problem.sites
        changes = jnp.abs(jnp.diff(2 * jnp.exp(sites.link / 2), axis=0))
        change = math.sqrt(math.pi / 2) * average(changes.ravel(), (sites.observed[1:] * sites.observed[:-1]).ravel())
        level = 2 * jnp.log(_START * jnp.where(change > 0, change, _USUAL_CHANGE))
        if problem.static_precision:
            mean, sd = parameters.static_prior(problem.dispersion)
            level = jnp.clip(level, mean - sd, mean + sd)
        log_knee = level + 2 * math.log(_KNEE / _START)

        zeros = jnp.zeros_like(sites.link)
        slopes = None if problem.static_precision else Slopes(zeros[:, :1], jnp.full_like(level[None], 0.5))
        log_means = jax.nn.log_softmax(average(sites.link, sites.observed))
        approximation = Approximation(Correction(zeros, zeros), zeros[:, 0], slopes, log_knee, log_means)
        return parameters.typical(problem, level, log_knee), approximation

    def log_weight(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[Scalar, Found]:
        drawn = posterior.unknowns(position, problem, approximation)
        return drawn.log_weight, drawn.found

    def approximation(self, found: Found, problem: Problem, so_far: Approximation) -> Approximation:
        return found.approximation(problem, so_far)

    def named(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[dict, dict]:
        """A forecast takes the final states, the shocks' Cholesky factors, and the transitions' diagonals."""
        drawn = posterior.unknowns(position, problem, approximation, with_states=True)
        draws = {name: _draws(problem, name, drawn) for name in PROCESSES}
        signals: dict[str, Array] = {}
        paths: dict[str, Array] = {}
        for name, predictor in problem.moving.items():
            signals[name] = record.signal(predictor.moving, draws[name]["moving"])
            signals[name] += posterior.fixed_signal(predictor, drawn.parameters.coefficients[name])
            paths |= predictor.named(name, draws[name])
        dispersion = drawn.parameters.level if problem.static_precision else signals["dispersion"][:, 0]

        carried: dict[str, Array] = {}
        for name in PROCESSES:
            for kind, draw in draws[name].items():
                final = {"states": draw.states[problem.origin], "diagonal": draw.diagonal, "factor": draw.factor}
                carried |= {f"final_{name}_{kind}_{what}": value for what, value in final.items() if value.size}
        return {"mu": jax.nn.softmax(signals["mean"]), "precision": jnp.exp(-dispersion)} | paths, carried


def _draws(problem: Problem, process: str, drawn: Unknowns) -> dict[str, Draw]:
    """One for each of a process's systems."""
    predictor, given = getattr(problem, process), drawn.parameters
    if process not in problem.moving:
        states = jnp.full((len(problem.values), 1, 1), given.level)
        return {"moving": record.described(predictor.moving, predictor.relative, Path(states, states[..., :0]))}
    states, scales = drawn.states[process], given.scales[process]
    found = {"moving": record.described(predictor.moving, scales, Path(states, states[..., :0]))}
    if fixed := predictor.fixed:
        starts = fixed.initial_mean + (fixed.initial_factor * given.coefficients[process].T[:, None]).sum(-1)
        found["fixed"] = record.unshocked(fixed, starts, len(states))
    return found
