"""The scales that move with the mean's white variables held: the mean's, the dispersion's, and the precision's level.

The level is there as 1 / √ζ, with log ζ averaged over the data. It is a deviation like the others, so proposals can
follow the ridge on which it and a passing disturbance explain the same scatter.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.dirichlet.predictor import Latent
from jaxbeta_kernels.dirichlet.problem import Problem, State
from jaxbeta_kernels.latent.blocks import LogNormalBlock, Scales
from jaxbeta_kernels.latent.metropolis import Scalar
from jaxbeta_kernels.latent.priors import ScalePrior


def level(problem: Problem, dispersion: Latent) -> Scalar:
    """The average of the dispersion's signal."""
    weight = problem.freedom + 1e-3
    return (weight * dispersion.signal).sum() / weight.sum()


def shifted(problem: Problem, dispersion: Latent, to: Scalar) -> Latent:
    """The dispersion at this level, which its first initial state takes up."""
    change, initial = to - level(problem, dispersion), dispersion.path.initial
    first = initial[:1] + change / problem.dispersion.moving.initial_factor[0, 0, 0]
    path = dispersion.path._replace(initial=jnp.concatenate([first, initial[1:]]))
    return dispersion._replace(path=path, signal=dispersion.signal + change)


def layout(problem: Problem, state: State) -> ScalePrior:
    """Their kinds and typical sizes, for proposals. The level's prior is that of the dispersion's path, not this."""
    blocks, typical = problem.mean.prior.blocks + problem.dispersion.prior.blocks, level(problem, state.dispersion) / 2
    return ScalePrior(blocks + (LogNormalBlock(typical, jnp.ones_like(typical)),) * problem.dispersion.moving.shiftable)


def gathered(problem: Problem, state: State) -> Scales:
    roots = [jnp.exp(level(problem, state.dispersion) / 2)[None]] * problem.dispersion.moving.shiftable
    return jnp.concatenate([state.mean.scales, state.dispersion.scales, *roots])


def scattered(problem: Problem, state: State, scales: Scales) -> State:
    """`state` with these scales. The dispersion keeps its shocks' draws, and the mean's signal is left as it was."""
    of_mean, rest = jnp.split(scales, [problem.mean.prior.count])
    dispersion = state.dispersion._replace(scales=rest[: problem.dispersion.prior.count])
    if problem.dispersion.prior.count:
        dispersion = problem.dispersion.with_signal(dispersion)
    if problem.dispersion.moving.shiftable:
        dispersion = shifted(problem, dispersion, 2 * jnp.log(rest[-1]))
    return State(state.mean._replace(scales=of_mean), dispersion)


def log_jacobian(problem: Problem, state: State) -> Float[Array, ""]:
    """Of the dispersion's first initial draw, in 1 / √ζ."""
    return -level(problem, state.dispersion) / 2 * problem.dispersion.moving.shiftable
