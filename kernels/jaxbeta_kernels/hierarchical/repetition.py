"""A move as a loop of its own, which is the unit that XLA compiles into one function on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Key, PyTree

Keys = Key[Array, " key"]


def repeat(
    move: Callable[..., tuple[PyTree, PyTree]], keys: Key[Array, "turn key"], state: PyTree, *given: PyTree
) -> tuple[PyTree, PyTree]:
    """The state after `move(keys, state, *given)` for each row of keys, and the mean of its statistics.

    As one function, a move's hundreds of small steps need no scheduling, which halves their time. The count is hidden
    from XLA, which would otherwise dissolve a loop of one turn.
    """
    keys, turns = _fenced(keys), len(keys)
    traced = jax.jit(lambda keys, state: move(keys, state, *given))  # For its shapes and for the loop, in one trace.

    def again(turn: Int[Array, ""], carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, statistics = traced(keys[turn], carry[0])
        return state, jax.tree.map(lambda mean, x: mean + x / turns, carry[1], statistics)

    zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(keys[0], state)[1])
    return jax.lax.fori_loop(jnp.int32(0), jax.lax.optimization_barrier(jnp.int32(turns)), again, (state, zeros))


def _fenced(keys: Key[Array, "turn key"]) -> Key[Array, "turn key"]:
    """The same keys, by way of a sort, since XLA does not make one function of a loop that sorts.

    That keeps the moves of a sweep apart. A function compiles on one thread, in a time that grows faster than its size.
    """
    words = jax.random.key_data(keys)
    return jax.random.wrap_key_data(jnp.sort(jnp.stack([words, words]), axis=0)[0], impl=jax.random.key_impl(keys))
