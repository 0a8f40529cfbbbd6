"""What each series moves by itself: its noise and static precision, the scales of its independent states, and the
gamma weights of its shocks. In a small panel the common scales and weights move with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.blocks import LogNormalBlock, Scales
from jaxbeta_kernels.latent.independent import SeriesScales
from jaxbeta_kernels.latent.integrated import is_small
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem, State

LogWeights = dict[str, Float[Array, "part #series time"]]


def scatter_count(problem: Problem) -> int:
    """How many of the scales belong to the scatter. They come first, and a moving dispersion has moves of its own."""
    return problem.noise.count + 1 if problem.static_precision else 0


def own_prior(problem: Problem) -> ScalePrior:
    """The scales' prior, with a first axis of series. A static precision is there as 1 / √ζ."""
    assert problem.each is not None
    blocks, series = problem.each.moving.prior.blocks, problem.mean.series
    if not problem.static_precision:
        return ScalePrior(blocks)
    level = problem.dispersion.common  # The average of the series' independent constants.
    root = LogNormalBlock(level.initial_mean[0] / 2, level.initial_factor[0, 0] * series**0.5 / 2)
    scatter = jax.tree.map(lambda x: jnp.broadcast_to(x, (series, *jnp.shape(x))), (*problem.noise.blocks, root))
    return ScalePrior(scatter + blocks)


def panel_prior(problem: Problem) -> ScalePrior:
    """That of the scales that belong to no one series: the shared factors, and any common scales."""
    assert problem.each is not None
    return ScalePrior(problem.each.shared.blocks + problem.mean.prior.blocks * is_small(problem))


def freedom(problem: Problem) -> dict[str, Float[Array, "part #series 1"]]:
    """The degrees of freedom of each part whose weights move."""
    assert problem.each is not None
    found = {"mean_each": problem.each.moving.df.T[..., None]} if problem.each.moving.heavy else {}
    if is_small(problem) and problem.mean.common.heavy:
        found["mean_common"] = problem.mean.common.df[:, None, None]
    return found | {name: df[None, None, None] for name, df in problem.noise_df.items() if name == "mean_noise"}


def _by_part(name: str, weights: Array) -> Float[Array, "part #series time"]:
    if name == "mean_each":
        return weights.swapaxes(0, 1)
    return weights[None] if name == "mean_noise" else weights[:, None]


class OwnScales(NamedTuple):
    """Those of each series, those of the panel, and the logarithms of the weights."""

    each: SeriesScales
    panel: Scales
    log_weights: LogWeights

    @classmethod
    def of(cls, problem: Problem, state: State) -> "OwnScales":
        assert state.each is not None
        scatter = [state.noise_scales, jnp.exp(state.dispersion.signal[:, :1] / 2)] if problem.static_precision else []
        panel = jnp.concatenate([state.each.shared, state.mean.scales][: 1 + is_small(problem)])
        weights = {name: log(_by_part(name, state.weights[name])) for name in freedom(problem)}
        return cls(jnp.concatenate([*scatter, state.each.scales], 1), panel, weights)

    def placed(self, problem: Problem, state: State) -> State:
        """`state` with these, but with its draws and the mean's signal as they were."""
        assert state.each is not None
        count, old, (shared, common) = (
            scatter_count(problem),
            state.weights,
            jnp.split(self.panel, state.each.shared.shape),
        )
        weights = {name: jnp.exp(x).swapaxes(0, 1).reshape(old[name].shape) for name, x in self.log_weights.items()}
        mean = state.mean._replace(scales=common) if is_small(problem) else state.mean
        each = state.each._replace(scales=self.each[:, count:], shared=shared)
        state = state._replace(mean=mean, each=each, weights=old | weights)
        if not count:
            return state
        signal = jnp.broadcast_to(2 * jnp.log(self.each[:, count - 1 : count]), state.dispersion.signal.shape)
        return state.with_dispersion(signal)._replace(noise_scales=self.each[:, : count - 1])

    def log_prior(self, problem: Problem) -> Float[Array, " series"]:
        """With what belongs to the panel spread evenly over the series."""
        found = jax.vmap(ScalePrior.log_density)(own_prior(problem), self.each)
        for name, df in freedom(problem).items():
            terms = (df / 2 * (self.log_weights[name] - jnp.exp(self.log_weights[name]))).sum((0, 2))
            found += terms * len(terms) / len(found)
        return found + panel_prior(problem).log_density(self.panel) / len(found)
