"""The scales that move with the mean's white variables held: the mean's, the dispersion's, and the precision's level.

The level is there as 1 / √ζ, with log ζ averaged over the data. It is a deviation like the others, so proposals can
follow the ridge on which it and a passing disturbance explain the same scatter.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.dirichlet.predictor import Latent
from jaxbeta_kernels.dirichlet.problem import Problem, State
from jaxbeta_kernels.latent.blocks import LogNormalBlock, Scales, UniformBlock
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.metropolis import Scalar


class Coordinates(ScalePrior):
    """Those in which a `Bulk` proposes. Dampings are logits, since their ridges bend where they near a bound."""

    def powered(self, scales: Scales, power: Scalar | float) -> tuple[Scales, Scalar]:
        damping, (low, width) = self._are(UniformBlock), self._ranges(scales.dtype)
        free, log_slope = super().powered(scales, power)
        share = jnp.where(damping, (scales - low) / width, 0.5)
        below, above = jnp.log(share), jnp.log1p(-share)
        return jnp.where(damping, below - above, free), log_slope - (below + above).sum()

    def unpowered(self, free: Scales, power: Scalar | float, signs: Scales) -> tuple[Scales, Bool[Array, ""]]:
        damping, (low, width) = self._are(UniformBlock), self._ranges(free.dtype)
        return super().unpowered(jnp.where(damping, low + width * jax.nn.sigmoid(free), free), power, signs)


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


def coordinates(problem: Problem, state: State) -> dict[str, Coordinates]:
    """Those of the scales that each process's move takes. The level's block only says what is typical."""
    typical, blocks = level(problem, state.dispersion) / 2, problem.dispersion.prior.blocks
    root = (LogNormalBlock(typical, jnp.ones_like(typical)),) * problem.dispersion.moving.shiftable
    return {"mean": Coordinates(problem.mean.prior.blocks + blocks + root), "dispersion": Coordinates(blocks)}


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
