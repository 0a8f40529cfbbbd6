"""A study's figures, with a panel for each parameter."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxbeta.plots import canvas
from jaxbeta.plots.canvas import BLUE, INK, MUTED, ORANGE, PALETTE, RULE

_MOST_PARAMETERS, _MOST_SCENARIOS = 23, 32
_LINE = 0.16  # Inches for each scenario.


def errors(rows: pd.DataFrame, level: float) -> Figure:
    """The spread of estimate minus truth, and the bias with two Monte Carlo errors on each side."""
    figure, cells = _by_scenario("Estimate minus truth", rows, 0)
    entries = {}
    for axes, place, own in cells:
        values = own["bias"].dropna()
        entries["middle 90%"] = axes.plot(values.quantile([0.05, 0.95]), [place] * 2, color=BLUE, alpha=0.3, lw=4)[0]
        entries["bias ± 2 MCSE"] = _interval(
            axes, place, values.mean(), values.mean() + np.array([-2, 2]) * values.sem()
        )
    canvas.legend(figure, entries)
    return figure


def coverage(rows: pd.DataFrame, level: float) -> Figure:
    """The share of intervals that hold the truth, with Wilson's interval, which stays open at 100%."""
    figure, cells = _by_scenario(f"Coverage of {100 * level:g}% intervals", rows, level)
    entries = {}
    for axes, place, own in cells:
        test = scipy.stats.binomtest(int(own["coverage"].sum()), int(own["coverage"].count()))
        entries["with 95% limits"] = _interval(
            axes, place, test.statistic, np.array(test.proportion_ci(method="wilson"))
        )
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    canvas.legend(figure, entries)
    return figure


def ranks(rows: pd.DataFrame, level: float) -> Figure:
    """The ranks' distribution function less the uniform one, inside the band that holds 95% of uniform samples."""
    rows, heading = _shown("Ranks of the truth: distribution function minus uniform", rows, len(PALETTE))
    names, grid = list(rows["scenario"].unique()), np.linspace(0, 1, 201)
    figure, panels = canvas.panels(heading, [*rows["parameter"].unique(), *["Scenarios"] * (len(names) > 1)] or [""])
    for axes, (_, parameter) in zip(panels, rows.groupby("parameter", sort=False), strict=False):
        counts = parameter.groupby("scenario")["rank"].count()
        limit = scipy.stats.kstwo.ppf(0.95, max(counts.min(), 1))
        axes.axhspan(-limit, limit, color=RULE, alpha=0.6, linewidth=0)
        for name, own in parameter.dropna(subset="rank").groupby("scenario", sort=False):
            below = np.searchsorted(np.sort(own["rank"]), grid, side="right") / len(own)
            axes.plot(grid, below - grid, color=PALETTE[names.index(name)], linewidth=1)
        axes.set_xlim(0, 1)
    if len(names) > 1:
        _key(panels[-1], names, PALETTE)
    return figure


KINDS: dict[str, Callable[[pd.DataFrame, float], Figure]] = {"errors": errors, "coverage": coverage, "ranks": ranks}


def _shown(heading: str, rows: pd.DataFrame, most_scenarios: int) -> tuple[pd.DataFrame, str]:
    """The rows that have a truth and fit in a figure, and a heading that says what does not."""
    rows = rows.dropna(subset="bias")
    for column, most in ("scenario", most_scenarios), ("parameter", _MOST_PARAMETERS):
        if len(names := rows[column].unique()) > most:
            rows, heading = rows[rows[column].isin(names[:most])], f"{heading}; {most} of {len(names)} {column}s"
    return rows, heading if len(rows) else f"{heading}: nothing to show"


def _by_scenario(
    heading: str, rows: pd.DataFrame, ideal: float
) -> tuple[Figure, Iterator[tuple[Axes, int, pd.DataFrame]]]:
    """Panels with a line for each scenario, and each line's panel, place and rows."""
    rows, heading = _shown(heading, rows, _MOST_SCENARIOS)
    names, parameters = list(rows["scenario"].unique()), list(rows["parameter"].unique())
    titles = [*["Scenarios"] * (len(names) > 1), *parameters] or [""]
    figure, panels = canvas.panels(heading, titles, height=max(0.4, _LINE * len(names)))
    if len(names) > 1:
        _key(panels.pop(0), [f"{number + 1}: {name}" for number, name in enumerate(names)], (INK,) * len(names))
    for axes in panels:
        axes.axvline(ideal, color=MUTED, linewidth=0.8, linestyle="--")
        axes.set(ylim=(max(len(names), 1) + 0.5, 0.5), yticks=range(1, len(names) + 1) if len(names) > 1 else [])
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    groups = rows.groupby(["parameter", "scenario"], sort=False)
    return figure, ((panels[parameters.index(p)], names.index(s) + 1, own) for (p, s), own in groups)


def _interval(axes: Axes, place: int, centre: float, limits: np.ndarray) -> Line2D:
    axes.plot(limits, [place] * 2, color=ORANGE, linewidth=1.4)
    return axes.plot(centre, place, "o", color=ORANGE, markersize=3.5)[0]


def _key(axes: Axes, labels: list[str], colours: tuple[str, ...]) -> None:
    axes.set_axis_off()
    letters = int(180 * axes.get_position().width)
    for number, (label, colour) in enumerate(zip(labels, colours, strict=False)):
        height = 1 - (number + 0.5) / len(labels)
        axes.text(0, height, canvas.shortened(label, letters), size=7.5, color=colour, va="center", **canvas.as_text())
