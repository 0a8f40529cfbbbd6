"""The devices in use: the one that `jax.default_device` has chosen, or else this host's on the default backend."""

from typing import Any

import jax
from jax.extend.backend import backends


def in_use() -> tuple[Any, ...]:
    """The devices that a fit in this thread runs on."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def platform() -> str:
    """Theirs, by the name that programs are lowered for: "cpu", "cuda", "rocm" or "tpu"."""
    device = in_use()[0]
    return next((name for name, client in backends().items() if client is device.client), device.platform)
