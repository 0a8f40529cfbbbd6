"""Random streams, each named by a seed and a path of numbers."""

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

CHAINS, FORECAST, IN_SAMPLE, SIMULATION = range(4)
"""The first number of a path: one seed gives each purpose an independent stream."""


def key_data(seed: int, *path: int) -> UInt32[np.ndarray, "2"]:
    """The words of a key. NumPy hashes them, which needs no compilation and is the same in either dtype."""
    return np.random.SeedSequence(seed, spawn_key=[word for n in path for word in divmod(n, 2**32)]).generate_state(2)


def as_key(data: UInt32[Array, "2"]) -> PRNGKeyArray:
    """The JAX key with these words."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def stream(seed: int, *path: int) -> PRNGKeyArray:
    """The key of the stream at `path`."""
    return as_key(jax.device_put(key_data(seed, *path)))


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by `key`, for draws whose shapes change too often to compile."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def next_stream(rng: np.random.Generator) -> PRNGKeyArray:
    """A key seeded by the generator's next number."""
    return stream(int(rng.integers(2**63)))
