"""What warm-up learns, pooled over the chains that run together. It may stop, or go on, after any sweep."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxbeta_kernels.hamiltonian import metric
from jaxbeta_kernels.hamiltonian.metric import Blocks, Moments
from jaxbeta_kernels.hamiltonian.position import Position, squares
from jaxbeta_kernels.hamiltonian.trajectory import Evaluation

Scalar = Float[Array, ""]

_ACCEPTANCE = 0.8
_APPROACH = 30  # The sweeps in which each chain finds its way to the bulk, with a step size of its own.
_FORGETTING = 4  # Over the number of sweeps, the weight of a new draw in the approximation, and in the first window.
# The moments start anew after these sweeps, or the steep gradients on the way in would shrink the metric for long.
_WINDOWS = (0, 37, 75, 150, 300, 600)
_SHORTEST_WINDOW = 15  # Until a later window has so many sweeps, the metric stays as it is.
_STEP_GAIN = 6  # Over the sweeps of a window and a few more, that of the Robbins-Monro update of the log step size.
_METRIC_EVERY = 5
_FIRST_SD, _FIRST_STEP = 0.1, 0.1
_LENGTH = 2.0  # Of a trajectory, in deviations of the parameter that the metric serves worst.
_LONGEST = 6.0
_FIRST_STEPS, _MOST_STEPS = 6, 100  # Trajectories start short, since the first steps are small.

_SETTLED = 0.25  # The chains' means may vary so much, as a share of a parameter's variance within a chain.
_FEWEST_DRAWS = 400  # Of all chains together, for a metric to rest on.
_STANDARD_ERRORS = 4.0  # By which a chain's mean log density must fall short for it to be left behind.


class Tuning(NamedTuple):
    """A chain's tuning. The first five fields are the same in chains that are pooled.

    Attributes:
        steps: The mean number of steps in a trajectory.
        length: The time that they should add up to.
        factors: Those of the parameters' inverse mass.
        approximation: What the posterior is whitened by.
        draws, gradients, heights: The running moments of the parameters, of their gradient and of the log density.
        settled: Whether the chains agree well enough for warm-up to end.
        leader: Which of the pooled chains this one should go on from: itself, unless it has been left behind.
    """

    step: Scalar
    steps: Scalar
    length: Scalar
    factors: Blocks
    approximation: PyTree
    draws: Moments
    gradients: Moments
    heights: Moments
    settled: Bool[Array, ""]
    leader: Int[Array, ""]

    @classmethod
    def first(cls, position: Position, approximation: PyTree) -> Self:
        one = jnp.ones((), position.shared.dtype)
        origin = jax.tree.map(jnp.zeros_like, metric.gathered(position.shared, position.series))
        factors = Moments.about(origin, _FIRST_SD).covariance
        return cls(
            step=_FIRST_STEP * one,
            steps=_FIRST_STEPS * one,
            length=_LENGTH * one,
            factors=factors,
            approximation=approximation,
            draws=Moments.about(metric.located(factors, position.shared, position.series), _FIRST_SD**2),
            gradients=Moments.about(origin, _FIRST_SD**-2),
            heights=Moments.about(one[None], 1.0),
            settled=jnp.asarray(False),
            leader=jnp.int32(0),
        )


class Pool(NamedTuple):
    """The chains that adapt together: those along the axis of `vmap` that has this name, or with no name one chain."""

    axis: str | None

    @property
    def size(self) -> int:
        return 1 if self.axis is None else jax.lax.axis_size(self.axis)

    def mean(self, tree: PyTree) -> PyTree:
        return tree if self.axis is None else jax.lax.pmean(tree, self.axis)

    def covariances(self, moments: Moments) -> tuple[PyTree, PyTree]:
        """That within the chains, and that of their means."""
        apart = jax.tree.map(jnp.subtract, moments.mean, self.mean(moments.mean))
        return self.mean((moments.covariance, jax.tree.map(metric.outer, apart)))

    def leader(self, height: Scalar, margin: Scalar) -> Int[Array, ""]:
        """The highest chain if this one is over `margin` below it, and otherwise this one."""
        if self.axis is None:
            return jnp.int32(0)
        heights = jax.lax.all_gather(height, self.axis)
        return jnp.where(height < heights.max() - margin, heights.argmax(), jax.lax.axis_index(self.axis)).astype(
            "int32"
        )


def adapted(
    tuning: Tuning,
    position: Position,
    evaluation: Evaluation,
    acceptance: Scalar,
    approximation: PyTree,
    sweep: Int[Array, ""],
    pool: Pool,
) -> Tuning:
    """The tuning after one more sweep, which ended at `position` and gave this term of the `approximation`."""
    age = sweep.astype(acceptance.dtype) + 1
    forgetting = jnp.minimum(_FORGETTING / age, 1 / _FORGETTING)
    starts = jnp.asarray(_WINDOWS, age.dtype)
    window = age - jnp.where(starts < age, starts, 0).max()
    rate = jnp.where(window == age, forgetting, 1 / window)

    gain = jnp.where(age < _APPROACH, 2, _STEP_GAIN / (window + _STEP_GAIN))
    log_step = jnp.log(tuning.step) + gain * (acceptance - _ACCEPTANCE)
    log_step = jnp.minimum(log_step, 0)
    common_step = jnp.exp(pool.mean(log_step))
    height = evaluation.log_weight - squares(position.white) / 2
    tuning = tuning._replace(
        step=jnp.where(age < _APPROACH, jnp.exp(log_step), common_step),
        steps=jnp.minimum(tuning.length / common_step, jnp.minimum(_FIRST_STEPS + age / 3, _MOST_STEPS)),
        approximation=jax.tree.map(
            lambda x, new: x + forgetting * (new - x), tuning.approximation, pool.mean(approximation)
        ),
        draws=tuning.draws.after(metric.located(tuning.factors, position.shared, position.series), rate),
        gradients=tuning.gradients.after(evaluation.gradient, rate),
        heights=tuning.heights.after(height[None], rate),
    )

    is_due = ((sweep + 1) % _METRIC_EVERY == 0) & ((window == age) | (window >= _SHORTEST_WINDOW))
    return jax.lax.cond(is_due, lambda: _reviewed(tuning, age, rate, pool), lambda: tuning)


def _reviewed(tuning: Tuning, age: Scalar, rate: Scalar, pool: Pool) -> Tuning:
    """With a new metric and length, and a verdict on the chains."""
    within, between = pool.covariances(tuning.draws)
    of_draws = jax.tree.map(jnp.add, within, between)
    of_gradients = jax.tree.map(jnp.add, *pool.covariances(tuning.gradients))
    factors = jax.tree.map(lambda x, y: metric.factor(x, y, pool.size / rate), of_draws, of_gradients)
    factors = jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new).all(), new, old), factors, tuning.factors)
    widths = jax.tree.map(
        lambda x, factor: (metric.diagonal(x) / (factor**2).sum(-1)).max(initial=0), of_draws, factors
    )
    length = jnp.minimum(_LENGTH * jnp.sqrt(jnp.maximum(jnp.maximum(*widths), 1)), _LONGEST)

    ratios = jax.tree.map(lambda x, y: (metric.diagonal(x) / metric.diagonal(y)).max(initial=0), between, within)
    settled = (jnp.maximum(*ratios) < _SETTLED) & (age * pool.size >= _FEWEST_DRAWS)
    # A mean's variance is `rate` times a draw's. It is doubled for a difference, and again for the chains' memory.
    error = jnp.sqrt(4 * rate * pool.mean(tuning.heights.covariance[0, 0]))
    leader = pool.leader(tuning.heights.mean[0], _STANDARD_ERRORS * error)
    return tuning._replace(length=length, factors=factors, settled=settled, leader=leader)
