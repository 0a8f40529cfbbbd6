"""What a netCDF file must pass before any of its arrays is read, since it may have come from anyone.

HDF5 lets a file stand for parts of other files, and declare arrays that it does not hold. jaxbeta writes neither.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import h5netcdf
import h5py

from jaxbeta.allowance import Allowance
from jaxbeta.errors import InputError

_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
"""Those built into HDF5. Any other would make it look for a plugin."""

_NUMBER_BYTES, _CHARACTER_BYTES = 8, 4  # In memory, whatever they take in the file.


def require_self_contained(path: Path, allowance: Allowance) -> None:
    """Refuse a file that refers to others, or whose arrays would take more memory than the allowance."""
    with h5py.File(path) as file:
        arrays = list(_arrays(file, path))
        for array in arrays:
            _require_stored_here(array, path)
        stored = sum(_bytes(array) for array in arrays)
        allowance.require(stored)
        texts = sum(_text_bytes(array, allowance) for array in arrays if array.dtype.kind == "O")
    # A netCDF reader pads each array to the sizes of its dimensions.
    with h5netcdf.File(path, phony_dims="sort") as root:
        variables = [variable for group in (root, *root.groups.values()) for variable in group.variables.values()]
        padded = sum(math.prod(variable.shape) * _element_bytes(variable) for variable in variables)
    allowance.spend(max(stored, padded) + texts)


def _arrays(group: h5py.Group, path: Path) -> Iterator[h5py.Dataset]:
    """The arrays of the root and of its groups. No link is followed before it is known to stay in the file."""
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise _refusal(path, name, "is a link")
        member = group[name]
        if isinstance(member, h5py.Dataset):
            yield member
        elif isinstance(member, h5py.Group) and isinstance(group, h5py.File):
            yield from _arrays(member, path)
        else:
            raise _refusal(path, member.name, "is neither an array nor one of a fit's groups")


def _require_stored_here(array: h5py.Dataset, path: Path) -> None:
    if array.is_virtual or array.external:
        raise _refusal(path, array.name, "takes its content from another file")
    creation = array.id.get_create_plist()
    filters = [creation.get_filter(number)[0] for number in range(creation.get_nfilters())]
    if not _FILTERS.issuperset(filters) or len(set(filters)) < len(filters):
        raise _refusal(path, array.name, "is compressed in an unknown way")
    if array.dtype.kind not in "biuf" and not h5py.check_string_dtype(array.dtype):
        raise _refusal(path, array.name, "holds neither numbers nor text")


def _refusal(path: Path, name: str, reason: str) -> InputError:
    return InputError(
        f"Refusing {path}: {name!r} in it {reason}, which is never so in a file that jaxbeta saved. Ask for the "
        "original file, or fit again."
    )


def _element_bytes(array: h5py.Dataset | h5netcdf.Variable) -> int:
    return max(getattr(array.dtype, "itemsize", 0), _NUMBER_BYTES)


def _bytes(array: h5py.Dataset) -> int:
    """A chunk is read whole, even if it is larger than its array."""
    return max(array.size, math.prod(array.chunks or ())) * _element_bytes(array)


def _text_bytes(array: h5py.Dataset, allowance: Allowance) -> int:
    """Every text counts as long as the longest, as in NumPy's arrays.

    Many elements may point to one text that fills the file, so only as many are read at once as could all do so.
    """
    if not array.size:
        return 0
    if array.ndim != 1:
        return array.size * allowance.file_bytes * _CHARACTER_BYTES
    step, longest = max(allowance.limit // allowance.file_bytes, 1), 0
    for first in range(0, array.size, step):
        longest = max(longest, *map(len, array[first : first + step]))
        allowance.require(array.size * longest * _CHARACTER_BYTES)
    return array.size * longest * _CHARACTER_BYTES
