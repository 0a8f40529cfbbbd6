"""Writing files: whole or not at all, and safe to open in a spreadsheet."""

import contextlib
import os
import platform
import re
import stat
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxbeta.errors import InputError
from jaxbeta.identity import release as release

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_PARTIAL = re.compile(r"\.(?:([0-9a-f]{8})-([0-9]{1,9})-)?[0-9a-f]{32}\.partial(\.[^.]*)?")
_STALE_SECONDS = 6 * 3600


@contextlib.contextmanager
def atomic(path: str | Path, *, follow_link: bool = True) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` once the block ends without an error and it is on the disk.

    Args:
        path: The file.
        follow_link: Whether a link or a pipe at `path` is written through, as one that the user named should be.
            Under a name of jaxbeta's own choosing it is replaced.
    """
    path = Path(path)
    if _PARTIAL.fullmatch(path.name):  # The scratch path of an outer block, which does the rest.
        yield path
        return
    target = Path(os.path.realpath(path)) if follow_link else path
    scratch = target.parent / f".{_machine()}-{os.getpid()}-{uuid.uuid4().hex}.partial{path.suffix}"
    try:
        if follow_link and is_stream(path):
            yield path
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        _clear_stale(target.parent)
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() and not target.is_symlink() else None
        scratch.touch(0o666 if mode is None else 0o600)  # A private file is private while it is written, too.
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if mode is not None:
            with contextlib.suppress(OSError):  # Some file systems have no modes.
                scratch.chmod(mode)
        scratch.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, such as /dev/stdout, which is written to and not replaced."""
    return path.is_fifo() or path.is_char_device()


def _machine() -> str:
    """A name for the processes that share this one's numbering: a host, or a container on it."""
    namespace = 0
    with contextlib.suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return f"{zlib.crc32(f'{platform.node()} {namespace}'.encode()):08x}"


def _clear_stale(folder: Path) -> None:
    """Delete the scratch files of killed processes. Those of another machine may be in use until they are old."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if match := _PARTIAL.fullmatch(entry.name):
                with contextlib.suppress(OSError):
                    orphaned = match[1] == _machine() and _has_ended(int(match[2]))
                    if orphaned or time.time() - entry.stat().st_mtime > _STALE_SECONDS:
                        Path(entry).unlink()


def _has_ended(process: int) -> bool:
    try:
        if os.name == "posix":  # On Windows even signal 0 is delivered.
            os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, where the system lets a folder be synced."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def require_folder(path: Path) -> None:
    """Make the folder and try writing in it, so that a long run cannot fail at its end for that."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(f"Cannot write in the folder {path}: {error.strerror}. Choose another place.") from error


def write_csv(frame: "pd.DataFrame", path: str | Path | None = None) -> None:
    """Write a table without its index, to standard output if there is no `path`.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    frame = frame.rename(columns=_defused)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(_defused))
    if path is None:
        frame.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with atomic(path) as scratch:
        frame.to_csv(scratch, index=False, lineterminator="\n", compression=None)


def _defused(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", "\n")  # The writer quotes a line feed, but a bare return would start a new row.
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def is_file(path: Path) -> bool:
    """Whether there is such a file. A column's name may be no valid path at all."""
    try:
        return path.expanduser().is_file()
    except (OSError, RuntimeError):
        return False
