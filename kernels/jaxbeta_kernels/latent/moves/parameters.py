"""Random-walk steps on the observation's own unknowns, such as cutpoints, given the predictors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.latent import sites
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.metropolis import Scalar, acceptance, log_uniform, normal_like, stride
from jaxbeta_kernels.observations.base import Parameters

_ROUNDS = 2


def move(key: PRNGKeyArray, problem: Problem, data: Data, state: State, steps: Parameters) -> tuple[State, Parameters]:
    """A few steps on each in turn, and their acceptance probabilities."""
    at, count = sites.sites(problem, data, state), len(steps)

    def step(current: tuple[Parameters, Scalar], turn: tuple[Parameters, Array]) -> tuple[tuple, Scalar]:
        proposed = current[0] + turn[0] * stride(turn[1][2:])
        height = data.log_likelihoods(at._replace(parameters=proposed)).sum() + problem.observation.log_prior(proposed)
        log_ratio = height - current[1]
        return select(log_uniform(turn[1]) < log_ratio, (proposed, height), current), acceptance(log_ratio)

    # A first step of length zero, from a density of zero, finds the present density, so that it compiles once.
    lengths = jnp.concatenate([jnp.zeros_like(steps)[None], *[jnp.diag(steps)] * _ROUNDS])
    normals = normal_like(key, jnp.zeros((len(lengths), 4), steps.dtype))
    (found, _), accepted = jax.lax.scan(step, (state.parameters, jnp.full_like(steps[0], -jnp.inf)), (lengths, normals))
    moved = sites.with_noise(problem, data, state._replace(parameters=found), at.noise)
    return moved, accepted[1:].reshape(_ROUNDS, count).mean(0)
