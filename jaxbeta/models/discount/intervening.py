"""From interventions and a monitor to the arrays that a filter takes, and from its signals to a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from jaxbeta.components import timing
from jaxbeta.components.monitoring import Intervention, Monitor
from jaxbeta.components.spec import as_array, namespace, one_each
from jaxbeta.data.rates import Rates, masked
from jaxbeta.errors import require_known
from jaxbeta.inference.sampling.outcome import grid
from jaxbeta.models.discount.design import Design
from jaxbeta.models.discount.groups import flag_attributes
from jaxbeta_kernels.discount import monitor as kernel
from jaxbeta_kernels.discount.system import Shock

_STORED = ("error", "log_factor", "log_cumulative", "run_length")


def _cells(intervention: Intervention, rates: Rates) -> Bool[np.ndarray, "time #series"]:
    return (timing.since(intervention, rates) == 0)[:, None] & timing.chosen(intervention, rates)


def ignored(interventions: Sequence[Intervention] | None, rates: Rates) -> Bool[np.ndarray, "time series"]:
    """The values to treat as missing."""
    found = np.zeros(rates.values.shape, bool)
    for intervention in interventions or ():
        found |= _cells(intervention, rates) & intervention.ignore
    return found


def heeded(interventions: Sequence[Intervention] | None, rates: Rates) -> Rates:
    """The data without those values, so that no default prior follows from them either."""
    return masked(rates, ignored(interventions, rates)) if interventions else rates


def shocks(interventions: Sequence[Intervention] | None, built: Design, rates: Rates) -> Shock | None:
    """What the interventions add to the states, by series, time and state."""
    means, variances = [], []
    for intervention in (given for given in interventions or () if given.moves):
        require_known(f"state of {timing.named(intervention)}", [intervention.state], built.handles)
        state, gain, _ = built.handles[intervention.state]
        where = (_cells(intervention, rates) * gain).T[:, :, None] * np.eye(len(built.system.discount))[state]
        shift, sd = (as_array(0.0 if x is None else x) for x in (intervention.shift, intervention.sd))
        means.append(shift * where)
        variances.append((sd * where) ** 2)
    return Shock(sum(means), sum(variances)) if means else None


def monitor(given: Monitor, built: Design) -> kernel.Monitor:
    """The kernel's monitor, which adapts the first trend of the mean, or its intercept."""
    trend = np.eye(len(built.system.discount))[built.handles["mean_level"].component]
    discount = one_each(given.discount, len(trend), "Monitor: discount")
    growth = (namespace(discount).sqrt(1 / discount - 1)[:, None] * trend).sum(axis=0)
    counts = as_array(given.run_length), as_array(given.learning)
    return kernel.Monitor(as_array(given.shift), as_array(given.threshold), *counts, growth, trend[0] * given.jump)


def group(found: kernel.Signal, rates: Rates) -> xr.Dataset:
    """What a fit keeps of its monitor, by time and series."""
    cells = "time", "series"
    found = found._replace(run_length=found.run_length.astype("int32"))
    stored = {name: (cells, getattr(found, name)) for name in _STORED}
    return xr.Dataset({"kind": (cells, found.kind, flag_attributes(kernel.Kind))} | stored, grid(rates))


def signals(stored: xr.Dataset) -> pd.DataFrame:
    """A row a signal, in order of time."""
    times, series = np.nonzero(stored["kind"].to_numpy())
    at = {name: stored[name].to_numpy()[times, series] for name in ("kind", *_STORED)}
    columns = {
        "time": stored.get_index("time")[times],
        "series": stored.get_index("series")[series],
        "kind": np.where(at["kind"] == kernel.Kind.OUTLIER, "outlier", "break"),
        "side": np.where(at["error"] > 0, "upper", "lower"),
        "error": at["error"],
        "bayes_factor": np.exp(at["log_factor"].astype(float)),
        "cumulative_factor": np.exp(at["log_cumulative"].astype(float)),
        "run_length": at["run_length"],
    }
    return pd.DataFrame(columns)
