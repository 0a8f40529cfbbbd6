"""The devices in use: those that `jax.default_device` has chosen, or else this host's on the default backend."""

import contextlib
import math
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


def memory() -> float:
    """The bytes that JAX may take on the smallest of them, which is infinity if they do not say."""
    return min((device.memory_stats() or {}).get("bytes_limit", math.inf) for device in in_use())


def is_open() -> bool:
    """Whether there are an accelerator and a CPU to choose from, and the user has neither chosen nor joined hosts."""
    return jax.default_device.value is None and platform() != "cpu" and "cpu" in backends() and jax.process_count() == 1


def on_host() -> contextlib.AbstractContextManager[Any]:
    """In this block and thread, JAX computes on the host's CPU."""
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def on_accelerators() -> contextlib.AbstractContextManager[Any]:
    """The same for all the devices of the default backend."""
    return jax.default_device(jax.local_devices()[0].platform)
