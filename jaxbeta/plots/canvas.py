"""The look that all figures share: a grid of small panels, with names kept as plain text."""

import functools
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, MUTED, RULE = "#1f2933", "#616e7c", "#e4e7eb"
BLUE, ORANGE = "#1f6fb2", "#d9730d"
PALETTE = (BLUE, ORANGE, "#1b9e77", "#b0479b", "#7a6a1f", "#56b4e9", "#c0392b", "#555555")

# Margins are set in inches: a layout engine would take longer than the drawing.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN_COLUMNS, _BETWEEN_ROWS = 10.0, 0.65, 0.15, 0.8, 0.35, 0.55, 0.58
_LETTERS_AN_INCH = 13


class Sheet(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def panels(heading: str, titles: Sequence[str], *, height: float | None = None) -> tuple[Figure, list[Axes]]:
    """A figure with a titled panel for each of `titles`, each `height` inches high."""
    count = len(titles)
    columns = 1 if count == 1 else 2 if count <= 6 else 3 if count <= 18 else 4
    rows = math.ceil(count / columns)
    height = height or {1: 3.0, 2: 1.75, 3: 1.3, 4: 1.0}[columns]
    width = (_WIDTH - _LEFT - _RIGHT - (columns - 1) * _BETWEEN_COLUMNS) / columns
    total = _TOP + _BOTTOM + rows * height + (rows - 1) * _BETWEEN_ROWS
    figure = Sheet(figsize=(_WIDTH, total), dpi=130, facecolor="white")
    figure.set_layout_engine("none")
    figure.text(0.015, 1 - 0.28 / total, heading, size=11.5, weight="bold", color=INK, **as_text())
    found = []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        left, top = _LEFT + column * (width + _BETWEEN_COLUMNS), _TOP + row * (height + _BETWEEN_ROWS)
        axes = figure.add_axes((left / _WIDTH, 1 - (top + height) / total, width / _WIDTH, height / total))
        label = shortened(title, int(_LETTERS_AN_INCH * width))
        axes.set_title(label, loc="left", y=1, pad=5, size=9.5, color=INK, **as_text())
        _style(axes)
        found.append(axes)
    return figure, found


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """One legend for the figure, level with its heading."""
    place = (0.99, 1 - 0.24 / figure.get_figheight())
    options = {"frameon": False, "fontsize": 8.5, "labelcolor": MUTED, "handlelength": 1.4, "markerscale": 1.6}
    handles: list[Artist] = list(entries.values())
    columns = min(len(entries), 4)
    box = figure.legend(
        handles, [""] * len(entries), loc="center right", bbox_to_anchor=place, ncols=columns, **options
    )
    # Set afterwards, since a legend hides labels that start with an underscore.
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set(text=shortened(label, 22), **as_text())


def time_axis(axes: Axes, times: pd.Index) -> None:
    """Ticks that suit these times and the panel's width."""
    most = max(3, int(axes.get_position().width * _WIDTH * 1.3))
    axes.margins(x=0.01)
    if not isinstance(times, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most, integer=pd.api.types.is_integer_dtype(times)))
        return
    years = (times.max() - times.min()).days / 365
    if years >= 2.5:
        step = next((step for step in (1, 2, 5, 10, 20, 50) if years / step <= most + 1), 100)
        axes.xaxis.set_major_locator(dates.YearLocator(step))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%Y"))
        return
    locator = dates.AutoDateLocator(minticks=2, maxticks=max(most + 1, 6))
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))


def logarithmic(axes: Axes, side: str, limits: np.ndarray) -> None:
    """A logarithmic "x" or "y" axis that holds these `limits`."""
    limits = limits[np.isfinite(limits) & (limits > 0)]
    low, high = (limits.min() / 1.2, limits.max() * 1.2) if limits.size else (0.1, 1)
    axes.set(**{f"{side}scale": "log", f"{side}lim": (low, high)})
    axis = axes.xaxis if side == "x" else axes.yaxis
    decades = ticker.LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=5 if side == "y" else 10)
    axis.set_major_locator(decades if high > 8 * low else ticker.MaxNLocator(4))
    axis.set_major_formatter(lambda value, _: f"{value:.4g}".replace("e-0", "e−").replace("e+0", "e"))
    axis.set_minor_locator(ticker.NullLocator())


def positions(times: pd.Index) -> pd.Index:
    """Where to draw each time: at itself if the times are dates or numbers in order, otherwise at 0, 1, 2, …"""
    drawable = isinstance(times, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(times)
    in_order = times.is_monotonic_increasing or times.is_monotonic_decreasing
    return times if drawable and in_order else pd.RangeIndex(len(times))


def band(axes: Axes, times: pd.Index, table: pd.DataFrame, colour: str, opacity: float = 0.22) -> Artist:
    """The area between the columns lower and upper."""
    lower, upper = (np.where(np.isfinite(table[name]), table[name], np.nan) for name in ("lower", "upper"))
    if len(times) == 1:
        return axes.vlines(times, lower, upper, color=colour, alpha=2 * opacity, linewidth=5)
    return axes.fill_between(times, lower, upper, color=colour, alpha=opacity, linewidth=0)


def dot_size(axes: Axes, count: int) -> float:
    """The size at which so many dots across the panel stay apart."""
    return float(np.clip(60 * (axes.get_position().width / count) ** 0.5, 1.5, 6))


def shortened(text: str, letters: int) -> str:
    """`text` without its middle, if it is too long: names that share a start often differ at the end."""
    text = " ".join(text.split())
    tail = letters // 3
    return text if len(text) <= letters else f"{text[: letters - tail - 1]}…{text[-tail:]}"


def as_text() -> dict[str, Any]:
    """The options under which a name such as $5 to $10 is drawn as it is."""
    return {"parse_math": False, "usetex": False, "family": _fonts()}


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    other_scripts = ("Noto Sans CJK JP", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")
    return ["sans-serif", *(name for name in other_scripts if name in installed)]


def _style(axes: Axes) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color("#9aa5b1")
    axes.tick_params(labelsize=8, labelcolor=MUTED, color="#9aa5b1", length=3, left=False)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.6g}".replace("-", "−") if abs(value) > 1e-14 else "0")
    axes.grid(axis="y", color=RULE, linewidth=0.7)
    axes.set_axisbelow(True)
