"""From whatever `read` was given to a table. A file's kind is told by its content, since names lie."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import delimited, header, limits, workbook
from jaxbeta.data.parsing.table import Table, from_frame
from jaxbeta.data.parsing.text import find, quoted
from jaxbeta.errors import InputError

_FOREIGN = {b"%PDF": "a PDF document", b"\x89HDF": "an HDF5 file, such as a saved fit", b"\x89PNG": "an image"}


def load(data: Any, reading: Reading) -> Table:
    """The table in a file, a DataFrame, a Series or an array."""
    if isinstance(data, str | os.PathLike | io.IOBase):
        return _from_bytes(_content(data), reading)
    return from_frame(as_frame(data))


def is_path(data: Any) -> bool:
    """Whether `data` names a file."""
    return isinstance(data, str | os.PathLike)


def as_frame(data: Any) -> pd.DataFrame:
    """Data in memory as a DataFrame."""
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame("series_1" if data.name is None else data.name)
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(data)
        array: np.ndarray = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give a path, a DataFrame, a Series or an array of numbers: {error}.") from error
    if array.ndim not in (1, 2):
        raise InputError(f"An array must have the shape (time,) or (time, series), not {array.shape}.")
    return pd.DataFrame(array)


def _content(data: Any) -> bytes:
    if hasattr(data, "read"):
        content = data.read(limits.MAX_BYTES + 1)
        return content.encode() if isinstance(content, str) else content
    if "://" in str(data):
        raise InputError("Download the file first, and give its path.")
    try:
        path = Path(data).expanduser()
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            return file.read(limits.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot open it: {error.strerror}. Check the path.") from error


def _from_bytes(content: bytes, reading: Reading, *, packed: bool = False) -> Table:
    limits.check_bytes(len(content))
    if not content.strip():
        raise InputError("The file is empty. Export or download it again.")
    if kind := _FOREIGN.get(content[:4]):
        raise InputError(f"This is {kind}. Give a CSV or TSV file, a workbook or a Parquet file.")
    if content.startswith(b"PAR1"):
        return from_frame(_parquet(content))
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        try:
            inner = _unpack(content, reading)
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"The file is damaged or cut short ({error}). Download it again.") from error
        if inner is not None and packed:
            raise InputError("The archive holds another archive. Unpack it first.")
        if inner is not None:
            return _from_bytes(inner, reading, packed=True)
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    return header.find_table((workbook if is_workbook else delimited).read(content, reading), reading)


def _unpack(content: bytes, reading: Reading) -> bytes | None:
    """The file of data in an archive, or None if the archive is a workbook."""
    if content.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_BYTES + 1)
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        workbook.check_extent(archive)
        reading.percent_format = workbook.shows_percent(archive)
        return None
    tables = [name for name in names if not any(word in name.lower() for word in ("metadata", "readme"))] or names
    if reading.sheet is not None and len(tables) > 1:
        tables, reading.sheet = [find("file in the archive", reading.sheet, names)], None
    if len(tables) != 1:
        raise InputError(f"The archive holds {quoted(tables) or 'nothing'}. Choose with {option('sheet', 'NAME')}.")
    reading.note(f"Read {tables[0]!r} from the archive.")
    return archive.read(tables[0])


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet  # Slow to import, and few files need it.

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        limits.check_cells(file.metadata.num_rows * file.metadata.num_columns)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({error}). Write it again.") from error
