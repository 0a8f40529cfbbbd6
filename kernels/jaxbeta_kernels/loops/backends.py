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
from jax.extend.core import Jaxpr, subjaxprs
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxbeta_kernels.loops import scalar
from jaxbeta_kernels.loops.loop import Loop, by_scan

BY_PLATFORM: dict[str, tuple[str, ...]] = {"cpu": ("cpu",), "cuda": ("ptx", "mosaic")}
"""The modules to try, the best first. Each has a function `run(loop, program, *operands)`.

PTX serves every NVIDIA GPU and copies no operand. Mosaic needs Hopper or later, and pads the lanes.
"""

_CHECKED_LANES = 139  # More than one vector or block of any back end, and no multiple of one.
_CHOSEN = jax.make_user_context(None)  # Unlike a global, it is part of the key of JAX's caches.


def using(backend: str) -> contextlib.AbstractContextManager[None]:
    """In this block, programs are lowered with this back end, unchecked: "scan" for `lax.scan`, or a module's name."""
    return _CHOSEN(backend)


def serving(platform: str | None, dtype: DTypeLike) -> str:
    """The name of the back end that runs a platform's loops of this dtype, which is "scan" if no other can."""
    if _CHOSEN.value:
        return _CHOSEN.value
    return _first_sound(platform, np.dtype(dtype)) if platform in BY_PLATFORM else "scan"


def choose(platform: str | None, loop: Loop) -> Callable[..., list[Array]]:
    """The function that runs a loop on a platform."""
    is_empty = not loop.times or not math.prod(loop.lanes)
    if not is_empty and (_CHOSEN.value or platform) and scalar.can_compile(loop.step):
        name = serving(platform, scalar.program(loop.step).dtype)
        if name != "scan":
            return functools.partial(_run, name, loop)
    return functools.partial(by_scan, loop)


def compiles_every_loop(jaxpr: Jaxpr) -> bool:
    """Whether a traced program has neither a `lax.scan` nor a `lane_scan` whose step must run as one."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "scan" or (name == "lane_scan" and not scalar.can_compile(equation.params["loop"].step)):
            return False
    return all(map(compiles_every_loop, subjaxprs(jaxpr)))


def _run(name: str, loop: Loop, *operands: Array) -> list[Array]:
    return importlib.import_module(f"{__package__}.{name}").run(loop, scalar.program(loop.step), *operands)


@functools.cache
def _first_sound(platform: str, dtype: np.dtype) -> str:
    try:
        device = jax.local_devices(backend=platform)[0]
    except RuntimeError:  # The program is for another machine's device, so there is none to check on.
        return BY_PLATFORM[platform][0]
    faults = []
    for name in BY_PLATFORM[platform]:
        # The caller may be in the middle of a trace, which a new thread knows nothing of.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            fault = thread.submit(check, name, device, dtype).exception()
        if fault is None:
            return name
        faults.append(f"{name}: {str(fault).strip().splitlines()[0] if str(fault).strip() else repr(fault)}")
    warnings.warn(f"Loops run as lax.scan on {platform}, which is slower ({'; '.join(faults)}).", stacklevel=1)
    return "scan"


def check(name: str, device: jax.Device, dtype: DTypeLike) -> None:
    """Raise an error unless a back end agrees with `lax.scan` on a tiny step, both with a carry and without."""

    def step(damping: Array, level: Array, value: Array) -> tuple[Array, Array]:
        level = damping * level + jnp.log(value)
        return level, jnp.where((level < 0) & (value < 1), jnp.exp(level), jnp.sqrt(value)) / value

    def both(*operands: Array) -> tuple[list[Array], list[Array]]:
        traced = jax.make_jaxpr(step)(number, number, number)
        loops = [Loop(traced, 2 - carries, carries, len(values), True, (_CHECKED_LANES,)) for carries in (0, 1)]
        found = [result for loop in loops for result in _run(name, loop, *operands)]
        return found, [result for loop in loops for result in by_scan(loop, *operands)]

    values = np.linspace(0.3, 2, 4 * _CHECKED_LANES, dtype=dtype).reshape(4, _CHECKED_LANES)
    number = values[0, 0]
    with jax.enable_x64(values.dtype == np.float64):
        found, expected = jax.jit(both)(*jax.device_put((number, values[0], values), device))
    tolerance = 1000 * np.finfo(values.dtype).eps
    if not all(np.allclose(*pair, tolerance, tolerance) for pair in zip(found, expected, strict=True)):
        raise ArithmeticError("it disagrees with lax.scan")
