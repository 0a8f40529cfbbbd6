"""A loop around `lane_scan` that keeps the lanes where `lane_scan` wants them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Int, PyTree


def lane_loop(
    body: Callable[[Int[Array, ""], PyTree, PyTree], PyTree], count: Int[Array, ""], init: PyTree, given: PyTree
) -> PyTree:
    """`init` after `body(turn, carry, given)` for each turn below `count`.

    Under `vmap`, JAX's own loops carry the batch in the first axis, so every turn would transpose its arrays twice.
    This one carries it in the last. All lanes make as many turns as the largest count, so a body whose lanes may differ
    must leave the carry as it is in the spare ones. It has no derivative, and `body` may not close over traced arrays.
    """
    # JAX's caches of traces do not reach across a named axis of `vmap`, and the body is dear to trace.
    traced = jax.make_jaxpr(body)(jnp.zeros_like(count), init, given)

    def replayed(*arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(init), jaxpr_as_fun(traced)(*jax.tree.leaves(arguments)))

    return _loop(replayed, count, init, given)


def _loop(body: Callable[..., PyTree], count: Int[Array, ""], init: PyTree, given: PyTree) -> PyTree:
    @jax.custom_batching.custom_vmap
    def loop(count: Array, init: PyTree, given: PyTree) -> PyTree:
        return jax.lax.fori_loop(jnp.zeros_like(count), count, lambda turn, carry: body(turn, carry, given), init)

    @loop.def_vmap
    def batch(size: int, batched: Any, count: Array, init: PyTree, given: PyTree) -> tuple[PyTree, PyTree]:
        def with_lanes(x: Array, has_them: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if has_them else jnp.broadcast_to(x[..., None], (*x.shape, size))

        init = jax.tree.map(with_lanes, init, batched[1])
        given = jax.tree.map(lambda x, has_them: with_lanes(x, True) if has_them else x, given, batched[2])
        axes = jax.tree.map(lambda has_them: -1 if has_them else None, batched[2])
        last = _loop(jax.vmap(body, (None, -1, axes), -1), count.max(), init, given)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), last), jax.tree.map(lambda _: True, last)

    return loop(count, init, given)
