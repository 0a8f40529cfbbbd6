"""Writing files: whole or not at all, never over an input, and safe to open in a spreadsheet."""

import contextlib
import functools
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from jaxbeta.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@functools.cache
def release() -> str:
    """The version of jaxbeta, which every saved file records."""
    return version("jaxbeta")


@contextlib.contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """A scratch path to write to, which replaces `path` once the block ends without an error."""
    path = Path(path)
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{uuid.uuid4().hex}.partial{path.suffix}"
    try:
        if path.is_fifo() or path.is_char_device():  # Such as /dev/stdout, which must be written to and not replaced.
            yield path
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def require_folder(path: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Make the folder and try writing in it, so that a long run cannot fail at its end for that.

    Refuse it if one of the files to come, with these `names`, would replace one of the `inputs`.
    """
    outputs = {os.path.realpath(path / name) for name in names}
    for source in inputs:
        if os.path.realpath(source) in outputs:
            raise InputError(f"The results would overwrite {source}. Choose another folder with --out.")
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
