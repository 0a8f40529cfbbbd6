"""From the lanes of a panel to the groups of a fit. Each series' lanes are the points of a grid, and are mixed."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float
from scipy.special import log_softmax

from jaxbeta.data.rates import Rates
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampling.outcome import grid
from jaxbeta.models.discount import links
from jaxbeta.models.discount.covariates import Standard
from jaxbeta.models.discount.passes import Outcome
from jaxbeta_kernels.discount import State, Status
from jaxbeta_kernels.discount.monitor import Signal
from jaxbeta_kernels.discount.system import Moments

MOMENTS = ("moment", "time", "series")
_MATTERS = 0.01  # The probability from which a lane's status is the series' status.
_REACH = 20  # In logits or logarithms: a factor of 5e8.
_FAILURE = 1e4  # What a failed step costs a lane, in log density.


class Mixed(NamedTuple):
    """Some series, which are the last axis of every array."""

    state: State
    predictor: Moments
    weight: Float[np.ndarray, "time+1 grid series"]
    """The probability of each point given the values before each time, and last given all of them."""
    mean: Float[np.ndarray, "time series"]
    log_density: Float[np.ndarray, "time series"]
    log_likelihood: Float[np.ndarray, "time series"]
    status: np.ndarray
    filtered: Float[Any, "2 time quantity series"]
    smoothed: Float[Any, "2 time quantity series"]
    signals: Signal | None
    """At each time, those of the point that the earlier values make likeliest."""


def _average(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values[0].astype(float, copy=False)
    return (weight * np.where(weight > 0, values, 0)).sum(axis=0)


def _mixed_moments(weight: np.ndarray, moments: Float[np.ndarray, "grid time 2 quantity series"]) -> np.ndarray:
    """The mean and the standard deviation, which is NaN if rounding or the discount rule has broken the variance."""
    means, variances = np.moveaxis(moments.astype(float, copy=False), 2, 0)
    mean = _average(weight[:, :, None], means)
    variance = variances[0] if len(means) == 1 else _average(weight[:, :, None], variances + (means - mean) ** 2)
    if (variance < 0).any():
        rounding = 100 * np.finfo(moments.dtype).eps * np.nanmax(np.abs(variance), axis=(0, 1), initial=0)
        variance = np.where(variance < -rounding, np.nan, np.maximum(variance, 0))
    return np.stack([mean, np.sqrt(variance)])


def mix(outcome: Outcome, points: int) -> Mixed:
    """The points have equal prior probability, and a prediction weighs them by the earlier values alone.

    The lanes are those of some series, with a run of `points` for each.
    """
    outcome = jax.tree.map(lambda x: np.moveaxis(x.reshape(-1, points, *x.shape[1:]), 0, -1), outcome)
    steps = outcome.steps
    log_density, signals = steps.log_density.astype(float), outcome.signals
    evidence = log_density if signals is None else signals.evidence.astype(float)
    evidence = np.pad(np.where(np.isneginf(evidence), -_FAILURE, evidence), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
    log_weight = log_softmax(evidence, axis=0)
    weight = np.exp(log_weight)
    before, after = weight[:, :-1], weight[:, 1:]
    status = np.where(after >= np.minimum(_MATTERS, after.max(axis=0)), steps.status, 0).max(axis=0)
    scored = np.where(status == Status.MISSING, np.nan, 0)
    return Mixed(
        outcome.state,
        jax.tree.map(lambda x: x.swapaxes(0, 1), steps.predictor),
        weight.swapaxes(0, 1),
        _average(before, steps.mean),
        np.logaddexp.reduce(log_weight[:, :-1] + log_density, axis=0) + scored,
        _average(after, steps.log_likelihood) + scored,
        status.astype(np.int8),
        None if outcome.filtered is None else _mixed_moments(after, outcome.filtered),
        None if outcome.smoothed is None else _mixed_moments(weight[:, -1:], outcome.smoothed),
        jax.tree.map(lambda x: np.take_along_axis(x, before.argmax(axis=0)[None], 0)[0], signals),
    )


def scores(
    rates: Rates, mean: np.ndarray, log_likelihood: np.ndarray, log_density: np.ndarray, learning: int
) -> pd.DataFrame:
    """A row a series, from the one-step results by time and series."""
    errors, likelihoods, densities = (
        pd.DataFrame(values[learning:], columns=rates.names)
        for values in (rates.values - mean, log_likelihood, log_density)
    )
    columns = {"mse": (errors**2).mean(), "mad": errors.abs().mean(), "log_likelihood": likelihoods.sum(min_count=1)}
    return pd.DataFrame(columns | {"log_predictive_density": densities.sum(min_count=1)}).rename_axis("series")


def _quantities(moments: np.ndarray, units: Mapping[str, Any], link: str) -> dict[str, Any]:
    found = {name: moments[:, :, number] * unit for number, (name, unit) in enumerate(units.items())}
    found["mu"] = links.moments(link, found["mean_predictor"])
    if "precision_predictor" in found:
        found["precision"] = links.moments("log", found["precision_predictor"])
    return {name: (MOMENTS, values) for name, values in found.items()}


def flag_attributes(flags: type[enum.IntEnum]) -> dict[str, Any]:
    """What the numbers of a stored variable mean, by the CF conventions of netCDF."""
    return {"flag_values": list(map(int, flags)), "flag_meanings": " ".join(flag.name.lower() for flag in flags)}


def label(panel: Mixed, units: Mapping[str, Any], link: str, rates: Rates, standard: Standard | None) -> Groups:
    """The groups of one panel. `units` has the name of each reported quantity, and what to multiply it by."""
    cells, coords = ("time", "series"), xr.Coordinates(grid(rates))
    by_moment = coords.assign(moment=["mean", "sd"])
    (mean, covariance), held, informed = panel.state
    square = ("grid", "state", "other_state", "series")
    one_step = {
        "mean": (cells, panel.mean),
        "log_density": (cells, panel.log_density),
        "weight": (("time", "grid", "series"), panel.weight[:-1]),
        "predictor_mean": (("time", "grid", "predictor", "series"), panel.predictor.mean),
        "predictor_covariance": (
            ("time", "grid", "predictor", "other_predictor", "series"),
            panel.predictor.covariance,
        ),
    }
    state = {
        "mean": (("grid", "state", "series"), mean),
        "covariance": (square, covariance),
        "held": (square, held),
        "informed": (("grid", "state", "series"), informed),
        "weight": (("grid", "series"), panel.weight[-1]),
    }
    if standard is not None:
        state |= {name: (("state", "series"), values.T) for name, values in standard._asdict().items()}
    filtered = _quantities(panel.filtered, units, link) | {"log_likelihood": (cells, panel.log_likelihood)}
    return {
        "posterior": xr.Dataset(_quantities(panel.smoothed, units, link), by_moment),
        "filtered": xr.Dataset(filtered, by_moment),
        "one_step": xr.Dataset(one_step, coords),
        "sample_stats": xr.Dataset({"status": (cells, panel.status, flag_attributes(Status))}, coords),
        "state": xr.Dataset(state, {"series": list(rates.names)}),
    }


def with_discounts(state: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """The stored state, with the discounts of each point of its grid."""
    each = np.repeat(table.to_numpy(), state.sizes["grid"] // len(table), axis=0)
    return state.assign(discount=xr.DataArray(each, {"component": list(table)}, ("grid", "component")))


def discounts(state: xr.Dataset) -> pd.DataFrame:
    """The probability of each combination of discounts given all the data, with a column a series."""
    points = pd.MultiIndex.from_frame(state["discount"].to_pandas().rename_axis(columns=None))
    return state["weight"].to_pandas().set_axis(points).groupby(list(points.names), sort=False).sum()


def tiled(sizes: Float[np.ndarray, "... size"], groups: Groups) -> Float[np.ndarray, "... #grid"]:
    """The size at each point of a fit's grid, which runs through them for one candidate after another."""
    return sizes if sizes.shape[-1] == 1 else np.tile(sizes, groups["state"].sizes["grid"] // sizes.shape[-1])


def last_state(groups: Groups) -> State:
    """The stored state, with the axes series and grid first."""
    stored = groups["state"].transpose("series", ...)
    mean, covariance, held, informed = (stored[name].to_numpy() for name in ("mean", "covariance", "held", "informed"))
    return State(Moments(mean, covariance), held, informed)


def kept_standard(groups: Groups) -> Standard:
    """How the stored state takes its covariates. A fit that does not say takes them as they are."""
    stored = groups["state"]
    if "centre" not in stored:
        return Standard.plain(stored.sizes["series"], stored.sizes["state"])
    return Standard(*(stored[name].to_numpy().T for name in Standard._fields))


def beyond_reach(groups: Groups, ahead: Moments, length: int, link: str) -> Bool[np.ndarray, "horizon series"]:
    """Where a forecast's predictors, at the likeliest point, stray too far from those fitted to be tabulated."""
    best = groups["state"]["weight"].to_numpy().argmax(axis=0)
    mean, covariance = (x[:, np.arange(len(best)), best].astype(float) for x in ahead)
    names = [name for name in ("mean_predictor", "precision_predictor") if name in groups["posterior"]]
    mean, covariance = mean[..., : len(names)], covariance[..., : len(names), : len(names)]
    usual = np.stack([groups["posterior"][name][0, :length].to_pandas().median().fillna(0) for name in names], -1)
    distance = np.abs(mean - usual) + 2 * np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    return ~(distance < [np.inf if link == "identity" else _REACH, _REACH][: len(names)]).all(axis=-1)


def faults(groups: Groups) -> list[str]:
    """The steps at which the filter did not work."""
    status, found = groups["sample_stats"]["status"], []
    wider = ", or fit in float64." if groups["state"]["mean"].dtype == np.float32 else "."
    priors = "Look for outliers there, or give the components an initial_mean and initial_sd nearer the data" + wider
    moments = np.array([np.isnan(v.to_numpy()) for v in groups["posterior"].variables.values() if v.dims == MOMENTS])
    broken = (moments[:, 1] & ~moments[:, 0]).any(axis=0)
    rule = "Use discounting='blocks', which cannot cause this, or smaller values of initial_sd" + wider
    for flagged, what, remedy in [
        (status.to_numpy() == Status.FAILED, "The update failed, and the value was skipped,", priors),
        (status.to_numpy() == Status.INACCURATE, "A solver did not reach its accuracy", priors),
        (broken, "A smoothed variance is negative", rule),
    ]:
        if flagged.any():
            time, series = np.argwhere(flagged)[0]
            place = f"{status.get_index('time').astype(str)[time]} of {status.get_index('series')[series]!r}"
            found.append(f"{what} at {flagged.sum():,} of {flagged.size:,} steps, first at {place}. {remedy}")
    return found
