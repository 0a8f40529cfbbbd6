"""The forward and backward passes over one tile of lanes, in blocks of time of a fixed length."""

import dataclasses
import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta import devices
from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.discount import State, System
from jaxbeta_kernels.discount.adjoint import Adjoint, Report, report, smooth_reports
from jaxbeta_kernels.discount.filter import Step, replay
from jaxbeta_kernels.discount.lanes import scan
from jaxbeta_kernels.discount.monitor import Carry, Monitor, Signal, advance
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.smoother import Hindsight, smooth_back
from jaxbeta_kernels.discount.system import Moments, Revision, Shock
from jaxbeta_kernels.loops import compiler_options
from jaxbeta_kernels.statespace import Sparse
from jaxbeta_kernels.statespace.transition import Pattern

BLOCK = 32
_MOST_COMPILED = 28  # The states of a step that `lane_scan` can still break down.
_SHARED = 4  # The first fields of `Lanes` hold at all times.
_on_device = jax.jit(lambda tree: tree)  # For many small arrays, several times as quick as `device_put`.


def _compiled(function: Callable[..., Any], older_generator: bool) -> Callable[..., Any]:
    """`jax.jit` with the samplers' options for a CPU, which halve the time of a pass.

    XLA's older code generator is the quicker for the backward pass, and the slower for the forward one.
    """

    @functools.cache
    def program(backend: str) -> Callable[..., Any]:
        options = compiler_options(backend).items()
        return jax.jit(function, compiler_options={k: v for k, v in options if older_generator or "emitters" not in k})

    return functools.wraps(function)(lambda *arguments: program(devices.platform())(*arguments))


class Lanes(NamedTuple):
    """Filters of one structure. Every array has a leading lane axis, which on the device comes last."""

    rule: Rule
    system: System
    outputs: Float[Any, "lane output state"]
    monitor: Monitor | None
    loading: Float[Any, "lane time predictor state"]
    values: Float[Any, "lane time"]
    size: Float[Any, "lane time"]
    shocks: Shock | None


class Outcome(NamedTuple):
    """What the lanes found. `filtered` and `smoothed` are the means and variances of the predictors and outputs."""

    state: State
    steps: Step
    """Without the moments of the states."""
    signals: Signal | None
    filtered: Float[np.ndarray, "lane time 2 quantity"] | None
    smoothed: Float[np.ndarray, "lane time 2 quantity"] | None


class _Structure(eqx.Module):
    """What the lanes of a tile share, and the compiler may take as constant."""

    pattern: Pattern = eqx.field(static=True)
    blocks: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_small(self) -> bool:
        return len(self.blocks) <= _MOST_COMPILED

    def transition(self, system: System) -> Sparse:
        return Sparse(system.matrix, pattern=self.pattern)

    def of(self, system: System) -> System:
        return dataclasses.replace(system, transition=self.transition(system), blocks=np.array(self.blocks))


class _Block(NamedTuple):
    """What the backward pass needs of the forward one."""

    lanes: Lanes
    start: State
    revisions: Revision
    signals: Signal | None
    filtered: Report


@functools.partial(_compiled, older_generator=False)
def _forward(lanes: Lanes, structure: _Structure, carry: Carry, length: Array) -> tuple[Carry, tuple[Any, ...]]:
    """One block: the state after its first `length` times; and its steps, revisions, signals and reports."""

    def step(fixed: tuple[Any, ...], carry: Carry, given: tuple[Any, ...]) -> tuple[Carry, tuple[Any, ...]]:
        (rule, system, outputs, monitor), (within, loading, *rest) = fixed, given
        new, found, revision, signal = advance(rule, structure.of(system), monitor, carry, loading, *rest)
        filtered = report(found.posterior, jnp.concatenate([loading, outputs]), system.loaded)
        new = select(within, new, carry)
        return new, (found._replace(prior=None, posterior=None), revision, signal, filtered)  # type: ignore[arg-type]

    within = jnp.broadcast_to(jnp.arange(BLOCK)[:, None] < length, lanes.values.shape)
    compiled = structure.is_small and lanes.rule.closed_form
    return scan(step, lanes[:_SHARED], carry, (within, *lanes[_SHARED:]), compiled=compiled)


