"""Batches in the last axis.

`jax.vmap` puts the batch first, which leaves a small matrix's rows as the innermost loop. With the batch last, as
*lanes*, every operation of the filter is one long vector operation.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def count(tree: PyTree) -> int:
    """The lanes of a tree in which an array that all lanes share has one."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def in_one_lane(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of arrays with lanes, as one of arrays without."""

    def call(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[..., 0], function(*jax.tree.map(lambda x: x[..., None], arguments)))

    return call


def vmapped_as_lanes(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `in_one_lane`, but every `jax.vmap` around the result adds lanes. Derivatives are batched as usual."""
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(size: int, mapped: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        lanes = count(arguments)

        def merge(x: Array, is_mapped: bool) -> Array:
            if not is_mapped and x.shape[-1] == 1:
                return x
            shape = x.shape[is_mapped:-1]
            return jnp.moveaxis(jnp.broadcast_to(x, (size, *shape, lanes)), 0, -2).reshape(*shape, size * lanes)

        results = batched(*jax.tree.map(merge, list(arguments), list(mapped)))
        results = jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    # A custom batching rule cannot be transposed, so derivatives go round it.
    differentiable = eqx.filter_custom_jvp(batched)

    @differentiable.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        # Under vmap JAX takes it that these results have their batch where `batched` puts it: first, as a reshape does.
        return jax.tree.map(lambda x: x.ravel().reshape(x.shape), eqx.filter_jvp(function, primals, tangents))

    return in_one_lane(differentiable)
