"""Redraw the chart of the performance page from the tables on that page."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent


def column(heading: str) -> dict[str, str]:
    """The cells under this heading, by the names of their rows."""
    tables = re.findall(r"(?m)(?:^\|.*\n)+", (DOCS / "performance.md").read_text("utf-8"))
    cells = ([[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()] for table in tables)
    headings, _, *rows = next(table for table in cells if heading in table[0])
    return {row[0]: row[headings.index(heading)] for row in rows}


def number(cell: str) -> float:
    return float(re.sub(r"[^\d.]", "", cell))


def chart() -> Figure:
    """Each panel's forecast error beside the wait for it."""
    waits = column("Cold")
    *panels, _mean = column("Ensemble").items()
    errors = {name: number(cell) for name, cell in panels}
    names = sorted(errors, key=errors.__getitem__, reverse=True)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    left.bar_label(left.barh(names, [100 * (1 - errors[name]) for name in names], 0.6), fmt="%.0f%%", padding=3)
    left.set_title("Less forecast error (CRPS) than\nthe average of ETS, ARIMA and Theta", loc="left", size=10)
    bars = right.barh(names, [number(waits[name]) for name in names], 0.6, color="0.6")
    right.bar_label(bars, [waits[name] for name in names], padding=3)
    right.set_title("Processor time to a converged fit,\nwith compilation", loc="left", size=10)
    for axes in left, right:
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.set_xticks([])
        axes.tick_params(length=0)
        axes.margins(x=0.3)
    return figure


if __name__ == "__main__":
    chart().savefig(DOCS / "pictures" / "performance.png", dpi=110)
