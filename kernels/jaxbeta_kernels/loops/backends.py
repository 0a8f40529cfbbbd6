"""The choice of a loop's back end, each of which is checked against `lax.scan` before its first use."""

import concurrent.futures
import contextlib
import functools
import importlib
import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.loops import scalar
from jaxbeta_kernels.loops.loop import Loop, by_scan

BY_PLATFORM: dict[str, tuple[str, ...]] = {"cpu": ("cpu",)}
"""The modules to try, the best first. Each has a function `run(loop, program, *operands)`."""

_CHOSEN = jax.make_user_context(None)  # Unlike a global, it is part of the key of JAX's caches.


def using(backend: str) -> contextlib.AbstractContextManager[None]:
    """In this block, programs are lowered with this back end, unchecked: "scan" for `lax.scan`, or a module's name."""
    return _CHOSEN(backend)


def choose(platform: str | None, loop: Loop) -> Callable[..., list[Array]]:
    """The function that runs a loop on a platform."""
    is_empty = not loop.times or not math.prod(loop.lanes)
    if not is_empty and (_CHOSEN.value or platform) and scalar.can_compile(loop.step):
        name = _CHOSEN.value or _first_sound(platform)
        if name != "scan":
            return functools.partial(_run, name, loop)
    return functools.partial(by_scan, loop)


def _run(name: str, loop: Loop, *operands: Array) -> list[Array]:
    return importlib.import_module(f"{__package__}.{name}").run(loop, scalar.program(loop.step), *operands)


@functools.cache
def _first_sound(platform: str) -> str:
    faults = []
    for name in BY_PLATFORM[platform]:
        # The caller may be in the middle of a trace, which a new thread knows nothing of.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            fault = thread.submit(_check, name, platform).exception()
        if fault is None:
            return name
        faults.append(f"{name}: {str(fault).strip().splitlines()[0] if str(fault).strip() else repr(fault)}")
    warnings.warn(f"Loops run as lax.scan on {platform}, which is slower ({'; '.join(faults)}).", stacklevel=1)
    return "scan"


def _check(name: str, platform: str) -> None:
    """Raise an error unless a back end agrees with `lax.scan` on a tiny loop."""

    def step(damping: Array, level: Array, value: Array) -> tuple[Array, Array]:
        level = damping * level + jnp.log(value)
        return level, jnp.where(level < 0, jnp.exp(level), jnp.sqrt(value)) / value

    number = np.float32(0.5)
    loop = Loop(jax.make_jaxpr(step)(number, number, number), fixed=1, carries=1, times=4, reverse=True, lanes=(19,))
    values = np.linspace(0.3, 2, 4 * 19, dtype=np.float32).reshape(4, 19)
    operands = jax.device_put((number, values[0], values), jax.local_devices(backend=platform)[0])
    found, expected = jax.jit(lambda *operands: (_run(name, loop, *operands), by_scan(loop, *operands)))(*operands)
    if not all(np.allclose(*pair, rtol=1e-4, atol=1e-5) for pair in zip(found, expected, strict=True)):
        raise ArithmeticError("it disagrees with lax.scan")
