"""The sampler: one trajectory a sweep."""

import abc
import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.hamiltonian import metric, warmup
from jaxbeta_kernels.hamiltonian.position import Position, normal_like, squares
from jaxbeta_kernels.hamiltonian.trajectory import Evaluation, Momentum, trajectory
from jaxbeta_kernels.hamiltonian.warmup import Pool, Tuning
from jaxbeta_kernels.metropolis import acceptance, log_uniform
from jaxbeta_kernels.sampler import Sampler

Scalar = Float[Array, ""]
Named = dict[str, Array]

_GOLDEN = (math.sqrt(5) - 1) / 2
_START_SD = 0.3  # Of the parameters about their typical values.


class State(NamedTuple):
    """A position, the approximation that gives it its meaning, and what warm-up reads of it.

    Attributes:
        phase: Runs evenly through the unit interval, and sets the length of a trajectory. Chains that share it never
            wait for each other.
    """

    position: Position
    approximation: PyTree
    evaluation: Evaluation
    phase: Scalar


class Info(NamedTuple):
    """The probability of accepting a trajectory, and its number of steps."""

    acceptance: Scalar
    steps: Int[Array, ""]


class Density(NamedTuple):
    """A whitened posterior as a function of one vector, whose elements are unbounded and of about unit size.

    Attributes:
        start: A vector from which to start.
        log_density: The exact log posterior density of a vector, up to a constant.
        draw: The named quantities that a vector stands for, as in a fit's posterior.
    """

    start: Float[Array, " size"]
    log_density: Callable[[Float[Array, " size"]], Scalar]
    draw: Callable[[Float[Array, " size"]], Named]


class Hamiltonian(Sampler):
    """Hamiltonian Monte Carlo on a model in whitened coordinates, which a subclass gives by four methods.

    The coordinates depend on an *approximation*: any pytree of arrays that warm-up averages. The density must be exact
    whatever that is, so a poor one costs only speed.
    """

    axis: str | None = eqx.field(default=None, static=True)

    @abc.abstractmethod
    def start(self, problem: Any) -> tuple[Position, PyTree]:
        """A typical position, with its white variables at zero, and a first approximation."""

    @abc.abstractmethod
    def log_weight(self, position: Position, problem: Any, approximation: Any) -> tuple[Scalar, PyTree]:
        """The log density less −½ Σ white², and what `approximation` needs to know of this position."""

    @abc.abstractmethod
    def approximation(self, found: Any, problem: Any, so_far: Any) -> PyTree:
        """One position's term in the average, from what `log_weight` found there."""

    @abc.abstractmethod
    def named(self, position: Position, problem: Any, approximation: Any) -> tuple[Named, Named]:
        """What a position stands for: its record, and what only forecasts need."""

    def pooled(self, axis: str) -> Self:
        return dataclasses.replace(self, axis=axis)

    def init(self, key: PRNGKeyArray, problem: Any) -> tuple[State, Tuning]:
        centre, approximation = self.start(problem)
        normals = normal_like(key, centre)
        shared, series = (x + _START_SD * normal for x, normal in zip(centre[:2], normals[:2], strict=True))
        position = Position(shared, series, normals.white)
        shapes = _log_weight.eval_shape(self, position, (problem, approximation))
        value, found = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        gradient = jax.tree.map(jnp.zeros_like, metric.gathered(shared, series))
        state = State(position, approximation, Evaluation(value, gradient, found), jnp.zeros_like(value))
        return state, Tuning.first(position, approximation)

    def step(self, key: PRNGKeyArray, state: State, problem: Any, tuning: Tuning) -> tuple[State, Info]:
        template = Momentum(state.evaluation.gradient, state.position.white), jnp.zeros(3, tuning.step.dtype)
        momentum, normals = normal_like(key, template)
        phase = (state.phase + _GOLDEN) % 1
        count = jnp.ceil(tuning.steps * (0.5 + phase)).astype(jnp.int32)
        # Now and then the step is small, which lets a chain out of a place where the curvature is high.
        step = tuning.step * 1.25 * jax.nn.sigmoid(1.7 + normals[2])
        position, evaluation, log_ratio = trajectory(
            functools.partial(_log_weight, self),
            (problem, tuning.approximation),
            tuning.factors,
            (state.position, momentum, state.evaluation),
            step,
            count,
        )
        is_accepted = log_uniform(normals) < log_ratio
        position, evaluation = select(is_accepted, (position, evaluation), (state.position, state.evaluation))
        return State(position, tuning.approximation, evaluation, phase), Info(acceptance(log_ratio), count)

    def adapt(
        self,
        tuning: Tuning,
        state: State,
        info: Info,
        problem: Any,
        iteration: Int[Array, ""],
        warmup_sweeps: Int[Array, ""],
    ) -> Tuning:
        term = self.approximation(state.evaluation.found, problem, tuning.approximation)
        # Until a chain first moves its evaluation is all zeros, and one term that is not finite would last for good.
        is_usable = (state.evaluation.log_weight != 0) & jnp.isfinite(squares(term))
        term = select(is_usable, term, tuning.approximation)
        return warmup.adapted(
            tuning, state.position, state.evaluation, info.acceptance, term, iteration, Pool(self.axis)
        )

    def carry_over(self, state: State, fresh: State, problem: Any) -> State:
        """White variables suit any data, so a chain goes on from where it is."""
        return state

    def record(self, state: State, problem: Any) -> Named:
        return dict(_named(self, state.position, problem, state.approximation)[0])

    def carried(self, state: State, problem: Any) -> Named:
        return dict(_named(self, state.position, problem, state.approximation)[1])

    def density(self, problem: Any) -> Density:
        """The posterior of a problem, under the first approximation."""
        problem = jax.tree.map(jnp.asarray, problem)
        centre, approximation = jax.jit(self.start)(problem)
        start, unravel = ravel_pytree(centre)

        def log_density(vector: Array) -> Scalar:
            position = unravel(vector)
            return _log_weight(self, position, (problem, approximation))[0] - squares(position.white) / 2

        return Density(
            start, log_density, lambda vector: dict(_named(self, unravel(vector), problem, approximation)[0])
        )


@functools.partial(jax.jit, static_argnums=0)
def _log_weight(sampler: Hamiltonian, position: Position, given: tuple[Any, PyTree]) -> tuple[Scalar, PyTree]:
    return sampler.log_weight(position, *given)


@functools.partial(jax.jit, static_argnums=0)
def _named(sampler: Hamiltonian, position: Position, problem: Any, approximation: PyTree) -> list[Named]:
    """In ordered dictionaries, since `jit` would sort plain ones."""
    return [collections.OrderedDict(found) for found in sampler.named(position, problem, approximation)]
