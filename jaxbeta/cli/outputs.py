"""The folder that `jaxbeta fit` writes."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import horizon_for
from jaxbeta.errors import InputError, count, note
from jaxbeta.folders import PNG, OutputFolder, beginning_as
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta.results.fit import Fit
from jaxbeta.results.frames import check_interval, probabilities_of
from jaxbeta.results.totals import weights_for
from jaxbeta.verbs import load

_BAND = b"time,series,mean,median,lower,upper"
_BEGINNINGS = {
    "summary.csv": b"parameter,mean,sd,lower,upper",
    "one_step.csv": b"time,series,observed,mean,",
    "forecast.png": PNG,
    **dict.fromkeys(["fitted.csv", "forecast.csv", "total.csv", "seasonally_adjusted.csv"], _BAND),
}


def forecast_request(model: Model, rates: Rates, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of the forecast, checked before the fit. The default horizon ends where the covariates do."""
    check_interval(options.get("level", 0.95), options.get("interval", "equal_tailed"))
    count("seed", options.get("seed", 0), 0)
    probabilities_of(options.get("quantiles"))
    if "total" in options:
        options = options | {"total": weights_for(rates, options["total"])}
    horizon = horizon_for(rates, options.get("horizon"), least=0)
    ahead = rates.extend(horizon, options.get("covariates"))
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Regression))
    for name, lag in [(name, part.lag) for part in parts if isinstance(part, Regression) for name in part.columns]:
        if name in rates.names:
            reach, remedy = lag, "raise its lag"
        else:
            reach = lag + int(np.isfinite(ahead.covariate(name)[len(rates.index) :]).all(axis=1).cumprod().sum())
            remedy = "add its future values to the data, or name a file of them as covariates under [forecast]"
        if reach < horizon:
            text = f"The covariate {name!r} reaches {reach} periods ahead. For a longer forecast, {remedy}."
            if "horizon" in options:
                raise InputError(text)
            note(text)
            horizon = reach
    return options | {"horizon": horizon}


def prepare(out: Path, model: Model, request: dict[str, Any], inputs: Sequence[Path]) -> OutputFolder:
    """The folder, if every file that this fit may write can go there."""
    tables = ["summary", "fitted", "seasonally_adjusted", *model.table_names]
    if model.sequential:
        tables.append("one_step")
    if request["horizon"]:
        tables += ["forecast", "total"] if "total" in request else ["forecast"]
    folder = OutputFolder(out, "fit", inputs)
    folder.recognise(_earlier_fit)
    folder.require(["fit.nc", *(f"{name}.csv" for name in tables), "forecast.png", "report.html"])
    return folder


def _earlier_fit(out: Path) -> list[str]:
    """The files of a fit that has no manifest. Only the command writes a report, so a lone `fit.nc` is the user's."""
    marks = beginning_as(out, {"fit.nc": b"", "report.html": b"<!DOCTYPE html>"})
    if len(marks) < 2 or b"<footer>Written by jaxbeta" not in (out / "report.html").read_bytes():
        return []
    try:
        tables = load(out / "fit.nc").tables()
    except InputError:
        return []
    headers = {f"{name}.csv": f"{_flat(table).columns[0]},".encode() for name, table in tables.items()}
    return [*marks, *beginning_as(out, _BEGINNINGS | headers)]


class Pending(NamedTuple):
    """The slow tables of a fit, under way on other cores. The fit remembers those that only the report needs."""

    forecast: Future[pd.DataFrame | None]
    others: list[Future[pd.DataFrame]]


def begin(fit: Fit, request: dict[str, Any]) -> Pending:
    """Start on the tables. NumPy and SciPy let go of the interpreter, so this thread can save and draw meanwhile."""
    pool = ThreadPoolExecutor(max(cores() - 1, 1))
    of_series = {key: value for key, value in request.items() if key != "total"}
    forecast = pool.submit(lambda: fit.forecast(**of_series) if request["horizon"] else None)
    others = [pool.submit(fit.residuals), pool.submit(fit.components, **_among(request, "level"))]
    pool.shutdown(wait=False)
    return Pending(forecast, others)


def write(fit: Fit, request: dict[str, Any], folder: OutputFolder, pending: Pending) -> None:
    """Write the tables, the plot and the report."""
    from jaxbeta.reports.report import write_report  # Matplotlib is slow to import, and need not delay the sampling.

    level = _among(request, "level")
    tables = {"summary": fit.summary(**level), "fitted": fit.fitted(**level), **fit.tables()}
    if fit.model.sequential:
        tables["one_step"] = fit.one_step(**_among(request, "level", "interval", "mode"))
    with contextlib.suppress(InputError):  # The model may have no season.
        tables["seasonally_adjusted"] = fit.seasonally_adjusted(**level)
    if "total" in request and request["horizon"]:
        tables["total"] = fit.forecast(**{key: value for key, value in request.items() if key != "mode"})
    for name, table in tables.items():
        folder.write_csv(_flat(table), f"{name}.csv")
    if (forecast := pending.forecast.result()) is not None:
        folder.write_csv(forecast, "forecast.csv")
    with folder.writing("forecast.png") as scratch:
        fit.plot(horizon=0, forecast=forecast, **level).savefig(scratch)
    wait(pending.others)
    with folder.writing("report.html") as scratch:
        write_report(fit, forecast, scratch, **level)
    note(f"{fit.headline}\n{fit._convergence}\nThe results are in {folder.path}; open {folder.path / 'report.html'}.")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, unless that only counts the rows."""
    return table.reset_index(drop=isinstance(table.index, pd.RangeIndex) and not table.index.name)


def _among(request: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: request[key] for key in keys if key in request}
