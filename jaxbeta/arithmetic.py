"""The precision of a computation, set for one block and never for the process."""

import contextlib
from collections.abc import Iterator

import jax

from jaxbeta import devices


@contextlib.contextmanager
def arithmetic(dtype: str) -> Iterator[None]:
    """Compute in `dtype` with full-precision matrix products, in this thread and for this block alone.

    The host's CPU does the work unless a device has been chosen: a forecast or a simulation would never repay an
    accelerator's compilation. It also does float64 for a TPU, which has none.
    """
    on_host = devices.is_open() or (dtype == "float64" and devices.platform() == "tpu")
    place = devices.on_host() if on_host else contextlib.nullcontext()
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"), place:
        yield
