"""The options of `read` that say what the numbers mean, checked before any file is opened."""

import dataclasses
import math
import numbers
from pathlib import Path
from typing import Any

from jaxbeta.errors import InputError, between, require_known
from jaxbeta.files import is_file
from jaxbeta.tables import options

CHOICES = {"boundary": ("error", "missing", "nudge", "keep"), "support": ("unit", "real"), **options.CHOICES}


@dataclasses.dataclass
class RateReading(options.Reading):
    """A reading with all the keywords of `jaxbeta.read`."""

    bounds: tuple[float, float] | None = None
    boundary: str = "error"
    support: str | None = None
    trials: Any = None
    rounding: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_known("boundary", [self.boundary or "error"], CHOICES["boundary"])
        require_known("support", [self.support or "unit"], CHOICES["support"])
        self.bounds = None if self.bounds is None else _bounds(self.bounds)
        if self.rounding is not None and (not isinstance(self.rounding, numbers.Real) or self.rounding != 0):
            between("rounding, unless it is 0,", self.rounding, 0, math.inf)
        if self.trials is not None:
            self.trials, self.boundary = trials_source(self.trials), "keep"
            if self.support == "real":
                raise InputError('Trials go with rates, but support="real" reads any numbers. Leave one of them out.')
        if isinstance(self.trials, str):
            self.beside, self.habits["trials"] = (self.trials,), self.trials


def trials_source(given: Any) -> Any:
    """Trials as a number, a path, a column's name or a table. On the command line the first three are all text."""
    if isinstance(given, str) and is_file(Path(given)):
        return Path(given)
    try:
        given = float(given) if isinstance(given, str) else given.item() if getattr(given, "ndim", 1) == 0 else given
    except ValueError:
        return given
    return between("trials", given, 0, math.inf) if isinstance(given, numbers.Real) else given


def _bounds(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"bounds must be two finite numbers, the lower first, such as (0, 100), not {given!r}.")
    return low, high
