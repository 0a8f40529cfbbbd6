"""What the command line sets for its own process, before JAX is imported. A user's own settings stand."""

import atexit
import contextlib
import gc
import io
import os
import sys
from pathlib import Path

from jaxbeta import xla

_CACHE_BYTES = 2**30


def own_process() -> None:
    """Set XLA's flags, the compilation cache and the collector's pace, and print CSV in UTF-8 whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    gc.set_threshold(100_000, 20, 20)  # Imports and tracing make millions of objects, and hardly any garbage.
    atexit.register(gc.freeze)  # Else the exit would visit them all.
    if not xla.is_chosen():
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {xla.SMALL_LOOPS}".strip()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _cache_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _cache_folder() -> Path | None:
    """The user's own folder for compiled programs, or None if there is none to write in."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxbeta"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(folder)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _prune(folder: Path) -> None:
    """Delete the oldest programs beyond the cache's size. Another process may be doing the same."""
    with contextlib.suppress(OSError):
        files = [(path, path.stat()) for pattern in ("traced-*", "whole-*", "*-cache") for path in folder.glob(pattern)]
        total = 0
        for path, status in sorted(files, key=lambda file: -file[1].st_mtime):
            total += status.st_size
            if total > _CACHE_BYTES:
                path.unlink()
