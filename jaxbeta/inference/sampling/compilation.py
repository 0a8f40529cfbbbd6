"""Programs that are traced and compiled once for each structure and shape of their arguments."""

import contextlib
import ctypes
import functools
import threading
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxbeta import devices
from jaxbeta.inference.sampling import cache
from jaxbeta_kernels import loops
from jaxbeta_kernels.hamiltonian import Hamiltonian


class Program:
    """A function of flat arguments with these shapes, traced. It compiles when first asked to, in any thread."""

    def __init__(self, function: Callable[..., Any], arguments: list[jax.ShapeDtypeStruct], in_loops: bool) -> None:
        def named(*leaves: Any) -> PyTree:
            return function(*leaves)

        # JAX's cache names its files after the function, so few of them need checking for this one.
        self._name = named.__name__ = f"chains_{zlib.crc32(str(arguments).encode()):08x}"
        self.traced = jax.jit(named).trace(*arguments)
        self.shapes: PyTree = self.traced.out_info
        self._in_loops = in_loops
        self._lock = threading.Lock()
        self._executable: Callable[..., Any] | None = None

    @property
    def executable(self) -> Callable[..., Any]:
        """The compiled function. In Python 3.11 a `cached_property` would let only one program compile at a time."""
        with self._lock:
            if self._executable is None:
                with cache.checked(f"jit_{self._name}"):
                    options = loops.compiler_options(devices.platform(), self._in_loops)
                    self._executable = self.traced.lower().compile(options)
                with contextlib.suppress(OSError, AttributeError, TypeError):
                    ctypes.CDLL(None).malloc_trim(0)  # Else glibc keeps the hundreds of megabytes that XLA has freed.
            return self._executable

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.executable(*jax.tree.leaves(arguments))


def program(build: Callable[..., Any], options: tuple[Hashable, ...], arguments: tuple[PyTree, ...]) -> Program:
    """The function `build(*options)`, for arguments shaped like these."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.name, _spread(leaf)) for leaf in leaves)
    return _program((build, options, structure, shapes, jax.dtypes.canonicalize_dtype(float).name), devices.in_use())


def _spread(leaf: Any) -> jax.sharding.Sharding | None:
    """How an array lies on several devices. Left to choose, XLA would ask for an unused one whole on each."""
    return leaf.sharding if isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 else None


@functools.lru_cache(maxsize=64)
def _program(identity: tuple[Any, ...], placed: tuple[Any, ...]) -> Program:
    """An executable belongs to the devices that it was `placed` on, and a trace only to their platform."""
    build, options, structure, shapes, _ = identity
    arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype, sharding in shapes]
    function = build(*options)
    in_loops = any(isinstance(option, Hamiltonian) for option in options)

    def chains(*leaves: Any) -> PyTree:
        return function(*structure.unflatten(leaves))

    if (path := cache.trace_path(identity)) is None:
        return Program(chains, arguments, in_loops)
    if (content := cache.read_trace(path)) is None:
        content = loops.exported(jax.jit(chains), devices.platform(), arguments)
        cache.write_trace(path, content)
    # The first run takes this way too, so that it leaves in JAX's cache the very program that the second asks for.
    return Program(loops.imported(content), arguments, in_loops)
