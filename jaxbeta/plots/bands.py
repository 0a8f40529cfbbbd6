"""Figures of estimates with their intervals. A band is a table with series, median, lower and upper, in time order."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxbeta.plots import canvas
from jaxbeta.plots.canvas import BLUE, INK, MUTED, ORANGE, PALETTE


def fan(heading: str, data: pd.DataFrame, fitted: pd.DataFrame, forecasts: Mapping[float, pd.DataFrame]) -> Figure:
    """A panel for each column of `data`, with the band of its mean and, by level, those of its forecast."""
    figure, panels = canvas.panels(heading, list(data))
    widest = forecasts[max(forecasts)] if forecasts else None
    future = data.index[:0] if widest is None else pd.Index(widest["time"][widest["series"] == data.columns[0]])
    times = canvas.positions(data.index.append(future))
    past, ahead = times[: len(data)], times[len(data) :]
    size = canvas.dot_size(panels[0], len(times))
    for axes, name in zip(panels, data, strict=True):
        own = _of(fitted, name).tail(len(data))
        entries = {"data": axes.plot(past, data[name], ".", color=INK, markersize=size, mew=0.4, zorder=3)[0]}
        line = axes.plot(past, own["median"], color=BLUE, linewidth=1)[0]
        shown = entries | {"fitted mean": (canvas.band(axes, past, own, BLUE), line)}
        if widest is not None:
            areas = [canvas.band(axes, ahead, _of(table, name), ORANGE) for table in forecasts.values()]
            style = "-" if len(ahead) > 1 else "o"
            line = axes.plot(ahead, _of(widest, name)["median"], style, color=ORANGE, linewidth=1.4)[0]
            shown["forecast, " + ", ".join(f"{100 * level:g}%" for level in sorted(forecasts))] = (areas[0], line)
        canvas.time_axis(axes, times)
    canvas.legend(figure, shown)
    return figure


def prior(heading: str, data: pd.DataFrame, paths: xr.DataArray, tables: Mapping[float, pd.DataFrame]) -> Figure:
    """A panel for each column of `data`, with the bands of its prior by level, and a few of the `paths`."""
    figure, panels = canvas.panels(heading, list(data))
    times, levels = canvas.positions(data.index), ", ".join(f"{100 * level:g}%" for level in sorted(tables))
    for axes, name in zip(panels, data, strict=True):
        shown = {levels: [canvas.band(axes, times, _of(table, name), BLUE, 0.16) for table in tables.values()][-1]}
        for path in paths.sel(series=name).to_numpy():
            shown["single paths"] = axes.plot(times, path, color=BLUE, linewidth=0.6, alpha=0.7)[0]
        if data.notna().any(axis=None):
            shown["data"] = axes.plot(times, data[name], color=ORANGE, linewidth=1.4)[0]
        canvas.time_axis(axes, times)
    canvas.legend(figure, shown)
    return figure


def adjusted(heading: str, data: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """A panel for each column of `data`, with the band of its seasonally adjusted values."""
    figure, panels = canvas.panels(heading, list(data))
    times = canvas.positions(data.index)
    for axes, name in zip(panels, data, strict=True):
        own, raw = _of(table, name), axes.plot(times, data[name], color=MUTED, linewidth=0.7, alpha=0.7)[0]
        line = canvas.band(axes, times, own, BLUE), axes.plot(times, own["median"], color=BLUE, linewidth=1.2)[0]
        canvas.time_axis(axes, times)
    canvas.legend(figure, {"data": raw, "adjusted": line})
    return figure


def components(
    heading: str, table: pd.DataFrame, titles: Mapping[str, str], index: pd.Index, outliers: pd.DataFrame | None
) -> Figure:
    """A panel for each component that has a title, with a line a series where they differ; and one for `outliers`."""
    groups, extra = dict(iter(table.groupby("component", sort=False))), outliers is not None and len(outliers) > 0
    figure, panels = canvas.panels(heading, [*titles.values(), *["outliers ● and breaks ■"] * extra])
    times = canvas.positions(index)
    names = [name for name in table["series"].unique() if name]
    colours = dict(zip(names, PALETTE, strict=False)) if len(names) <= len(PALETTE) else {}
    for axes, part in zip(panels, (groups[name] for name in titles), strict=False):
        for name, own in part.groupby("series", sort=False):
            colour = colours.get(name, BLUE) if name else INK
            if not name or colours:
                canvas.band(axes, times, own, colour, 0.15)
            axes.plot(times, own["median"], color=colour, linewidth=1.1, alpha=1 if colours or not name else 0.45)
        if not colours and part["series"].iloc[0]:
            _name_extremes(axes, times, part)
        canvas.time_axis(axes, times)
    if outliers is not None and extra:
        _stems(panels[-1], outliers, index, colours)
    if len(colours) > 1:
        canvas.legend(figure, {name: Line2D([], [], color=colour) for name, colour in colours.items()})
    return figure


def over_time(heading: str, table: pd.DataFrame, index: pd.Index) -> Figure:
    """A panel for each series of a positive quantity, on one logarithmic scale."""
    groups = dict(iter(table.groupby("series", sort=False)))
    figure, panels = canvas.panels(heading, list(map(str, groups)))
    times = canvas.positions(index)
    for axes, own in zip(panels, groups.values(), strict=True):
        canvas.band(axes, times, own, BLUE)
        axes.plot(times, own["median"], color=BLUE, linewidth=1.1)
        canvas.logarithmic(axes, "y", table[["lower", "upper"]].to_numpy())
        canvas.time_axis(axes, times)
    return figure


def by_series(heading: str, table: pd.DataFrame) -> Figure:
    """An interval for each series of a positive quantity, on a logarithmic scale."""
    figure, (axes,) = canvas.panels(heading, [""], height=0.3 + 0.22 * len(table))
    rows, box = np.arange(len(table)), axes.get_position()
    axes.set_position((0.28, box.y0, 0.69, box.height + 0.3 / figure.get_figheight()))
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=3, alpha=0.4)
    axes.plot(table["median"], rows, "o", color=BLUE, markersize=4.5)
    axes.set_yticks(rows, [canvas.shortened(name, 38) for name in table["series"]], color=INK, **canvas.as_text())
    axes.set_ylim(len(table) - 0.4, -0.6)
    canvas.logarithmic(axes, "x", table[["lower", "upper"]].to_numpy())
    return figure


def _of(table: pd.DataFrame, series: str) -> pd.DataFrame:
    return table[table["series"] == series]


def _stems(axes: Axes, outliers: pd.DataFrame, index: pd.Index, colours: Mapping[str, str]) -> None:
    """Each shock at its time, with the dates of the largest rise and the largest fall."""
    times, rows = canvas.positions(index), index.get_indexer(pd.Index(outliers["time"]))
    sizes = outliers["size"].to_numpy()
    shades = [colours.get(name, BLUE) if name else INK for name in outliers["series"]]
    axes.plot(times[[0, -1]], [0, 0], color=MUTED, linewidth=0.7)
    axes.vlines(times[rows], 0, sizes, colors=shades, linewidth=1)
    for kind, marker in ("outlier", "o"), ("break", "s"):
        chosen = np.flatnonzero(outliers["kind"] == kind)
        axes.scatter(times[rows[chosen]], sizes[chosen], 14, [shades[n] for n in chosen] or INK, marker=marker)
    for n in (n for signed in (sizes > 0, sizes < 0) for n in np.flatnonzero(signed)[:1]):
        late, label = rows[n] > len(index) / 2, f"  {index.astype(str)[rows[n]]}  "
        side = "right" if late else "left"
        axes.text(times[rows[n]], sizes[n], label, ha=side, va="center", size=8, color=MUTED, **canvas.as_text())
    axes.margins(y=0.12)
    canvas.time_axis(axes, times)


def _name_extremes(axes: Axes, times: pd.Index, part: pd.DataFrame) -> None:
    """Among too many lines for a legend, name the two that end highest and lowest."""
    last = part.groupby("series", sort=False)["median"].last().dropna().sort_values()
    axes.margins(y=0.14)
    for name, side in zip(last.index[[0, -1]] if len(last) else (), ("top", "bottom"), strict=False):
        label = canvas.shortened(name, 30)
        axes.text(times[-1], last[name], label, ha="right", va=side, size=8, color=MUTED, **canvas.as_text())
