"""From whatever was given to a table. A file's kind is told by its content, since names lie."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import delimited, frames, header, workbook
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import Sheet, Table, check_cells
from jaxbeta.tables.text import find

MAX_BYTES = 256 * 2**20
_ZIP, _GZIP, _PARQUET, _XLS = b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"\xd0\xcf\x11\xe0"


def load(data: Any, reading: Reading) -> Table:
    """The table in a file, a DataFrame, a Series or an array."""
    if not isinstance(data, str | os.PathLike | io.IOBase):
        return frames.read(frames.as_frame(data), reading)
    content = unpacked(data, reading)
    if content.startswith(_PARQUET):
        return frames.read(_parquet(content), reading)
    return header.find_table(sheet_of(content, reading), reading)


def is_path(data: Any) -> bool:
    """Whether `data` names a file."""
    return isinstance(data, str | os.PathLike)


def sheet_of(content: bytes, reading: Reading) -> Sheet:
    """The cells of a workbook or a text file."""
    return (workbook if content.startswith((_ZIP, _XLS)) else delimited).read(content, reading)


def unpacked(file: Any, reading: Reading) -> bytes:
    """The content of a path or an open file, out of any gzip or zip archive."""
    if isinstance(file, str) and "://" in file:
        raise InputError("Download the file first, and give its path.")
    try:
        with io.BytesIO(_limited(file)) if hasattr(file, "read") else Path(file).expanduser().open("rb") as opened:
            content = _limited(opened)
    except OSError as error:
        raise InputError(f"Cannot open it: {error.strerror}. Check the path.") from error
    try:
        if content.startswith(_GZIP):
            content = _limited(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if content.startswith(_ZIP):
            content = _member(zipfile.ZipFile(io.BytesIO(content)), reading) or content
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"The file is damaged or cut short ({error}). Download it again.") from error
    return content


def _limited(file: Any) -> bytes:
    content = file.read(MAX_BYTES + 1)
    _check_bytes(len(content))
    if not content.strip():
        raise InputError("The file is empty. Export or download it again.")
    return content.encode() if isinstance(content, str) else content


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"The content is over the limit of {MAX_BYTES >> 20} MB. Export only the series you need.")


def _member(archive: zipfile.ZipFile, reading: Reading, *, packed: bool = False) -> bytes | None:
    """The file of data in an archive, or None if the archive is a workbook."""
    _check_bytes(sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return None
    if packed:
        raise InputError("The archive holds another archive. Unpack it first.")
    tables = [name for name in names if not any(word in name.lower() for word in ("metadata", "readme"))] or names
    if reading.sheet is not None and len(tables) > 1:
        tables, reading.sheet = [find("file in the archive", reading.sheet, names)], None
    if len(tables) != 1:
        raise InputError(f"The archive holds {quoted(tables) or 'nothing'}. Choose with {option('sheet', 'NAME')}.")
    reading.note(f"Read {tables[0]!r} from the archive.")
    content = _limited(archive.open(tables[0]))
    if content.startswith(_ZIP):  # It must be a workbook, and within the limit too.
        _member(zipfile.ZipFile(io.BytesIO(content)), reading, packed=True)
    return content


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet  # Slow to import, and few files need it.

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_cells(file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({error}). Write it again.") from error
