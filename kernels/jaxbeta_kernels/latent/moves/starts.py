"""A Gibbs step on the initial states, along the directions that leave every signal as it is.

A common level or season and the average of the series' own are told apart by their priors alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxbeta_kernels.latent.problem import Problem, State


def move(key: PRNGKeyArray, problem: Problem, state: State) -> State:
    """The directions are orthonormal, so the draws' coordinates in them are standard normal."""
    each, now, common = problem.each, state.each, state.mean.common
    assert each is not None
    assert now is not None
    own, size = jnp.concatenate([now.path.initial, now.coefficients]), len(common.initial)
    draws = jnp.concatenate([common.initial.ravel(), own.ravel()])
    change = jax.random.normal(key, each.ambiguous.shape[:1], draws.dtype) - (each.ambiguous * draws).sum(1)
    draws += (each.ambiguous * change[:, None]).sum(0)
    initial, coefficients = jnp.split(draws[size:].reshape(own.shape), [len(now.path.initial)])
    mean = problem.mean.state(state.mean.scales, common._replace(initial=draws[:size, None]), state.mean.own)
    now = now._replace(path=now.path._replace(initial=initial), coefficients=coefficients)
    return state._replace(mean=mean, each=now._replace(signal=state.signal - mean.signal))
