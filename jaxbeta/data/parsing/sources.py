"""From whatever `read` was given to a table. A file's kind is told by its content, since names lie."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbeta.data import timeline
from jaxbeta.data.options import Reading, option
from jaxbeta.data.parsing import delimited, header, limits, workbook
from jaxbeta.data.parsing.table import Table, from_frame
from jaxbeta.data.parsing.text import find, quoted
from jaxbeta.errors import InputError

_FOREIGN = {
    rb"%PDF": "a PDF document",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file, such as a saved fit",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "a Stata file, which pandas.read_stata opens",
    rb"\$FL[23]|.{0,60}ASCII SPSS PORT FILE": "an SPSS file, which pandas.read_spss or pyreadstat opens",
    rb"\0{12}\xc2\xea\x81[\x60\x63]|HEADER RECORD\*{7}": "a SAS file, which pandas.read_sas opens",
    rb"RD[ABX][23]\n|X\n\0\0\0": "an R data file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"ARROW1|FEA1": "a Feather file, which pandas.read_feather opens",
    rb"SQLite format": "an SQLite database",
    rb"\x93NUMPY": "a NumPy file, which numpy.load opens",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "packed by something other than zip or gzip",
}
"""How the files begin that are not read."""


def load(data: Any, reading: Reading) -> Table:
    """The table in a file, a DataFrame, a Series or an array."""
    if isinstance(data, str | os.PathLike | io.IOBase):
        return _from_bytes(_content(data), reading)
    return _from_frame(as_frame(data), reading)


def _from_frame(frame: pd.DataFrame, reading: Reading) -> Table:
    """The table of a DataFrame, whose types may tell the frequency."""
    levels = [axis.get_level_values(at) for axis in frame.axes for at in range(axis.nlevels)]
    periods = [times for times in (*levels, *(column for _, column in frame.items())) if _is_period(times)]
    own = timeline.declared(frame.index) if reading.time is None else None
    dated = [level for level in levels if isinstance(level, pd.DatetimeIndex)] or any(
        t.kind == "M" for t in frame.dtypes
    )
    own = own or (timeline.declared(periods[0]) if len(periods) == 1 and not dated else None)
    if own and (reading.frequency is None or reading.frequency == timeline.describe(own)):
        reading.frequency = own
    headings = levels[frame.index.nlevels :]
    if len(headings) > 1 and any(level.dtype.kind == "M" or _is_period(level) for level in headings):
        frame = frame.stack(list(range(len(headings))), future_stack=True).to_frame("value")  # Groups above dates.
    return from_frame(frame)


def _is_period(times: pd.Index | pd.Series) -> bool:
    return isinstance(times.dtype, pd.PeriodDtype)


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
    for start, kind in _FOREIGN.items():
        if re.match(start, content[:200]):
            raise InputError(f"This is {kind}. Give a CSV or TSV file, a workbook, a Parquet file or a DataFrame.")
    if content.startswith(b"PAR1"):
        return _from_frame(_parquet(content), reading)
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
