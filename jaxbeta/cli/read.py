"""`jaxbeta read`."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxbeta.cli.flags import ReadFlags, keywords
from jaxbeta.errors import note


def read(data: Annotated[Path, Parameter(allow_leading_hyphen=True)], /, *, reading: ReadFlags | None = None) -> None:
    """Show what is understood of a data file: time,series,value as CSV, with each guess on standard error.

    Times are the first days of their periods, values are proportions, and a missing value is empty. Rows are
    sorted by time and name, so that two saves of a table can be compared.

    Args:
        data: A CSV, TSV, Excel or Parquet file, or - for standard input.
    """
    import numpy as np
    import pandas as pd

    from jaxbeta.data import reader
    from jaxbeta.files import write_csv

    rates = reader.read(sys.stdin.buffer if str(data) == "-" else data, **keywords(reading))
    for text in rates.notes:
        note(text)
    note(f"Read {rates}.")
    order = sorted(range(len(rates.names)), key=lambda series: rates.names[series].casefold())
    times, names = rates.index.repeat(len(order)), np.tile(np.array(rates.names, object)[order], len(rates.index))
    write_csv(pd.DataFrame({"time": times, "series": names, "value": rates.values[:, order].ravel()}))
