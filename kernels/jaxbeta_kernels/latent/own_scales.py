"""What each series moves by itself: its noise and static precision, and the scales of its independent states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.blocks import LogNormalBlock, Scales
from jaxbeta_kernels.latent.independent import SeriesScales
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem, State


def scatter_count(problem: Problem) -> int:
    """How many of them belong to the scatter. They come first, and a moving dispersion has moves of its own."""
    return problem.noise.count + 1 if problem.static_precision else 0


def own_prior(problem: Problem) -> ScalePrior:
    """Their prior, with a first axis of series. A static precision is there as 1 / √ζ."""
    assert problem.each is not None
    blocks, series = problem.each.moving.prior.blocks, problem.mean.series
    if not problem.static_precision:
        return ScalePrior(blocks)
    level = problem.dispersion.common  # The average of the series' independent constants.
    root = LogNormalBlock(level.initial_mean[0] / 2, level.initial_factor[0, 0] * series**0.5 / 2)
    scatter = jax.tree.map(lambda x: jnp.broadcast_to(x, (series, *jnp.shape(x))), (*problem.noise.blocks, root))
    return ScalePrior(scatter + blocks)


class OwnScales(NamedTuple):
    """Those of each series, and the factors that all share."""

    each: SeriesScales
    shared: Scales

    @classmethod
    def of(cls, problem: Problem, state: State) -> "OwnScales":
        assert state.each is not None
        scatter = [state.noise_scales, jnp.exp(state.dispersion.signal[:, :1] / 2)] if problem.static_precision else []
        return cls(jnp.concatenate([*scatter, state.each.scales], 1), state.each.shared)

    def placed(self, problem: Problem, state: State) -> State:
        """`state` with these, but with its draws and the mean's signal as they were."""
        assert state.each is not None
        count = scatter_count(problem)
        state = state._replace(each=state.each._replace(scales=self.each[:, count:], shared=self.shared))
        if not count:
            return state
        signal = jnp.broadcast_to(2 * log(self.each[:, count - 1 : count]), state.dispersion.signal.shape)
        return state.with_dispersion(signal)._replace(noise_scales=self.each[:, : count - 1])

    def log_prior(self, problem: Problem) -> Float[Array, " series"]:
        """With the shared factors' spread evenly over the series."""
        assert problem.each is not None
        shared = problem.each.shared.log_density(self.shared) / len(self.each)
        return jax.vmap(ScalePrior.log_density)(own_prior(problem), self.each) + shared
