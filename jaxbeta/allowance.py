"""The memory that a saved file may ask for when it is read. A small file can declare arrays of any size."""

import math
from pathlib import Path

from jaxbeta.errors import InputError, between

_DEFLATE_RATIO = 1032  # No data deflate to less than this share of their size.
_USUAL_RATIO = 20  # Well above what whole fits and studies reach, since most of their numbers are random.
_REPETITIVE_BYTES = 2 * 10**9  # Draws that all repeat themselves fill no more than a fit's default `memory`.


class Allowance:
    """What is left of the bytes that one file may take in memory.

    Args:
        path: The file.
        memory: The gigabytes that the user allows. By default they follow from the size of the file.
        remedy: What the refusal tells the user to do.
    """

    def __init__(self, path: Path, memory: float | None, remedy: str) -> None:
        self.path, self.remedy, self.spent = path, remedy, 0
        self.file_bytes = max(path.stat().st_size, 1)
        if memory is None:
            self.limit = min(_DEFLATE_RATIO * self.file_bytes, _REPETITIVE_BYTES + _USUAL_RATIO * self.file_bytes)
        else:
            self.limit = int(1e9 * between("memory", memory, 0, math.inf))

    def require(self, size: int) -> None:
        """Refuse the file unless there is room for so many more bytes."""
        if self.spent + size > self.limit:
            raise InputError(
                f"{self.path} has {self.file_bytes:,} bytes and asks for {(self.spent + size) / 1e9:.3g} GB of memory, "
                f"where {self.limit / 1e9:.3g} GB are allowed. {self.remedy}"
            )

    def spend(self, size: int) -> None:
        """Take so many bytes, or refuse the file."""
        self.require(size)
        self.spent += size
