"""The unknowns of a whitened posterior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree


class Position(NamedTuple):
    """The *parameters*, whose metric warm-up learns, and the *white* variables, which need none.

    Attributes:
        shared: The parameters of the whole panel.
        series: Those that each series has of its own. There may be none.
        white: Arrays whose posterior is close to a standard normal.
    """

    shared: Float[Array, " shared"]
    series: Float[Array, "series own"]
    white: PyTree[Float[Array, "..."]]


def normal_like(key: PRNGKeyArray, template: PyTree) -> PyTree:
    """Standard normal arrays like those in `template`, from one call of the generator, which is slow to compile."""
    leaves, structure = jax.tree.flatten(template)
    edges = np.cumsum([leaf.size for leaf in leaves])
    pieces = jnp.split(jax.random.normal(key, (edges[-1],), jnp.float32), edges[:-1])
    shaped = [piece.reshape(leaf.shape).astype(leaf.dtype) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def squares(tree: PyTree) -> Float[Array, ""]:
    """The sum of the squares of all the elements."""
    return jnp.asarray(sum((leaf**2).sum() for leaf in jax.tree.leaves(tree)))
