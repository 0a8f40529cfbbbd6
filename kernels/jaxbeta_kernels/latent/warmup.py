"""What the default sampler learns in warm-up: step sizes, and the averages about which it builds its approximations."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.latent import model
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.model import Data, NoiseScales, Problem, State
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.moves.scales import Bulk
from jaxbeta_kernels.latent.priors import Scales
from jaxbeta_kernels.latent.whitening import Approximation


class Steps(NamedTuple):
    """The step size of each tuned move. All but that of the series are angles."""

    states: Float[Array, ""]
    pairs: Float[Array, ""]
    mean_scales: Scales
    series: Float[Array, "2 series"]
    dispersion_scales: Scales
    hamiltonian: Float[Array, ""]


# The acceptance rate that each step size aims at, and the largest that it may be.
_AIMS = {
    "states": (0.5, math.pi / 2),
    "pairs": (0.5, math.pi / 2),
    "mean_scales": (0.4, 2.4),
    "series": (0.35, math.inf),
    "dispersion_scales": (0.4, 1.8),
    "hamiltonian": (0.75, math.pi / 2),
}


class Averages(NamedTuple):
    """Running means that forget the start of warm-up."""

    mean_signal: Panel
    """Less its `level_bias`."""
    dispersion: Approximation
    noise_curvature: NoiseScales
    mean_scales: Bulk
    dispersion_scales: Bulk


class Info(NamedTuple):
    """What a sweep reports."""

    acceptance: dict[str, Array]
    noise_curvature: NoiseScales
    """The squared gradient in the noise scales."""
    dispersion_slope: Panel
    """The gradient in the dispersion's signal."""


class Tuning(NamedTuple):
    steps: Steps
    averages: Averages

    @classmethod
    def first(cls, problem: Problem, state: State) -> "Tuning":
        (series, times), one = state.mean.signal.shape, jnp.ones((), problem.logits.dtype)
        bulks = [Bulk.typical(process.prior, one.dtype) for process in (problem.mean, problem.dispersion)]
        mean, dispersion = (jnp.ones_like(bulk.mean) for bulk in bulks)
        curvature = jnp.broadcast_to(times / problem.noise.typical(one.dtype)[1] ** 2, state.noise_scales.shape)
        steps = Steps(one, one, mean, jnp.full((2, series), one / 2), dispersion, one / 4)
        return cls(steps, Averages(*_signals(problem, state, jnp.zeros_like(state.mean.signal)), curvature, *bulks))

    def after(self, iteration: Int[Array, ""], problem: Problem, state: State, info: Info) -> "Tuning":
        """A Robbins-Monro step toward each move's acceptance rate, and one more term in each average."""
        count, old = iteration.astype(problem.logits.dtype), self.averages
        gain, memory = 2 * (count + 5) ** -0.6, 4 / (count + 8)
        steps = {
            move: jnp.minimum(getattr(self.steps, move) * jnp.exp(gain * (info.acceptance[move] - aim)), largest)
            for move, (aim, largest) in _AIMS.items()
            if move in info.acceptance
        }
        now = Averages(
            *_signals(problem, state, info.dispersion_slope),
            jnp.minimum(info.noise_curvature, 25 * old.noise_curvature),
            old.mean_scales.seen(problem.mean.prior, state.mean.scales),
            old.dispersion_scales.seen(problem.dispersion.prior, state.dispersion.scales),
        )
        return Tuning(self.steps._replace(**steps), jax.tree.map(lambda old, new: old + memory * (new - old), old, now))


def _signals(problem: Problem, state: State, dispersion_slope: Panel) -> tuple[Panel, Approximation]:
    rescaling = Rescaling(problem, Data.of(problem), state)
    dispersion = Approximation(
        state.dispersion.signal, dispersion_slope, rescaling.dispersion_weight(rescaling.scatter)
    )
    return state.mean.signal - model.level_bias(rescaling.data, state), dispersion
