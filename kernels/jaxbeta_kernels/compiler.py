"""What suits a program to its device: the form that is parallel in time, and every workaround for XLA on a CPU.

Each workaround is the plain operation when a program is lowered for another device.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int, Key, PyTree

from jaxbeta_kernels.arrays import horner, select

Keys = Key[Array, " key"]
Elementwise = Callable[[Array], Array]

_VECTOR = 4  # The doubles in a vector of AVX2.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_PARALLEL = jax.make_user_context(False)  # Unlike a global, it is part of the key of JAX's caches of traces.


def in_parallel() -> contextlib.AbstractContextManager[None]:
    """What is traced in this block takes an accelerator's form: scans parallel in time, and loops of fixed length."""
    return _PARALLEL(True)


def is_parallel() -> bool:
    """Whether this is traced `in_parallel`."""
    return _PARALLEL.value


def bounded_loop(count: Int[Array, ""], most: int, body: Callable[[Array, PyTree], PyTree], start: PyTree) -> PyTree:
    """`start` after `body(turn, carry)` for each turn below `count`, which is at most `most`.

    An accelerator waits for its host at each turn of a loop of unknown length. So `in_parallel` all `most` turns are
    made, and the results of the spare ones are dropped.
    """
    if not is_parallel():
        return jax.lax.fori_loop(jnp.zeros_like(count), count, body, start)

    def masked(turn: Array, carry: PyTree) -> PyTree:
        turn = fence(turn)
        return select(turn < count, body(turn, carry), carry)

    return jax.lax.fori_loop(0, most, masked, start)


def _by_device(name: str, on_cpu: Elementwise, elsewhere: Elementwise = lambda x: x) -> Primitive:
    """An elementwise operation with two forms of one value. The choice waits until the device is known."""
    primitive = Primitive(name)
    primitive.def_impl(elsewhere)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return primitive


def _divided_by_one(x: Array) -> Array:
    return x / jax.lax.optimization_barrier(jnp.ones_like(x))


def _log_ratio(s: Array, largest: float) -> Array:
    """log((1 + s) / (1 − s)), to rounding error where |s| is at most `largest`."""
    terms = math.ceil(math.log(20 * jnp.finfo(s.dtype).eps) / (2 * math.log(largest)))
    return s * horner([2 / (2 * n + 1) for n in range(terms)], s * s)


def _log_by_series(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    result = whole + _log_ratio((mantissa - 1) / (mantissa + 1), 0.172)
    return _divided_by_one(jnp.where(x > 0, jnp.where(x < jnp.inf, result, x), jnp.where(x == 0, -jnp.inf, jnp.nan)))


_once = _by_device("once", _divided_by_one)
_log = _by_device("vector_log", _log_by_series, jnp.log)
_log1p = _by_device("vector_log1p", lambda x: _divided_by_one(_log_ratio(x / (2 + x), 1 / 3)), jnp.log1p)
_barrier = _by_device("barrier", jax.lax.optimization_barrier)
_fence = _by_device("fence", lambda words: jnp.sort(jnp.stack([words, words]), axis=0)[0])
for _linear in _once, _barrier:
    ad.deflinear2(_linear, lambda cotangent, _, linear=_linear: [linear.bind(cotangent)])
ad.defjvp(_log, lambda tangent, x: tangent / x)
ad.defjvp(_log1p, lambda tangent, x: tangent / (1 + x))


def once(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, computed once. XLA copies a polynomial into every loop that uses it, but it never copies a division."""
    return _once.bind(jnp.asarray(x))


def barrier(x: Array) -> Array:
    """`x`, with its value hidden from XLA's rewriting."""
    return _barrier.bind(x)


def fence(x: Array) -> Array:
    """`x`, through a sort. The loop around it is then not compiled as one function, but each loop inside it is."""
    return _fence.bind(x)


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x, for x that is not subnormal.

    In float64 XLA calls the C library one number at a time, which keeps the whole loop around it from being
    vectorised. A series is as accurate, and makes a beta density about three times as quick.
    """
    return _log.bind(jnp.asarray(x))


def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x), for x from 0 to 1; see `log`."""
    return _log1p.bind(jnp.asarray(x))


def added(terms: Iterable[Array]) -> Array:
    """The sum of some arrays, with no zero to start it."""
    return functools.reduce(jnp.add, terms)


def total(x: Array, axis: int) -> Array:
    """The sum over an axis. A short one is unrolled, which fuses with the work around it."""
    if not 0 < x.shape[axis] <= 8:
        return x.sum(axis)
    return added(jnp.unstack(x, axis=axis))


def spare(length: int) -> int:
    """What fills a short last axis to whole vectors. XLA's loop over any other length takes about twice as long."""
    return -length % _VECTOR if length > 1 and not is_parallel() else 0


def in_whole_vectors(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of arrays with lanes in their last axis, which it computes on `spare` copies of the last lane too."""

    def call(*arguments: PyTree) -> PyTree:
        lanes = max(x.shape[-1] for x in jax.tree.leaves(arguments))

        def widened(x: Array) -> Array:
            copies = jnp.broadcast_to(x[..., -1:], (*x.shape[:-1], spare(x.shape[-1])))
            return jnp.concatenate([x, copies], -1)

        return jax.tree.map(lambda x: x[..., :lanes], function(*jax.tree.map(widened, arguments)))

    return call


def repeat(
    move: Callable[..., tuple[PyTree, PyTree]], keys: Key[Array, "turn key"], state: PyTree, *given: PyTree
) -> tuple[PyTree, PyTree]:
    """The state after `move(keys, state, *given)` for each row of keys, and the mean of its statistics.

    A loop is the unit that XLA compiles into one function, whose hundreds of small steps then need no scheduling. So
    the count is hidden from XLA, which would dissolve a loop of one turn. The keys pass a `fence`, since
    compilation grows faster than a function's size.
    """
    turns, impl = len(keys), jax.random.key_impl(keys)
    keys = jax.random.wrap_key_data(fence(jax.random.key_data(keys)), impl=impl)
    traced = jax.jit(lambda keys, state: move(keys, state, *given))  # For its shapes and for the loop, in one trace.

    def again(turn: Int[Array, ""], carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, statistics = traced(keys[turn], carry[0])
        return state, jax.tree.map(lambda mean, x: mean + x / turns, carry[1], statistics)

    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(keys[0], state)[1])
    return jax.lax.fori_loop(jnp.int32(0), barrier(jnp.asarray(turns, jnp.int32)), again, (state, zeros))