@functools.partial(_compiled, older_generator=True)
def _backward(block: _Block, structure: _Structure, later: tuple[Adjoint, Hindsight], stable: Array) -> tuple[Any, ...]:
    """One block by the quick smoother or the `stable` one. They are one program, so no prior compiles anew."""
    lanes, (adjoint, hindsight) = block.lanes, later

    def by_adjoint() -> tuple[Any, ...]:
        timed = lanes.loading, block.revisions, block.filtered
        earlier, *found = smooth_reports(structure.transition(lanes.system), *timed, adjoint, structure.is_small)
        return (earlier, hindsight), *found

    def by_gains() -> tuple[Any, ...]:
        system = structure.of(lanes.system)
        moments = replay(
            system, block.start, lanes.loading, block.revisions, lanes.shocks, lanes.monitor, block.signals
        )
        back = jax.vmap(lambda own, *rest: smooth_back(structure.of(own), *rest), -1, -1)
        earlier, smoothed = back(lanes.system, *moments, hindsight)
        reports = jax.vmap(lambda moments, now: report(moments, jnp.concatenate([now, lanes.outputs])))
        return (adjoint, earlier), reports(smoothed, lanes.loading).moments, jnp.ones_like(lanes.size[0], bool)

    return jax.lax.cond(stable, by_gains, by_adjoint)


def _padded(array: np.ndarray, value: float = 0.0) -> np.ndarray:
    padded = np.empty((len(array) + -len(array) % BLOCK, *array.shape[1:]), array.dtype)
    padded[: len(array)], padded[len(array) :] = array, value
    return padded


def _joined(blocks: list[Any], length: int) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *blocks)


def _smoothed(blocks: list[_Block], structure: _Structure, zeros: Moments, length: int) -> np.ndarray:
    """Each lane's moments by the quick smoother if that is accurate for it, whatever other lanes need."""

    def sweep(stable: bool) -> tuple[np.ndarray, np.ndarray]:
        later, found = (Adjoint(*zeros, zeros.mean), Hindsight(zeros, zeros.covariance)), []
        for block in reversed(blocks):
            later, *results = _backward(block, structure, later, np.bool_(stable))
            found.append(results)
        moments, accurate = zip(*found[::-1], strict=True)
        return _joined(list(moments), length), np.all(accurate, axis=0)

    moments, accurate = sweep(False)
    return moments if accurate.all() else np.where(accurate, moments, sweep(True)[0])


def run_tile(lanes: Lanes, smooth: bool) -> Outcome:
    """The outcome of lanes that share a transition. It has moments only if it is to `smooth`."""
    structure = _Structure(Sparse(lanes.system.matrix[0]).pattern, tuple(lanes.system.blocks[0].tolist()))
    lanes = jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), lanes)
    system, length = lanes.system, len(lanes.values)
    timed = [_padded(x, np.nan) for x in (lanes.loading, lanes.values, lanes.size)]
    timed.append(jax.tree.map(_padded, lanes.shocks))
    zeros = Moments(np.zeros_like(system.initial_mean), np.zeros_like(system.noise))
    start = Moments(system.initial_mean, system.initial_covariance)
    state = State(start, zeros.covariance, np.ones_like(zeros.mean, bool))
    carry = state, lanes.monitor and lanes.monitor.start()
    carry, shared, zeros = _on_device((carry, lanes[:_SHARED], zeros))
    blocks, steps = [], []
    for first in range(0, length, BLOCK):
        given, before = Lanes(*shared, *jax.tree.map(itemgetter(slice(first, first + BLOCK)), timed)), carry[0]
        carry, (found, revisions, signals, filtered) = _forward(given, structure, carry, np.int32(length - first))
        blocks += [_Block(given, before, revisions, signals, filtered)] * smooth
        steps.append((found, signals))
    found, signals = _joined(steps, length)
    outcome = Outcome(carry[0], found, signals, None, None)
    if smooth:
        filtered = _joined([block.filtered.moments for block in blocks], length)
        outcome = outcome._replace(filtered=filtered, smoothed=_smoothed(blocks, structure, zeros, length))
    return jax.tree.map(lambda x: np.asarray(x).transpose(-1, *range(x.ndim - 1)), outcome)
