"""Figures that show whether a fit can be trusted."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import ticker
from matplotlib.figure import Figure

from jaxbeta.plots import canvas
from jaxbeta.plots.canvas import BLUE, INK, MUTED, ORANGE, PALETTE, RULE

_FARTHEST_RESIDUAL = 6
_POINTS_A_TRACE = 400


def residuals(heading: str, table: pd.DataFrame) -> Figure:
    """Quantile residuals, a column a series, against the range that should hold 95% of them."""
    figure, panels = canvas.panels(heading, list(table))
    times = canvas.positions(table.index)
    limit = float(np.clip(table.abs().max().fillna(0).max(), 3, _FARTHEST_RESIDUAL))
    for axes, name in zip(panels, table, strict=True):
        values = table[name].to_numpy()
        far = np.abs(values) > limit
        entries = {"95% expected": axes.axhspan(-1.96, 1.96, color=RULE, alpha=0.6, linewidth=0)}
        axes.axhline(0, color=MUTED, linewidth=0.6)
        axes.plot(times, np.where(far, np.nan, values), ".", color=BLUE, markersize=canvas.dot_size(axes, len(times)))
        axes.plot(times[far], limit * np.sign(values[far]), "D", color=ORANGE, markersize=3.5)
        axes.set_ylim(-1.1 * limit, 1.1 * limit)
        canvas.time_axis(axes, times)
    beyond = {f"beyond ±{limit:g}": panels[0].lines[-1]} if (table.abs() > limit).any(axis=None) else {}
    canvas.legend(figure, entries | beyond)
    return figure


def calibration(heading: str, probabilities: pd.DataFrame) -> Figure:
    """From each observation's predictive probability, a column a series: their histogram, and intervals' coverage."""
    titles = ["Predictive probability of the data: flat is ideal", "Coverage of central intervals, by their level"]
    figure, (histogram, coverage) = canvas.panels(heading, titles, height=2.4)
    columns = [column.dropna().to_numpy() for _, column in probabilities.items() if column.notna().any()]
    pooled, levels = np.concatenate([[], *columns]), np.linspace(0, 1, 41)
    counts, edges = np.histogram(pooled, 10, (0, 1))
    histogram.bar(edges[:-1] + 0.05, 10 * counts / max(len(pooled), 1), 0.092, color=BLUE, alpha=0.55)
    entries = {"ideal": histogram.axhline(1, color=INK, linewidth=0.9, linestyle="--")}
    coverage.plot([0, 1], [0, 1], color=INK, linewidth=0.9, linestyle="--")

    def covered(values: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(np.abs(2 * values - 1)), levels, side="right") / max(len(values), 1)

    for column in columns if len(columns) > 1 else ():
        entries["each series"] = coverage.plot(levels, covered(column), color=BLUE, linewidth=0.7, alpha=0.3)[0]
    entries["all data"] = coverage.plot(levels, covered(pooled), color=BLUE, linewidth=2)[0]
    histogram.set_xlim(0, 1)
    coverage.set(xlim=(0, 1), ylim=(0, 1.01))
    for axis in (coverage.xaxis, coverage.yaxis):
        axis.set_major_locator(ticker.MultipleLocator(0.25))
        axis.set_major_formatter(lambda value, _: f"{value:.0%}")
    canvas.legend(figure, entries)
    return figure


def traces(heading: str, draws: Mapping[str, Float[np.ndarray, "chain draw"]]) -> Figure:
    """The first chains of each parameter, draw by draw."""
    figure, panels = canvas.panels(heading, list(draws), height=None if len(draws) == 1 else 1.15)
    for axes, chains in zip(panels, draws.values(), strict=True):
        shown = np.arange(0, chains.shape[1], -(-chains.shape[1] // _POINTS_A_TRACE))
        for chain, colour in zip(chains, PALETTE, strict=False):
            axes.plot(shown, chain[shown], color=colour, linewidth=0.5, alpha=0.7)
        if chains.min() > 0 and chains.max() > 20 * np.median(chains):  # Or a long tail would hide the rest.
            canvas.logarithmic(axes, "y", chains)
        canvas.time_axis(axes, pd.Index(shown))
    return figure
