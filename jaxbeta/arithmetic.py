"""The precision of a computation, set for one block and never for the process."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def arithmetic(dtype: str) -> Iterator[None]:
    """Compute in `dtype` with full-precision matrix products, in this thread and for this block alone."""
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield
