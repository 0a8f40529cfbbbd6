"""Monitoring by Bayes factors, and adaptation, after West and Harrison (1997), chapter 11.

A standardised one-step error e is N(0, 1) under the model, and N(±h, 1) under two alternatives. Against each,
H = exp(h² / 2 ∓ h e) is the Bayes factor of one value, and L = H min(1, L₋) that of the least favourable recent run.
Arrays may have a last axis of lanes.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.discount.filter import Status, Step, observe
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Moments, Revision, Shock, State, System


class Kind(enum.IntEnum):
    """What the monitor made of one value."""

    NONE = 0
    OUTLIER = 1
    """The value alone speaks against the model, and the states do not learn from it."""
    BREAK = 2
    """A run of values does."""


class Watch(NamedTuple):
    """What the monitor carries. Its two sides look for a rise and for a fall. Counts are floats, for `lane_scan`."""

    log_factor: Float[Any, " side"]
    """log min(1, L)."""
    run_length: Float[Any, " side"]
    seen: Float[Any, ""]


class Signal(NamedTuple):
    """One time of a monitor. The factors and the run are those of the side that the error is on."""

    kind: Int[Any, "..."]
    error: Float[Any, "..."]
    log_factor: Float[Any, "..."]
    log_cumulative: Float[Any, "..."]
    run_length: Float[Any, "..."]
    gap: Float[Any, "..."]
    """The error on the link's scale."""
    evidence: Float[Any, "..."]
    """What stands for the log density when filters are weighed against each other; see `Monitor.observe`."""


def standardised(rule: Rule, value: Array, predictor: Moments, size: Array) -> tuple[Array, Array, Array]:
    """The error on the link's scale, that error in standard deviations, and the density at the predictors' means.

    The observation's variance is the one that gives a normal the same deviance. That is exact for the normal family,
    and keeps a skewed one, such as small counts, from signalling on its long side alone.
    """
    centre = predictor.mean[0]
    peak = rule.family.peak(value, rule.family_size(predictor.mean, size))
    both = jnp.stack([jnp.stack([peak, *predictor.mean[1:]]), predictor.mean])
    at_peak, at_centre = jax.vmap(rule.log_likelihood, (None, 0, None))(value, both, size)
    gap, deviance = peak - centre, jnp.maximum(2 * (at_peak - at_centre), 0)
    return gap, jnp.sign(gap) * jax.lax.rsqrt(predictor.covariance[0, 0] / gap**2 + 1 / deviance), at_centre


class Monitor(NamedTuple):
    """The thresholds, and what a signal does to the states' covariance C before the next step.

    That becomes C + E C E + gap² l l′, with E = diag(`growth`) and l = `level`.
    """

    shift: Float[Any, ""]
    """h."""
    threshold: Float[Any, ""]
    run_length: Float[Any, ""]
    """A run with L below 1 that is this long is a break too."""
    learning: Float[Any, ""]
    """The first observations, which pass unexamined."""
    growth: Float[Any, " state"]
    """√(1/δ − 1), for the exceptional discounts δ."""
    level: Float[Any, " state"]

    def start(self) -> Watch:
        """The watch before the data."""
        sides = np.zeros((2, *self.shift.shape), self.shift.dtype)
        return Watch(sides, sides, sides[0])

    def observe(
        self, rule: Rule, system: System, state: State, watch: Watch, loading: Array, value: Array, size: Array
    ) -> tuple[State, Watch, Step, Revision, Signal]:
        """As `filter.observe`, but an outlier is only scored. The state that comes back is yet to `adapt`.

        An outlier's evidence is the density at the threshold, falling on as 1 / |gap|. That does not depend on the
        precision, so a value that every likely filter ignores does not move the weights of a grid of them.
        """
        revised, step, revision = observe(rule, system, state, loading, value, size)
        seen = step.status != Status.MISSING
        # A missing value is replaced by an easy problem, so that no NaN reaches a gradient.
        value, size, predictor = jax.tree.map(lambda x: jnp.where(seen, x, 1), (value, size, step.predictor))
        gap, error, plug_in = standardised(rule, value, predictor, size)
        watch, signal = self._examine(watch, jax.lax.stop_gradient(error), seen)

        outlier, jacobian = signal[0] == np.int8(Kind.OUTLIER), rule.family.log_jacobian(value)
        limit = self.shift / 2 - jnp.log(self.threshold) / self.shift
        tail = jnp.log(limit / jnp.abs(jnp.where(outlier, gap, 1))) - (limit**2 + math.log(2 * math.pi)) / 2
        evidence = jnp.where(outlier, tail + jacobian, step.log_density)
        state = select(outlier, state, revised)
        log_likelihood = jnp.where(outlier, plug_in + jacobian, step.log_likelihood)
        step = step._replace(posterior=state.moments, log_likelihood=log_likelihood)
        return state, watch, step, revision._replace(used=revision.used & ~outlier), Signal(*signal, gap, evidence)

    def _examine(
        self, watch: Watch, error: Array, seen: Array
    ) -> tuple[Watch, tuple[Array, Array, Array, Array, Array]]:
        """The next watch, and the first fields of a `Signal`. A signal starts both sides afresh."""
        single = self.shift * (self.shift / 2 - jnp.stack([error, -error]))
        cumulative, run = single + watch.log_factor, watch.run_length + 1
        active, limit = seen & (watch.seen >= self.learning), jnp.log(self.threshold)
        # Of the two sides, only the error's own can have got worse.
        factor, total, length = (jnp.where(error > 0, sides[0], sides[1]) for sides in (single, cumulative, run))
        broken = (total < limit) | ((total < 0) & (length >= self.run_length))
        none, outlier, a_break = map(np.int8, Kind)
        kind = jnp.where(active, jnp.where(factor < limit, outlier, jnp.where(broken, a_break, none)), none)
        goes_on = (cumulative < 0) & (kind == none)
        cumulative = jnp.where(active, jnp.where(goes_on, cumulative, 0), watch.log_factor)
        run = jnp.where(active, jnp.where(goes_on, run, 0), watch.run_length)
        return Watch(cumulative, run, watch.seen + seen), (kind, error, factor, total, length)

    def adapt(self, state: State, signal: Signal) -> State:
        """The state with the uncertainty that a signal adds."""
        mean, covariance = state.moments
        jump = self.level * signal.gap
        added = self.growth[:, None] * self.growth * covariance + jump[:, None] * jump
        return state._replace(
            moments=Moments(mean, covariance + jnp.where(signal.kind == np.int8(Kind.NONE), 0, added))
        )


Carry = tuple[State, Watch | None]


def advance(
    rule: Rule,
    system: System,
    monitor: Monitor | None,
    carry: Carry,
    loading: Array,
    value: Array,
    size: Array,
    shock: Shock | None,
) -> tuple[Carry, Step, Revision, Signal | None]:
    """One whole step of a filter. With no monitor and no shock it is the plain one."""
    state, watch = system.evolve(carry[0], shock), carry[1]
    if monitor is None or watch is None:
        state, step, revision = observe(rule, system, state, loading, value, size)
        return (state, None), step, revision, None
    state, watch, step, revision, signal = monitor.observe(rule, system, state, watch, loading, value, size)
    return (monitor.adapt(state, signal), watch), step, revision, signal
