"""Figures of how weight is spread over orders and periods."""

import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from jaxbeta.plots import canvas
from jaxbeta.plots.canvas import BLUE, INK, ORANGE


def orders(heading: str, probabilities: pd.DataFrame) -> Figure:
    """The probability of each order, a column a series, with the most probable marked."""
    figure, panels = canvas.panels(heading, list(probabilities))
    for axes, (_, column) in zip(panels, probabilities.items(), strict=True):
        axes.bar(column.index, column, color=[ORANGE if top else BLUE for top in column == column.max()], alpha=0.8)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(int(22 * axes.get_position().width) + 2, integer=True))
        axes.set(xlim=(column.index[0] - 0.6, column.index[-1] + 0.6), ylim=(0, 1.05 * probabilities.max(axis=None)))
    return figure


def periodogram(heading: str, table: pd.DataFrame) -> Figure:
    """The intensity at each period, for each series, with the strongest period named."""
    groups = dict(iter(table.groupby("series", sort=False)))
    figure, panels = canvas.panels(heading, list(map(str, groups)))
    for axes, own in zip(panels, groups.values(), strict=True):
        peak = own.iloc[own["intensity"].argmax()]
        axes.vlines(own["period"], 0, own["intensity"], color=BLUE, linewidth=1.2)
        axes.plot(peak["period"], peak["intensity"], "o", color=ORANGE, markersize=4)
        place = peak["period"], peak["intensity"]
        axes.annotate(f"{place[0]:.3g}", place, (-5, 0), textcoords="offset points", ha="right", size=8, color=INK)
        axes.set(xscale="log", ylim=(0, 1.15 * peak["intensity"] or 1))
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    return figure
