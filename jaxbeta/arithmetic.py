"""The precision of a computation, set for one block and never for the process."""

import contextlib
from collections.abc import Iterator

import jax

from jaxbeta import devices


@contextlib.contextmanager
def arithmetic(dtype: str) -> Iterator[None]:
    """Compute in `dtype` with full-precision matrix products, in this thread and for this block alone.

    A TPU has no float64, so its host does such work, as for a simulation or the forecast of a fit from elsewhere.
    """
    on_host = dtype == "float64" and devices.platform() == "tpu"
    place = jax.default_device(jax.local_devices(backend="cpu")[0]) if on_host else contextlib.nullcontext()
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"), place:
        yield
