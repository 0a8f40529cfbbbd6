"""The folder that `jaxbeta fit` writes."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

from jaxbeta.components.states import Regression
from jaxbeta.data.future import future_covariates
from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import horizon_for
from jaxbeta.errors import InputError, count, note
from jaxbeta.files import atomic, require_folder, write_csv
from jaxbeta.inference.model import Model
from jaxbeta.inference.sampling.lanes import cores
from jaxbeta.results import storage
from jaxbeta.results.fit import Fit
from jaxbeta.results.frames import check_interval, probabilities_of
from jaxbeta.results.totals import weights_for

_FILES = (
    "summary.csv",
    "fitted.csv",
    "forecast.csv",
    "one_step.csv",
    "forecast.png",
    "report.html",
    "total.csv",
    "seasonally_adjusted.csv",
)


def forecast_request(model: Model, rates: Rates, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of the forecast, checked before the fit. The default horizon ends where the covariates do."""
    check_interval(options.get("level", 0.95), options.get("interval", "equal_tailed"))
    count("seed", options.get("seed", 0), 0)
    probabilities_of(options.get("quantiles"))
    if "total" in options:
        options = options | {"total": weights_for(rates, options["total"])}
    horizon = horizon_for(rates, options.get("horizon"), least=0)
    known = rates.extend(horizon, future_covariates(options.get("covariates"), rates)).covariates
    parts = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Regression))
    for name, lag in [(name, part.lag) for part in parts if isinstance(part, Regression) for name in part.columns]:
        if name in rates.names:
            reach, remedy = lag, "raise its lag"
        elif known is not None and name in known:
            reach = lag + int(known[name].iloc[len(rates.index) :].notna().cummin().sum())
            remedy = "add its future values to the data, or name a file of them as covariates under [forecast]"
        else:
            continue
        if reach < horizon:
            text = f"The covariate {name!r} reaches {reach} periods ahead. For a longer forecast, {remedy}."
            if "horizon" in options:
                raise InputError(text)
            note(text)
            horizon = reach
    return options | {"horizon": horizon}


def prepare(out: Path, model: Model, inputs: Sequence[Path]) -> list[Path]:
    """Check the folder before the fit. Return the files that must go after it, lest they be taken for its own."""
    tables = set(model.table_names)
    with contextlib.suppress(InputError):
        tables.update(storage.read_model(out / "fit.nc").table_names)
    names = [*_FILES, *(f"{name}.csv" for name in tables)]
    require_folder(out, ["fit.nc", *names], inputs)
    return [out / name for name in names]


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


def write(fit: Fit, request: dict[str, Any], out: Path, pending: Pending) -> None:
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
        unlabelled = isinstance(table.index, pd.RangeIndex) and not table.index.name
        write_csv(table.reset_index(drop=unlabelled), out / f"{name}.csv")
    if (forecast := pending.forecast.result()) is not None:
        write_csv(forecast, out / "forecast.csv")
    with atomic(out / "forecast.png") as scratch:
        fit.plot(horizon=0, forecast=forecast, **level).savefig(scratch)
    wait(pending.others)
    write_report(fit, forecast, out / "report.html", **level)
    note(f"{fit.headline}\n{fit._convergence}\nThe results are in {out}; open {out / 'report.html'}.")


def _among(request: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: request[key] for key in keys if key in request}
