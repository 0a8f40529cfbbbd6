"""The likelihood with the states integrated out."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.statespace import start
from jaxbeta_kernels.statespace.gains import Gains, sequential_filter
from jaxbeta_kernels.statespace.passes import Passes
from jaxbeta_kernels.statespace.system import Steps, System, unfold


@functools.partial(jax.jit, static_argnames="parallel")
def log_likelihood(
    system: System, observations: Float[Array, "time series"], *, parallel: bool = False
) -> Float[Array, ""]:
    """log p(y), differentiable in every part of the system. NaN means missing; `parallel` is parallel in time."""
    steps = unfold(system, observations)
    if not (steps.separate_start or parallel):
        gains, errors = sequential_filter(steps, known_start=False)
        return log_constants(gains, steps).sum() - jnp.square(errors).sum() / 2
    passes = Passes.of(steps, known_start=steps.separate_start, parallel=parallel)
    if steps.separate_start:
        deviance = start.deviance(start.absorb(passes.forward_by_start(steps.values)[1]))
    else:
        deviance = jnp.square(passes.forward(steps.initial_mean, steps.values)[1]).sum()
    return log_constants(passes.gains, steps).sum() - deviance / 2


def log_constants(gains: Gains, steps: Steps) -> Float[Array, "time series"]:
    """The log of the constant in each observation's normal density."""
    return jnp.log(jnp.where(steps.observed, gains.scale / math.sqrt(2 * math.pi), 1))
