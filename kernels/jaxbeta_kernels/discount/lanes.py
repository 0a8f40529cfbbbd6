"""A filter's step over many lanes, as one compiled loop over time where it can be."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace.kalman import packed, unpacked

Step = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]


def _as_numbers(tree: PyTree, dtype: Any) -> PyTree:
    """Truths and counts as floats, since a compiled loop has one dtype."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(dtype), tree)


def _restored(numbers: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, old: x > 0 if old.dtype == bool else x.astype(old.dtype), numbers, like)


def _packed(carry: PyTree) -> PyTree:
    return jax.tree.map(lambda x: packed(x) if x.ndim == 2 else x, carry)


def _unpacked(carry: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, old: unpacked(x) if old.ndim == 2 else x, carry, like)


def scan(step: Step, fixed: PyTree, carry: PyTree, xs: PyTree, *, compiled: bool, reverse: bool = False) -> Any:
    """`lax.scan` of `step(fixed, carry, x)`, where every array has the lanes as its last axis.

    Args:
        step: It must take arrays with that axis and without it. Any matrix that it carries must be symmetric.
        fixed: What is the same at all times.
        carry: The first carry.
        xs: Arrays whose first axis is time.
        compiled: Whether the step is plain arithmetic on few enough numbers for `lane_scan`. One that is not runs on
            all the lanes at once, which on a CPU is quicker than `vmap`.
        reverse: Whether to run from the last time to the first.
    """
    if not compiled:
        return jax.lax.scan(lambda carry, x: step(fixed, carry, x), carry, xs, reverse=reverse)
    dtype = jnp.result_type(*jax.tree.leaves(carry))

    def lane(fixed: PyTree, first: PyTree, xs: PyTree) -> tuple[PyTree, PyTree]:
        numbers, types = _as_numbers(fixed, dtype), []

        def on_numbers(carry: PyTree, x: PyTree) -> tuple[PyTree, PyTree]:
            carry = _unpacked(_restored(carry, first), first)
            carry, y = step(_restored(numbers, fixed), carry, _restored(x, xs))
            types.append(jax.tree.map(jax.typeof, y))
            return _as_numbers((_packed(carry), y), dtype)

        start, rows = _as_numbers((_packed(first), xs), dtype)
        last, ys = lane_scan(on_numbers, start, rows, reverse)
        return _unpacked(_restored(last, first), first), _restored(ys, types[0])

    return jax.vmap(lane, -1, -1)(fixed, carry, xs)
