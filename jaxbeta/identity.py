"""Which code this process runs. A version number cannot tell two commits apart, so the source is hashed."""

import functools
import hashlib
import importlib.util
import sys
from pathlib import Path

PACKAGES = ("jaxbeta", "jaxbeta_kernels")


def _hash_of_source() -> str:
    digest = hashlib.sha256()
    for package in PACKAGES:
        spec = importlib.util.find_spec(package)
        assert spec is not None
        folder = Path(str(spec.origin)).parent
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*.py")):
            if name.removesuffix(".py").replace("/", "_").isidentifier():  # Not an editor's copy of a module.
                digest.update(f"{package}/{name}\0".encode() + (folder / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


_KERNELS_CAME_FIRST = "jaxbeta_kernels" in sys.modules
_AT_IMPORT = _hash_of_source()


@functools.cache
def release() -> str:
    """The version of jaxbeta and the hash of its source at import, as `1.2.3+0123456789ab`. Saved files record it."""
    from importlib.metadata import version

    return f"{version('jaxbeta')}+{_AT_IMPORT}"


def is_certain() -> bool:
    """Whether all that is loaded came from the hashed source. Modules load on first use, perhaps after an upgrade."""
    try:
        return not _KERNELS_CAME_FIRST and _hash_of_source() == _AT_IMPORT
    except OSError:
        return False
