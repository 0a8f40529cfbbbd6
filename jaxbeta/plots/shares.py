"""The figure of shares that sum to one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from jaxbeta.plots import canvas
from jaxbeta.plots.canvas import INK, MUTED, PALETTE

_LEAST_GAP = 0.05  # Between two names, as a share of the height.


def stacked(heading: str, names: Sequence[str], fitted: pd.DataFrame, forecast: pd.DataFrame | None) -> Figure:
    """The means of two tidy tables, which add up, piled from the first part on. The forecast is paler."""
    figure, (axes,) = canvas.panels(heading, [""], height=4.0)
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, box.width - 0.13, box.height + 0.3 / figure.get_figheight()))
    table = fitted if forecast is None else pd.concat([fitted, forecast])
    times = canvas.positions(pd.Index(table["time"][table["series"] == names[0]]))
    means, last = np.stack([table["mean"][table["series"] == name] for name in names]), len(fitted) // len(names) - 1
    colours = PALETTE if len(names) <= len(PALETTE) else colormaps["tab20"](np.arange(len(names)) % 20)
    axes.stackplot(times[: last + 1], means[:, : last + 1], colors=colours, alpha=0.85, linewidth=0)
    if forecast is not None:
        axes.stackplot(times[last:], means[:, last:], colors=colours, alpha=0.5, linewidth=0)
        axes.axvline(times[last], color=INK, linewidth=0.8)
        axes.text(times[last], 1.01, "forecast", size=8, color=MUTED, transform=axes.get_xaxis_transform())
    canvas.time_axis(axes, times)
    axes.margins(0, 0)

    # Each name stands level with the end of its band, as far as the names of thin bands leave room.
    ends = pd.DataFrame(means.T).ffill().to_numpy()[-1]
    steps = min(_LEAST_GAP, 1 / len(names)) * np.arange(len(names))
    heights = np.maximum.accumulate((ends.cumsum() - ends / 2) / ends.sum() - steps)
    for name, height, colour in zip(names, np.minimum(heights, 1 - steps[-1]) + steps, colours, strict=False):
        label = canvas.shortened(name, 20)
        axes.text(
            1.01, height, label, va="center", size=8.5, color=colour, transform=axes.transAxes, **canvas.as_text()
        )
    return figure
