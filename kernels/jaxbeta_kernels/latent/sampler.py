"""The hierarchical model's sampler."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxbeta_kernels.hamiltonian import Hamiltonian, Position
from jaxbeta_kernels.latent import coordinates, draws, layout, posterior
from jaxbeta_kernels.latent.approximation import Approximation, Found, first_approximation
from jaxbeta_kernels.latent.joint import Scalar
from jaxbeta_kernels.latent.problem import Problem


class Tuned(Hamiltonian):
    """One Hamiltonian move of all the unknowns, in coordinates that a Kalman smoother makes nearly standard normal."""

    def start(self, problem: Problem) -> tuple[Position, Approximation]:
        approximation, level = first_approximation(problem)
        dtype = problem.values.dtype
        shared = _ending_with(problem.observation.start(), layout.shared_sizes(problem), dtype)
        each = _ending_with(problem.observation.series_start(), layout.series_sizes(problem), dtype)
        series = jnp.tile(each, (len(level), 1)).at[:, 0].set(coordinates.of_dispersion(level, approximation.log_knee))
        white = {name: layout.white_variables(problem, name) for name in layout.moving(problem)}
        return Position(shared, series, white), approximation

    def log_weight(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[Scalar, Found]:
        drawn = posterior.unknowns(position, problem, approximation)
        own, processes = drawn.parameters.own, drawn.processes
        common = {name: one.conditioned.common for name, one in processes.items() if name in approximation.usual}
        dispersion = None if problem.static_precision else processes["dispersion"].predictor
        found = Found(processes["mean"].predictor, dispersion, own.level, own.observation, common, drawn.scatter)
        return drawn.log_weight, found

    def approximation(self, found: Found, problem: Problem, so_far: Approximation) -> Approximation:
        return found.term(problem, so_far)

    def named(self, position: Position, problem: Problem, approximation: Approximation) -> tuple[dict, dict]:
        return draws.named(position, problem, approximation)


def _ending_with(last: Any, sizes: dict[str, int], dtype: jnp.dtype) -> Array:
    """A vector of parameters that is zero but for its `last` elements."""
    return jnp.pad(jnp.asarray(last, dtype), (sum(sizes.values()) - len(last), 0))
