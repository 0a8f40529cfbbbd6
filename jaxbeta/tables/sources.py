"""From whatever was given to a table. A file's kind is told by its content, since names lie."""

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

from jaxbeta.errors import InputError, option, quoted
from jaxbeta.tables import header, sheets, timeline
from jaxbeta.tables.options import Reading
from jaxbeta.tables.table import Table, check_cells, distinct, tidy
from jaxbeta.tables.text import as_text, clean, find

MAX_BYTES = 256 * 2**20
_ZIP, _GZIP, _PARQUET = b"PK\x03\x04", b"\x1f\x8b", b"PAR1"


def load(data: Any, reading: Reading) -> Table:
    """The table in a file, a DataFrame, a Series or an array."""
    if not isinstance(data, str | os.PathLike | io.IOBase):
        return _from_frame(as_frame(data), reading)
    content = unpacked(data, reading)
    if content.startswith(_PARQUET):
        return _from_frame(_parquet(content), reading)
    return header.find_table(sheets.read(content, reading), reading)


def is_path(data: Any) -> bool:
    """Whether `data` names a file."""
    return isinstance(data, str | os.PathLike)


def unpacked(file: Any, reading: Reading) -> bytes:
    """The content of a path or an open file, out of any gzip or zip archive."""
    try:
        with io.BytesIO(_limited(file)) if hasattr(file, "read") else Path(file).expanduser().open("rb") as opened:
            content = _limited(opened)
    except OSError as error:
        raise InputError(f"Cannot open it: {error.strerror}. Check the path, or download it first.") from error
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


def as_frame(data: Any) -> pd.DataFrame:
    """A DataFrame, a Series, a mapping of columns or an array, as a DataFrame."""
    data = data.to_pandas() if hasattr(data, "to_pandas") else data
    if isinstance(data, pd.Series):
        return data.to_frame("series_1" if data.name is None else data.name)
    try:
        if isinstance(data, Mapping | pd.DataFrame):
            return pd.DataFrame(data)
        array: np.ndarray = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give a path, a DataFrame, a Series or an array of numbers: {error}.") from error
    if array.ndim not in (1, 2):
        raise InputError(f"An array must have the shape (time,) or (time, series), not {array.shape}.")
    return pd.DataFrame(array)


def _from_frame(frame: pd.DataFrame, reading: Reading) -> Table:
    """The table of a DataFrame. An index other than 0, 1, 2, … becomes its first columns."""
    check_cells(frame.size)
    own = _frequency(frame, reading)
    if own and reading.frequency in (None, timeline.describe(own)):
        reading.frequency = own
    headings = _levels(frame.columns)
    if len(headings) > 1 and any(level.dtype.kind == "M" or isinstance(level, pd.PeriodIndex) for level in headings):
        frame = frame.stack(list(range(len(headings))), future_stack=True).to_frame("value")  # Groups above dates.
    levels = [] if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))) else _levels(frame.index)
    unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    names = [f"series_{label + 1}" if unnamed else clean(as_text(label)) for label in frame.columns]
    names = distinct([*(as_text(level.name) or "index" for level in levels), *names])
    columns = map(_column, [*levels, *(column for _, column in frame.items())])
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return Table(cells.set_axis(range(1, len(cells) + 1)), index=names[0] if len(levels) == 1 else None)


def _levels(axis: pd.Index) -> list[pd.Index]:
    return [axis.get_level_values(at) for at in range(axis.nlevels)]


def _frequency(frame: pd.DataFrame, reading: Reading) -> str | None:
    """The frequency that the index carries, or else the periods that are the frame's only times."""
    parts = [*_levels(frame.index), *_levels(frame.columns), *(column for _, column in frame.items())]
    times = [part for part in parts if part.dtype.kind == "M" or isinstance(part.dtype, pd.PeriodDtype)]
    own = timeline.declared(frame.index) if reading.time is None else None
    return own or (timeline.declared(times[0]) if len(times) == 1 and times[0].dtype.kind != "M" else None)


def _column(column: pd.Series | pd.Index) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    return pd.Series([cell if isinstance(cell, float) else tidy(as_text(cell)) for cell in column], dtype=object)
