"""Writing groups as netCDF-4: in little memory, in no more bytes than the numbers need, and surviving a full disk."""

import io
import zlib
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from jaxbeta.files import atomic
from jaxbeta.inference.model import Groups

_SLAB = 2**18  # Numbers at a time.
_SAMPLE = 2**13  # Numbers that show whether a variable is worth compressing.


def write(path: str | Path, attributes: dict[str, Any], groups: Groups, rounded: Collection[str] = ()) -> None:
    """Save the groups under a root with these attributes. The draws of the `rounded` ones keep float32's digits."""
    # An exception from the file leaves HDF5 in a broken state, and Ctrl-C raises one in the main thread alone.
    with atomic(path) as scratch, _Forgiving(scratch) as file, ThreadPoolExecutor(1) as thread:
        thread.submit(_write, file, attributes, groups, rounded).result()


def _write(file: "_Forgiving", attributes: dict[str, Any], groups: Groups, rounded: Collection[str]) -> None:
    draws = {name: _plain_draws(group) for name, group in groups.items()}
    rest = {name: group.drop_vars(draws[name]) for name, group in groups.items()}
    xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **rest}).to_netcdf(file, engine="h5netcdf")
    file.check()
    with h5netcdf.File(file, "r+") as root:
        for name, group in groups.items():
            for label in draws[name]:
                _add(file, root[name], label, group.variables[label], name in rounded)
    file.check()


def _plain_draws(group: xr.Dataset) -> list[str]:
    """The variables that are numbers by chain and draw, which need none of xarray's encodings."""
    variables = {str(name): group.variables[name] for name in group.data_vars}
    return [
        name for name, v in variables.items() if v.dims[:2] == ("chain", "draw") and v.dtype.kind in "fiu" and v.size
    ]


def _add(file: "_Forgiving", group: h5netcdf.Group, name: str, variable: xr.Variable, rounded: bool) -> None:
    """Write one variable a slab at a time, where xarray would convert a whole group first."""
    values = variable.to_numpy()
    step = max(_SLAB // values[0, 0].size, 1)
    slabs = [(c, slice(d, d + step)) for c in range(len(values)) for d in range(0, values.shape[1], step)]
    with np.errstate(over="ignore"):
        narrow = values.dtype == np.float64 and all(
            rounded or np.array_equal(values[slab], values[slab].astype(np.float32), equal_nan=True) for slab in slabs
        )
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    dtype = np.dtype(np.float32) if narrow else values.dtype
    stored = group.create_variable(name, variable.dims, dtype, **_compression(values[0, :step], dtype))
    # By netCDF's conventions, a reader gives the values the type of their scale factor.
    stored.attrs.update(variable.attrs | ({"scale_factor": np.float64(1)} if narrow else {}))
    for slab in slabs:
        stored[slab] = values[slab].astype(stored.dtype, copy=False)
        file.check()


def _compression(slab: np.ndarray, dtype: np.dtype) -> dict[str, Any]:
    """Deflate for draws that repeat themselves, as a fixed season does. On any others it is slow and gains little."""
    sample = slab[: max(_SAMPLE // slab[0].size, 1)].astype(dtype).tobytes()
    if slab.size < _SAMPLE or len(zlib.compress(sample, 1)) > len(sample) / 2:
        return {}
    return {"chunks": (1, *slab.shape), "compression": "gzip", "compression_opts": 1}


class _Forgiving(io.FileIO):
    """A file whose writes seem never to fail, because after a failure HDF5 ends Python with a segmentation fault.

    What the disk refuses stays in memory, for HDF5 to read back, until `check` raises the error.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self.refused: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self.failure:
            raise self.failure

    def write(self, data: Any) -> int:
        content, start, done = memoryview(data).cast("B"), self.tell(), 0
        try:
            while done < len(content) and not self.failure:
                done += super().write(content[done:])
        except OSError as error:
            self.failure = error
        if self.failure:
            self.refused.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        room, start = memoryview(buffer).cast("B"), self.tell()
        done = super().readinto(room) or 0
        if not self.failure:
            return done
        room[done:] = bytes(len(room) - done)
        for place, content in self.refused:
            first, last = max(place, start), min(place + len(content), start + len(room))
            if first < last:
                room[first - start : last - start] = content[first - place : last - place]
        self.seek(start + len(room))
        return len(room)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0
