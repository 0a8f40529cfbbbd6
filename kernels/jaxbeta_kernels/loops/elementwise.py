"""A function of single numbers, applied to arrays as one loop whose lanes are their elements."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxbeta_kernels.loops.scan import lane_map


def elementwise(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, for a function that works element by element on arrays that broadcast together.

    XLA makes several loops of a long formula and computes their shared terms in each, and on a CPU it does not
    vectorise a float64 logarithm. This is for such formulas, as of a density and its derivatives.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    flat = [jnp.broadcast_to(leaf, shape).reshape(1, -1) for leaf in leaves]
    found = jax.vmap(lambda row: lane_map(lambda x: function(*jax.tree.unflatten(structure, x)), row), 1, 1)(flat)
    return jax.tree.map(lambda x: x.reshape(shape), found)
