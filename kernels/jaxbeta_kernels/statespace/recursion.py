"""Loops over time and over series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxbeta_kernels.arrays import matmul

Step = Callable[[Array, Any], tuple[Array, Any]]

MOST_UNROLLED = 4


def over_series(step: Step, start: Array, inputs: tuple[Array, ...], *, reverse: bool = False) -> tuple[Array, Any]:
    """A scan over one time's observations, unrolled if they are few."""
    return jax.lax.scan(step, start, inputs, reverse=reverse, unroll=len(inputs[0]) <= MOST_UNROLLED)


def over_time(
    step: Step, start: Float[Array, " state"], inputs: PyTree, *, parallel: bool, reverse: bool = False
) -> Any:
    """The outputs of a scan whose `step` is affine in its carry, so that it can also run as an associative scan."""
    if not parallel:
        return jax.lax.scan(step, start, inputs, reverse=reverse)[1]
    if reverse:
        flipped = over_time(step, start, jax.tree.map(lambda x: x[::-1], inputs), parallel=True)
        return jax.tree.map(lambda x: x[::-1], flipped)

    def affine(now: PyTree) -> tuple[Array, Array]:
        return jax.jacfwd(lambda carry: (step(carry, now)[0],) * 2, has_aux=True)(jnp.zeros_like(start))

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(second[0], first[0]), matmul(second[0], first[1]) + second[1]

    matrices, constants = jax.lax.associative_scan(jax.vmap(compose), jax.vmap(affine)(inputs))
    carries = jnp.concatenate([start[None], matmul(matrices[:-1], start) + constants[:-1]])
    return jax.vmap(step)(carries, inputs)[1]
