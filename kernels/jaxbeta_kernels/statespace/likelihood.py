"""The likelihood with the states integrated out."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.statespace import start
from jaxbeta_kernels.statespace.gains import gains
from jaxbeta_kernels.statespace.passes import Passes
from jaxbeta_kernels.statespace.system import System, unfold


@functools.partial(jax.jit, static_argnames="parallel")
def log_likelihood(
    system: System, observations: Float[Array, "time series"], *, parallel: bool = False
) -> Float[Array, ""]:
    """log p(y), differentiable in every part of the system. NaN means missing; `parallel` is parallel in time."""
    steps = unfold(system, observations)
    passes = Passes(steps, gains(steps, known_start=steps.separate_start, parallel=parallel), parallel)
    if steps.separate_start:
        deviance = start.deviance(start.absorb(passes.forward_by_start(steps.values)[1]))
    else:
        deviance = jnp.square(passes.forward(steps.system.initial_mean, steps.values)[1]).sum()
    return -(deviance + jnp.log(2 * math.pi * passes.gains.variance).sum(where=steps.observed)) / 2
