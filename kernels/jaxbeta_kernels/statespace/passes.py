"""The passes over the data that are linear once the gains are known."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import at, matmul
from jaxbeta_kernels.statespace.gains import Gains, sequential_filter
from jaxbeta_kernels.statespace.parallel import parallel_gains
from jaxbeta_kernels.statespace.recursion import over_series, over_time
from jaxbeta_kernels.statespace.system import Steps

Vector = Float[Array, " state"]
Path = Float[Array, "time state"]
Panel = Float[Array, "time series"]


class Passes(NamedTuple):
    """A system with its gains. `pushes`, where a pass takes them, are known terms added to each transition."""

    steps: Steps
    gains: Gains
    parallel: bool

    @classmethod
    def of(cls, steps: Steps, *, known_start: bool, parallel: bool) -> Self:
        """The passes of the system, or with `known_start` those given θ₀."""
        if parallel:
            return cls(steps, parallel_gains(steps, known_start=known_start), True)
        return cls(steps, sequential_filter(steps, known_start=known_start)[0], False)

    def forward(self, start: Vector, values: Panel, pushes: Path | None = None) -> tuple[Path, Panel]:
        """The filtered means, and each observation's error of prediction in units of its standard deviation."""

        def observe(mean: Vector, observation: tuple[Array, ...]) -> tuple[Vector, Array]:
            loading, gain, value = observation
            error = value - (loading * mean).sum()
            return mean + gain * error, error

        def step(mean: Vector, now: tuple) -> tuple[Vector, tuple[Vector, Array]]:
            time, push, gain, value = now
            observations = at(self.steps.loading, time), gain, value
            mean = matmul(at(self.steps.transition, time), mean)
            mean, errors = over_series(observe, mean if push is None else mean + push, observations)
            return mean, (mean, errors)

        inputs = self.steps.times, pushes, self.gains.gain, values
        means, errors = over_time(step, start, inputs, parallel=self.parallel)
        return means, errors * self.gains.scale

    def backward(self, errors: Panel) -> tuple[Path, Panel]:
        """Durbin and Koopman's r and u: the log-likelihood's gradients in each push and each observation's mean."""

        def observe(score: Vector, observation: tuple[Array, ...]) -> tuple[Vector, Array]:
            loading, gain, weighted = observation
            surprise = weighted - (gain * score).sum()
            return score + loading * surprise, surprise

        def step(score: Vector, now: tuple) -> tuple[Vector, tuple[Vector, Array]]:
            time, gain, weighted = now
            score, surprises = over_series(observe, score, (at(self.steps.loading, time), gain, weighted), reverse=True)
            return matmul(score, at(self.steps.transition, time)), (score, surprises)

        inputs = self.steps.times, self.gains.gain, errors * self.gains.scale
        return over_time(step, jnp.zeros_like(self.steps.initial_mean), inputs, parallel=self.parallel, reverse=True)

    def forward_by_start(
        self, values: Panel, pushes: Path | None = None
    ) -> tuple[Float[Array, "time state initial+1"], Float[Array, "time series initial+1"]]:
        """`forward` from θ₀ as an affine function of ε: the last axis holds the coefficients, then the constant.

        With the gains given θ₀, this is de Jong's augmented filter, and ε is the coefficient of a regression.
        """
        starts = jnp.column_stack([self.steps.initial_factor, self.steps.initial_mean])
        weights = jnp.zeros_like(starts[0]).at[-1].set(1)

        def column(start: Vector, weight: Array) -> tuple[Path, Panel]:
            return self.forward(start, weight * values, None if pushes is None else weight * pushes)

        return jax.vmap(column, -1, -1)(starts, weights)
