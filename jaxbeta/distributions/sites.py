"""An observation's methods on NumPy arrays of any shape. They go through in blocks, so no shape compiles anew."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components import observations
from jaxbeta.components.observations import Observation
from jaxbeta.streams import generator, next_stream
from jaxbeta_kernels import loops
from jaxbeta_kernels.observations import Given

_BLOCK = 2**14


def broadcast(given: Given, shape: tuple[int, ...] | None = None) -> Given:
    """Views of one shape."""
    shape = shape or np.broadcast_shapes(*map(np.shape, jax.tree.leaves(given)))
    return jax.tree.map(lambda array: np.broadcast_to(np.asarray(array), shape), given)


def part(given: Given, index: Any) -> Given:
    """The same part of each of those views."""
    return jax.tree.map(lambda array: array[index], given)


def _blockwise(function: Callable[..., Array], given: Given, *values: np.ndarray, gaps: bool = True) -> np.ndarray:
    """`function(given, *values)`. With `gaps` it never sees a NaN, and the result is NaN where an argument is."""
    leaves, structure = jax.tree.flatten((given, *values))
    dtype = np.result_type(given.predictor, given.log_precision, np.float32)
    blocks = np.nditer(
        [*leaves, None],
        ["external_loop", "buffered", "zerosize_ok"],
        op_dtypes=[dtype] * (len(leaves) + 1),
        order="C",
        casting="same_kind",
        buffersize=_BLOCK,
    )
    with blocks, arithmetic(dtype.name):
        padded = np.ones((len(leaves), _BLOCK), dtype)
        for *arguments, found in blocks:
            for row, argument in zip(padded, arguments, strict=True):
                row[: len(found)] = argument
            missing = np.isnan(padded).any(axis=0) & gaps
            padded[:, missing] = 1
            found[:] = np.where(missing, np.nan, function(*jax.tree.unflatten(structure, padded)))[: len(found)]
        return blocks.operands[-1]


@loops.jit
def _log_density(observation: Observation, values: Array, given: Given) -> Array:
    return observation.log_density(values, given)


@loops.jit
def _mean(observation: Observation, given: Given) -> Array:
    return observation.mean(given)


def log_density(observation: Observation, values: np.ndarray, given: Given) -> np.ndarray:
    """The log density of values in the observation's own form, NaN where they are missing."""
    return _blockwise(lambda given, values: _log_density(observation, values, given), given, values)


def mean(observation: Observation, given: Given) -> np.ndarray:
    """The expected observation, which may not need the trials."""
    return _blockwise(lambda given: _mean(observation, given), given, gaps=False).astype(float)


def sample(observation: Observation, key: PRNGKeyArray, given: Given) -> np.ndarray:
    """A draw for each site, in the observation's own form."""
    rng = generator(key)
    return _blockwise(lambda given: observations.sample(observation, next_stream(rng), given), given)
