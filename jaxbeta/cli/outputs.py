"""The folder that `jaxbeta fit` writes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxbeta.components.states import Regression
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, note
from jaxbeta.files import atomic, require_folder, write_csv
from jaxbeta.inference.model import Model
from jaxbeta.inference.settings import count
from jaxbeta.results.fit import LONGEST_HORIZON, Fit
from jaxbeta.results.frames import check_interval
from jaxbeta.results.inputs import future_covariates

_FILES = ("fit.nc", "summary.csv", "fitted.csv", "forecast.csv", "one_step.csv", "forecast.png", "report.html")
_UNSEASONAL_HORIZON = 8


def forecast_request(model: Model, rates: Rates, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of the forecast, checked before the fit. The default horizon ends where the covariates do."""
    check_interval(options.get("level", 0.95), options.get("interval", "equal_tailed"))
    count("seed", options.get("seed", 0), 0)
    horizon = count("horizon", options.get("horizon", round(rates.period or _UNSEASONAL_HORIZON)), 0, LONGEST_HORIZON)
    known = rates.extend(horizon, future_covariates(options.get("covariates"))).covariates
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


def prepare(out: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder that cannot be written, or in which a result would replace an input."""
    require_folder(out)
    for path in inputs:
        if path.resolve() in [(out / name).resolve() for name in _FILES]:
            raise InputError(f"The results would overwrite {path}. Choose another folder with --out.")


def write(fit: Fit, request: dict[str, Any], out: Path) -> None:
    """Write every file, the fit itself first. An earlier fit's files go, so that none is taken for this one's."""
    fit.save(out / "fit.nc")
    from jaxbeta.reports.report import write_report  # Matplotlib is slow to import, and need not delay the sampling.

    for name in _FILES[1:]:
        (out / name).unlink(missing_ok=True)
    level = {"level": request.get("level", 0.95)}
    tables = {"summary": fit.summary(**level), "fitted": fit.fitted(**level), **fit.tables()}
    if fit.model.sequential:
        options = {key: request[key] for key in ("level", "interval", "mode") if key in request}
        tables["one_step"] = fit.one_step(**options)
    for name, table in tables.items():
        unlabelled = isinstance(table.index, pd.RangeIndex) and not table.index.name
        write_csv(table.reset_index(drop=unlabelled), out / f"{name}.csv")
    forecast = fit.forecast(**request) if request["horizon"] else None
    if forecast is not None:
        write_csv(forecast, out / "forecast.csv")
    with atomic(out / "forecast.png") as scratch:
        fit.plot(horizon=0, forecast=forecast, **level).savefig(scratch)
    write_report(fit, forecast, out / "report.html", **level)
    note(f"{fit.headline}\n{fit.verdict}\nThe results are in {out}; open {out / 'report.html'}.")
