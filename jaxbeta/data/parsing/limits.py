"""How much `read` takes on. Beyond these it refuses before it allocates."""

from jaxbeta.errors import InputError

MAX_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000


def check_bytes(size: int) -> None:
    """Refuse a file, or its unpacked content, of this many bytes if that is too many."""
    if size > MAX_BYTES:
        raise InputError(f"The content is over the limit of {MAX_BYTES >> 20} MB. Export only the series you need.")


def check_cells(count: int) -> None:
    """Refuse a table of this many cells if that is too many."""
    if count > MAX_CELLS:
        raise InputError(
            f"The table has about {count:,} cells, over the limit of {MAX_CELLS:,}. Keep only the series you need."
        )
