"""The filter's one loop. Values are on the family's working scale (logits for the beta), and NaN means missing."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbeta_kernels.arrays import at, matmul, select
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Moments, Revision, Shock, State, System, any_of, diagonal, project
from jaxbeta_kernels.statespace.transition import apply

Loading = Float[Array, "#time predictor state"]
Series = Float[Array, " time"]


class Status(enum.IntEnum):
    """What became of one observation."""

    UPDATED = 0
    MISSING = 1
    """There was no value, or no regressor."""
    INACCURATE = 2
    """A solver did not converge. Its result, or the closed form, was used."""
    FAILED = 3
    """The update was not finite. The states treat the value as missing, and its log density is −∞."""


class Step(NamedTuple):
    """One time of a run. Densities are those of the observation, and 0 where it is missing."""

    prior: Moments
    posterior: Moments
    predictor: Moments
    """(f, Q), given the earlier values."""
    mean: Float[Any, "..."]
    """The expected observation, given the earlier values; NaN where it is missing."""
    log_density: Float[Any, "..."]
    log_likelihood: Float[Any, "..."]
    """The density at the filtered means of the predictors."""
    status: Int[Array, "..."]


class Scores(NamedTuple):
    """Sums over the values after the learning period. `flagged` counts inaccurate and failed steps at any time."""

    observations: Float[Array, ""]
    squared_error: Float[Array, ""]
    absolute_error: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    log_predictive_density: Float[Array, ""]
    flagged: Float[Array, ""]


def observe(
    rule: Rule, system: System, state: State, loading: Array, value: Array, size: Array
) -> tuple[State, Step, Revision]:
    """Match moments, update and apply linear Bayes to an evolved state. The arrays may have a last axis of lanes."""
    known = jnp.isfinite(loading.sum((0, 1)) + size)
    loading, size = jnp.where(known, loading, 0), jnp.where(known, size, 1)
    predictor, cross = project(state.moments, loading, system.loaded)
    assess = jax.vmap(_assess, -1, -1) if value.ndim else _assess
    change, results = assess(rule, predictor, jnp.where(known, value, jnp.nan), size)
    revision = Revision(cross, predictor.covariance, *change)
    revised = system.revise(state, loading, revision)
    predictor = jax.tree.map(lambda x: jnp.where(known, x, jnp.nan), predictor)
    return revised, Step(state.moments, revised.moments, predictor, *results), revision


def _assess(rule: Rule, predictor: Moments, value: Array, size: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The last fields of a `Revision` and of a `Step`: all that depends on the rule."""
    seen = ~jnp.isnan(value)
    # A missing value is replaced by an easy problem, so that no NaN reaches a gradient and no batch waits on it.
    easy = Moments(jnp.zeros_like(predictor.mean), jnp.eye(len(predictor.mean), dtype=predictor.mean.dtype) / 64)
    prior, matched = rule.match(select(seen, predictor, easy))
    value = jnp.where(seen, value, 0)
    update = rule.update(prior, value, size)

    finite = jnp.isfinite(update.shift.sum() + update.covariance.sum() + update.log_density)
    used = seen & finite & ~any_of(diagonal(update.covariance) <= 0)
    shift, after = jnp.where(used, update.shift, 0), jnp.where(used, update.covariance, predictor.covariance)

    plug_in = rule.log_likelihood(value, predictor.mean + shift, size)
    scale = rule.scale(predictor.mean + shift, size)
    jacobian, otherwise = rule.family.log_jacobian(value), jnp.where(seen, -jnp.inf, 0)
    densities = [jnp.where(used, density + jacobian, otherwise) for density in (update.log_density, plug_in)]
    updated, missing, inaccurate, failed = map(np.int8, Status)
    flag = jnp.where(matched & update.converged, updated, inaccurate)
    status = jnp.where(used, flag, jnp.where(seen, failed, missing))
    return (shift, after, used, scale), (jnp.where(seen, rule.mean(prior, size), jnp.nan), *densities, status)


def _stepper(
    rule: Rule, system: System, loading: Loading, values: Series, size: Array | float
) -> Callable[[State, Array], tuple[State, Step]]:
    sizes = jnp.atleast_1d(jnp.asarray(size, values.dtype))

    def step(state: State, time: Array) -> tuple[State, Step]:
        return observe(rule, system, system.evolve(state), at(loading, time), at(values, time), at(sizes, time))[:2]

    return step


def run(
    rule: Rule,
    system: System,
    loading: Loading,
    values: Series,
    size: Array | float = 0.0,
    *,
    state: State | None = None,
    length: Array | None = None,
) -> tuple[State, Step]:
    """The last state, from which a later run continues, and every step. `size` is one number or one for each time.

    If the values are padded with NaN after a traced `length`, the state returned is the one at that length.
    """
    advance = _stepper(rule, system, loading, values, size)

    def step(state: State, time: Array) -> tuple[State, Step]:
        new, record = advance(state, time)
        return new if length is None else select(time < length, new, state), record

    return jax.lax.scan(step, system.start() if state is None else state, jnp.arange(len(values)))


