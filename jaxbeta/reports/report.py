"""`report.html`: a fit on one page that needs no network."""

import base64
import contextlib
import dataclasses
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from jaxbeta.components.observations import at_bounds
from jaxbeta.errors import InputError
from jaxbeta.files import atomic, release
from jaxbeta.plots.gallery import MOST_PANELS, Gallery
from jaxbeta.reports import tables
from jaxbeta.results.fit import Fit

_PANELS_A_CHECK = 15
_HISTORY_IN_HORIZONS = 6
_DRAWN_TABLES = {"order_probabilities": "order", "periodogram": "periodogram"}


class Picture(NamedTuple):
    """A figure as a data address, with its heading for those who cannot see it."""

    source: str
    description: str


def write_report(fit: Fit, forecast_table: pd.DataFrame | None, path: str | Path, *, level: float = 0.95) -> None:
    """Write the report of `fit`. `forecast_table` is None, or what `fit.forecast` gave at this `level`."""
    summary = fit.summary(level=level)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbeta.reports", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.jinja").render(
        fit=fit,
        name=type(fit.model).__name__,
        version=release(),
        level=f"{100 * level:g}%",
        scale=_scale(fit),
        facts=_facts(fit, summary),
        model=_terms(fit),
        pictures=_pictures(fit, forecast_table, level),
        forecast=None if forecast_table is None else tables.shown(tables.by_series(forecast_table)),
        underlying=forecast_table is not None and forecast_table.attrs.get("underlying"),
        randomised=fit.model.counts(fit.data) or fit.model.rounds(fit.data) or at_bounds(fit.data).any(),
        overview=tables.shown(tables.overview(fit.data)),
        values=tables.shown(tables.corners(fit.data)),
        summary=tables.shown(summary),
        scores=tables.shown(fit.scores()),
        outliers=tables.shown(fit.tables()["outliers"]) if "outliers" in fit.tables() else None,
        own={name.replace("_", " "): tables.shown(table) for name, table in _own_tables(fit).items()},
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _scale(fit: Fit) -> str:
    low, high = fit.data.bounds
    if fit.data.support == "real":
        return "plain numbers"
    if (low, high) == (0, 1):
        return "proportions"
    return "in percent" if (low, high) == (0, 100) else f"on a scale from {low:g} to {high:g}"


def _facts(fit: Fit, summary: pd.DataFrame) -> dict[str, str]:
    """The figures behind the verdict."""
    sizes, attributes, facts = fit.posterior.sizes, fit.posterior.attrs, {}
    if "draw" in sizes:
        facts["Chains × draws"] = f"{sizes['chain']:,} × {sizes['draw']:,}"
    if "r_hat" in summary and summary["r_hat"].notna().any():
        facts["Largest R-hat"] = f"{summary['r_hat'].max():.3f}"
        facts["Smallest bulk ESS"] = f"{summary['ess_bulk'].min():,.0f}"
    if "sampling_seconds" in attributes and "draw" in sizes:
        facts["Sampling time"] = f"{attributes['sampling_seconds']:,.1f} s"
    return facts | {"Seed": str(fit.settings.seed), "Arithmetic": fit.settings.dtype}


def _terms(fit: Fit) -> dict[str, list[str]]:
    """Each setting of the model, with a line for each component."""
    settings = {field.name: getattr(fit.model, field.name) for field in dataclasses.fields(fit.model)}
    return {
        name: [_rounded(repr(term)) for term in getattr(value, "terms", [value])]
        for name, value in settings.items()
        if value is not None
    }


def _rounded(text: str) -> str:
    """With four digits to a number, and a table of priors by series cut down to its first row."""
    text = re.sub(r"([(\[]{2}[^()\[\]]*[)\]])(?:, [(\[][^()\[\]]*[)\]])+", r"\1, …", text)
    return re.sub(r"\d+\.\d{5,}(?:e[-+]?\d+)?", lambda number: f"{float(number[0]):.4g}", text)


def _own_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    found = fit.tables()
    found.pop("periodogram", None)  # It has a row for each harmonic, and reads better as a figure.
    found.pop("outliers", None)  # It stands beside the components.
    if "dic" not in found:
        with contextlib.suppress(InputError):
            found["dic"] = fit.dic().rename_axis("measure").to_frame("value")
    return found


def _pictures(fit: Fit, forecast: pd.DataFrame | None, level: float) -> dict[str, Picture]:
    """Every figure that this model has. Only the first shows every series, which keeps the page quick."""
    gallery, pictures = Gallery(fit, level, MOST_PANELS), {}
    if forecast is not None:
        history = max(_HISTORY_IN_HORIZONS * len(forecast) // len(fit.data.names), 24)
        pictures["forecast"] = _picture(gallery.forecast(forecast=forecast, history=history))
        gallery.most_panels = _PANELS_A_CHECK
    if fit.model.sums_to_one:
        pictures["stacked"] = _picture(gallery.stacked(horizon=0, forecast=forecast))
    pictures["fit"] = _picture(gallery.forecast(horizon=0))
    gallery.most_panels = _PANELS_A_CHECK
    kinds = ["components", "dispersion", "residuals", "calibration", "traces"]
    kinds += [kind for name, kind in _DRAWN_TABLES.items() if name in fit.tables()]
    for kind in kinds:
        with contextlib.suppress(InputError):
            pictures[kind] = _picture(getattr(gallery, kind)())
    return pictures


def _picture(figure: Figure) -> Picture:
    """Text stays text in the SVG, so the browser draws any script that Matplotlib's font lacks."""
    image = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxbeta"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, figure.texts[0].get_text())
