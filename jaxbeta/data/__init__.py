"""From a file or a table to `Rates`."""

from jaxbeta.errors import InputError


class BoundaryError(InputError):
    """Values lie exactly on the bounds. A caller whose model can take them reads again with boundary="keep"."""
