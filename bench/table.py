"""A row of results, and the Markdown table of them."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    """One measure. A figure that was not measured is NaN, and `met` is None where there is no verdict."""

    measure: str
    ours: float
    peer: float
    unit: str
    ratio: float
    target: str
    met: bool | None
    note: str = ""

    def plain(self) -> "Row":
        """The row with Python's numbers in place of NumPy's or JAX's, as JSON needs."""
        met = None if self.met is None else bool(self.met)
        return self._replace(ours=float(self.ours), peer=float(self.peer), ratio=float(self.ratio), met=met)


def skipped(measure: str, target: str, reason: str) -> Row:
    """The row of a measure that could not be taken."""
    return Row(measure, math.nan, math.nan, "", math.nan, target, None, f"skipped: {reason}")


def figure(measure: str, value: float, unit: str, target: str = "", met: bool | None = None, note: str = "") -> Row:
    """The row of a measure that has no peer."""
    return Row(measure, value, math.nan, unit, math.nan, target, met, note)


def _digits(value: float, suffix: str = "") -> str:
    if math.isnan(value):
        return ""
    return (f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}") + suffix


def markdown(rows: Iterable[Row]) -> str:
    """The rows as one table, with figures to three digits."""
    lines = [["Measure", "jaxbeta", "Peer", "Unit", "Ratio", "Target", "Met", "Note"]]
    lines.append(["---", "--:", "--:", "---", "--:", "---", "---", "---"])
    for row in rows:
        met = "" if row.met is None else "yes" if row.met else "**no**"
        figures = _digits(row.ours), _digits(row.peer), row.unit, _digits(row.ratio, "×")
        lines.append([row.measure, *figures, row.target, met, row.note])
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
