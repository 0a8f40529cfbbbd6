"""Programs that are traced and compiled once for each structure and shape of their arguments.

JAX's persistent cache spares the compilation but not the tracing, which for a long sweep takes seconds. Where that
cache is on, the traced program is kept beside it, under a hash of everything that tracing could depend on.
"""

import contextlib
import ctypes
import functools
import hashlib
import pickle
import threading
from collections.abc import Callable, Hashable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

import jaxbeta_kernels
from jaxbeta import xla
from jaxbeta.errors import InputError, note
from jaxbeta.files import atomic
from jaxbeta_kernels.sampler import Sampler

_LIBRARIES = ("jax", "jaxlib", "blackjax", "equinox", "numpy", "scipy")
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # With the older code generator a sweep both compiles and runs faster.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Each core has a chain of its own already.
    # The library that XLA hands large sums to is slow on short axes, and a loop that calls it is not compiled whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Program:
    """A traced function of flat arguments. It compiles when first asked to, in any thread."""

    def __init__(self, traced: Any) -> None:
        self.traced = traced
        self.shapes: PyTree = traced.out_info
        self._lock, self._executable = threading.Lock(), None

    @property
    def executable(self) -> Callable[..., Any]:
        """The compiled function. In Python 3.11 a `cached_property` would let only one program compile at a time."""
        with self._lock:
            if self._executable is None:
                self._executable = self.traced.lower().compile(compiler_options(jax.default_backend()))
                with contextlib.suppress(OSError, AttributeError, TypeError):
                    ctypes.CDLL(None).malloc_trim(0)  # Else glibc keeps the hundreds of megabytes that XLA has freed.
        assert self._executable is not None
        return self._executable

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.executable(*jax.tree.leaves(arguments))


@functools.cache
def compiler_options(backend: str) -> dict[str, Any]:
    """Those of the options for a CPU that this JAX knows."""

    def known(option: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(option)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if backend == "cpu" and known({name: value})}


@functools.cache
def advise() -> None:
    """Say once if this process would sample much faster with the command line's flag."""
    if jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu" and not xla.is_chosen():
        note(f"On this JAX, sweeps are several times faster if Python starts with XLA_FLAGS={xla.SMALL_LOOPS}")


def program(build: Callable[..., Any], options: tuple[Hashable, ...], arguments: tuple[PyTree, ...]) -> Program:
    """The function `build(*options)`, for arguments shaped like these."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    context = jax.dtypes.canonicalize_dtype(float).name, jax.default_device.value
    return _program((build, options, structure, shapes, context))


@functools.lru_cache(maxsize=64)
def _program(identity: tuple[Any, ...]) -> Program:
    build, options, structure, shapes, _ = identity
    arguments, function = [jax.ShapeDtypeStruct(*shape) for shape in shapes], build(*options)

    @jax.jit
    def chains(*leaves: Any) -> PyTree:
        return function(*structure.unflatten(leaves))

    ours = all(type(o).__module__.startswith("jaxbeta_kernels.") for o in options if isinstance(o, Sampler))
    if not (ours and (path := _path(identity))):  # A change to another package's sampler would go unnoticed.
        return Program(chains.trace(*arguments))
    content = _read(path)
    if content is None:
        content = bytes(jax.export.export(chains)(*arguments).serialize())
        with contextlib.suppress(InputError), atomic(path) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
    # The first run takes this way too, so that it leaves in JAX's cache the very program that the second asks for.
    return Program(jax.jit(jax.export.deserialize(bytearray(content)).call).trace(*arguments))


def _path(identity: tuple[Any, ...]) -> Path | None:
    """Where the traced program is kept, if it can be."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not (folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()):
        return None
    try:  # Unlike a repr, a pickle leaves nothing out. It is only hashed, and never loaded.
        described = pickle.dumps(identity)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    context = f"{_code()} {jax.default_backend()} {sorted(jax.config.values.items())}"
    return Path(folder) / f"traced-{hashlib.sha256(described + context.encode()).hexdigest()}"


@functools.cache
def _code() -> str:
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for source in [
        *sorted(Path(jaxbeta_kernels.__file__).parent.rglob("*.py")),
        *sorted(Path(__file__).parent.glob("*.py")),
    ]:
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _read(path: Path) -> bytes | None:
    """The file's content, unless it is absent or fails the checksum at its start."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None
