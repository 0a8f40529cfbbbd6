"""What the default sampler learns in warm-up: step sizes, and the averages about which it builds its proposals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxbeta_kernels.latent.bulk import Bulk
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.metric import Free, Metric
from jaxbeta_kernels.latent.moves import own_scales
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.own_scales import OwnScales, own_prior
from jaxbeta_kernels.latent.problem import NoiseScales, Problem, State
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.latent.usual import Usual
from jaxbeta_kernels.latent.whitening import Approximation
from jaxbeta_kernels.metropolis import tuned

# The acceptance rate that each move's step size aims at, and the largest that it may be. Those with a limit are angles.
_AIMS = {
    "states": (0.5, math.pi / 2),
    "trajectory": (0.8, math.pi / 2),
    "pairs": (0.5, math.pi / 2),
    "mean_scales": (0.4, 2.4),
    "own_states": (0.8, math.pi / 2),
    "own_scales": (0.45, 3.0),
    "series": (0.35, math.inf),
    "dispersion_scales": (0.4, 1.8),
    "hamiltonian": (0.75, math.pi / 2),
    "parameters": (0.35, math.inf),
}


class Averages(NamedTuple):
    """Running means that forget the start of warm-up."""

    usual: Usual
    dispersion: Approximation
    noise_curvature: NoiseScales


class Info(NamedTuple):
    """What a sweep reports."""

    acceptance: dict[str, Array]
    noise_curvature: NoiseScales
    """The squared gradient in the noise scales."""
    dispersion_slope: Panel
    """The gradient in the dispersion's signal."""
    own_slope: Free | None = None
    """That in the series' own scales."""


class Tuning(NamedTuple):
    """The step sizes and the bulks are by the name of their move."""

    steps: dict[str, Array]
    bulks: dict[str, Bulk]
    averages: Averages
    metric: Metric | None = None

    @classmethod
    def first(cls, problem: Problem, state: State) -> "Tuning":
        (series, times), one = state.mean.signal.shape, jnp.ones((), problem.values.dtype)
        bulks = {
            f"{name}_scales": Bulk.typical(process.prior, one.dtype).about_dampings(
                process.prior, getattr(state, name).scales
            )
            for name, process in problem.processes.items()
        }
        steps = {"states": one, "pairs": one, "series": jnp.full((2, series), one / 2), "hamiltonian": one / 4}
        steps |= {"trajectory": one / 2, "parameters": jnp.full_like(state.parameters, 0.3)}
        steps |= {name: jnp.ones_like(bulk.mean) for name, bulk in bulks.items()}
        metric = None
        if problem.each:
            metric = Metric.first(problem, OwnScales.of(problem, state)) if own_prior(problem).count else None
            steps |= {
                "own_scales": jnp.full((len(own_scales.turns(problem).count), series), one / 2),
                "own_states": jnp.full((series, 1), one / 2),
            }
        curvature = jnp.broadcast_to(times / problem.noise.typical(one.dtype)[1] ** 2, state.noise_scales.shape)
        return cls(
            steps, bulks, Averages(*_signals(problem, state, jnp.zeros_like(state.mean.signal)), curvature), metric
        )

    def after(self, iteration: Int[Array, ""], problem: Problem, state: State, info: Info) -> "Tuning":
        """A Robbins-Monro step toward each move's acceptance rate, and one more term in each average."""
        count, old = iteration.astype(problem.values.dtype), self.averages
        memory = 4 / (count + 8)
        steps = {
            move: jnp.minimum(tuned(self.steps[move], info.acceptance[move] - aim, count), largest)
            for move, (aim, largest) in _AIMS.items()
            if move in info.acceptance
        }
        longer = 2.5 / (count + 5)  # A covariance needs more draws than a mean.
        bulks = {
            f"{name}_scales": self.bulks[f"{name}_scales"].after(process.prior, getattr(state, name).scales, longer)
            for name, process in problem.processes.items()
        }
        metric = self.metric
        if metric and info.own_slope is not None:
            metric = metric.after(problem, OwnScales.of(problem, state), info.own_slope, longer)
        curvature = jnp.minimum(info.noise_curvature, 25 * old.noise_curvature)
        now = Averages(*_signals(problem, state, info.dispersion_slope, old.usual), curvature)
        averages = jax.tree.map(lambda old, new: old + memory * (new - old), old, now)
        return Tuning(self.steps | steps, bulks, averages, metric)


def _signals(
    problem: Problem, state: State, dispersion_slope: Panel, so_far: Usual | None = None
) -> tuple[Usual, Approximation]:
    rescaling = Rescaling(problem, Data(problem), state)
    usual = Usual.of(rescaling.scatter, state, so_far if problem.each else None)
    weight = rescaling.dispersion_weight(rescaling.scatter)
    return usual, Approximation(state.dispersion.signal, dispersion_slope, weight)