def scores(
    rule: Rule,
    system: System,
    loading: Loading,
    values: Series,
    size: Array | float = 0.0,
    *,
    learning: Array | int = 0,
) -> Scores:
    """The one-step scores after the first `learning` times, in memory that does not grow with the length."""
    advance, family = _stepper(rule, system, loading, values, size), rule.family

    def add(time: Array, carry: tuple[State, Scores]) -> tuple[State, Scores]:
        state, step = advance(carry[0], time)
        scored = (step.status != Status.MISSING) & (time >= learning)
        value = jnp.where(scored, at(values, time), 0)
        error = jnp.where(scored, (value if family.discrete else family.mean(value, value)) - step.mean, 0)
        terms = [jnp.where(scored, x, 0) for x in (1, error**2, abs(error), step.log_likelihood, step.log_density)]
        flagged = step.status >= Status.INACCURATE
        return state, Scores(*(total + term for total, term in zip(carry[1], [*terms, flagged], strict=True)))

    zeros = Scores(*[jnp.zeros((), values.dtype)] * len(Scores._fields))
    return jax.lax.fori_loop(0, len(values), add, (system.start(), zeros))[1]


def log_predictive_density(
    rule: Rule,
    system: System,
    loading: Loading,
    values: Series,
    size: Array | float = 0.0,
    *,
    learning: Array | int = 0,
) -> Float[Array, ""]:
    """Σ log p(yₜ | y₁ … yₜ₋₁) after the first `learning` times. It is differentiable in every number it is given."""
    return scores(rule, system, loading, values, size, learning=learning).log_predictive_density


def replay(
    system: System,
    state: State,
    loading: Loading,
    revisions: Revision,
    shocks: Shock | None = None,
    monitor: Any = None,
    signals: Any = None,
) -> tuple[Moments, Moments]:
    """The states' prior and posterior moments over a run from `state`, made again from its revisions and signals."""

    def step(state: State, given: tuple[Any, ...]) -> tuple[State, tuple[Moments, Moments]]:
        loading, revision, shock, signal = given
        prior = system.evolve(state, shock)
        state = system.revise(prior, loading, revision)
        return state if monitor is None else monitor.adapt(state, signal), (prior.moments, state.moments)

    return jax.lax.scan(step, state, (loading, revisions, shocks, signals))[1]


def ahead(
    system: System, state: State, loading: Float[Array, "time predictor state"], shocks: Shock | None = None
) -> Moments:
    """The predictors' moments over the times that follow `state`, with nothing more observed."""

    def step(state: State, given: tuple[Array, Shock | None]) -> tuple[State, Moments]:
        state = system.evolve(state, given[1])
        return state, project(state.moments, given[0])[0]

    return jax.lax.scan(step, state, (loading, shocks))[1]


def simulate(
    key: PRNGKeyArray,
    rule: Rule,
    system: System,
    loading: Loading,
    size: Series,
    given: Float[Array, "time predictor"],
    shocks: Shock | None = None,
) -> tuple[Series, Float[Array, "time predictor"], Float[Array, "time state"]]:
    """Values, predictors and states, with normal shocks. Predictors are `given` wherever that is not NaN.

    A discount's W depends on the data so far, so the filter runs beside the simulation to supply it.
    """

    def draw(key: PRNGKeyArray, covariance: Array) -> Array:
        variances, axes = jnp.linalg.eigh(covariance)
        return matmul(axes, jnp.sqrt(jnp.maximum(variances, 0)) * jax.random.normal(key, variances.shape, size.dtype))

    def step(carry: tuple[State, Array], time: Array) -> tuple[tuple[State, Array], tuple[Array, Array, Array]]:
        shock_key, value_key = jax.random.split(jax.random.fold_in(key, time))
        shock = jax.tree.map(lambda x: x[time], shocks)
        state, now = system.evolve(carry[0], shock), at(loading, time)
        shift, added = (0, 0) if shock is None else (shock.mean, jnp.diag(shock.variance))
        states = apply(system.transition, carry[1]) + shift + draw(shock_key, state.held + system.noise + added)
        predictor = jnp.where(jnp.isnan(given[time]), matmul(now, states), given[time])
        known = jnp.isfinite(predictor.sum() + size[time])
        value = rule.sample(value_key, jnp.where(known, predictor, 0), jnp.where(known, size[time], 1))
        value = jnp.where(known, value, jnp.nan)
        return (observe(rule, system, state, now, value, size[time])[0], states), (value, predictor, states)

    start_key, key = jax.random.split(key)
    start = system.initial_mean + draw(start_key, system.initial_covariance)
    return jax.lax.scan(step, (system.start(), start), jnp.arange(len(size)))[1]
