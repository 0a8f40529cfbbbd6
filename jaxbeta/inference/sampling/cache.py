"""The folder of JAX's persistent cache, which spares the compilation of a program but not its tracing.

For a long sweep that takes seconds, so the traced program is kept there too, under a hash of all that it depends on.
"""

import contextlib
import glob
import hashlib
import io
import pickle
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxbeta import devices, identity
from jaxbeta.errors import InputError
from jaxbeta.files import atomic
from jaxbeta_kernels.loops import cpu

_LIBRARIES = ("jax", "jaxlib", "llvmlite", "blackjax", "equinox", "numpy", "scipy")
_COVERED = {*identity.PACKAGES, *_LIBRARIES, "builtins", "collections", "copyreg", "functools"}


def _folder() -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and jax.config.values["jax_enable_compilation_cache"] and Path(folder).is_dir()
    return Path(folder) if usable else None


class _Describer(pickle.Pickler):
    """Unlike a repr, a pickle leaves nothing out. It is only hashed, and never loaded."""

    def persistent_id(self, obj: Any) -> None:
        module = (obj if isinstance(obj, type | types.FunctionType) else type(obj)).__module__
        if str(module).partition(".")[0] not in _COVERED:
            raise pickle.PicklingError(f"A change to {module} would go unnoticed.")


def trace_path(program: Any) -> Path | None:
    """Where the trace of the program with this description is kept, if it can be."""
    if (folder := _folder()) is None or not identity.is_certain():
        return None
    try:
        _Describer(described := io.BytesIO()).dump(program)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    # The libraries as they are loaded, which need not be as they are installed by now.
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    context = (
        f"{identity.release()} {versions} {devices.platform()} {cpu.description()} {sorted(jax.config.values.items())}"
    )
    return folder / f"traced-{hashlib.sha256(described.getvalue() + context.encode()).hexdigest()}"


def read_trace(path: Path) -> bytes | None:
    """The file's content, unless it is absent or fails the checksum at its start."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else None


def write_trace(path: Path, content: bytes) -> None:
    """Keep a trace, unless the disk refuses it or the source changed while modules were loading for it."""
    if identity.is_certain():
        with contextlib.suppress(InputError), atomic(path, follow_link=False) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)


@contextlib.contextmanager
def checked(name: str) -> Iterator[None]:
    """Compile a program of this name, without the damaged compilations that JAX's cache may hold.

    JAX writes a compilation in place, and never again. So each that was there when a compilation ended gets an empty
    file named by its checksum, and one that has no such file is deleted beforehand.
    """
    heal(name)
    yield
    for _, receipt in _compilations(name):
        with contextlib.suppress(OSError):
            receipt.touch()


def heal(name: str) -> None:
    """Delete the compilations of this name that are not known to be whole."""
    for path, receipt in _compilations(name):
        if not receipt.exists():
            with contextlib.suppress(OSError):
                path.unlink()


def _compilations(name: str) -> Iterator[tuple[Path, Path]]:
    folder = _folder()
    for path in folder.glob(f"{glob.escape(name)}-*-cache") if folder else ():
        with contextlib.suppress(OSError):
            yield path, path.with_name(f"whole-{hashlib.sha256(path.read_bytes()).hexdigest()}")
