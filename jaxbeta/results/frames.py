"""Tidy tables: a row for each time and series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, between, require_known
from jaxbeta.inference.diagnostics.summary import BAND

Columns = Mapping[str, Float[np.ndarray, "time series"]]
_INTERVALS = ("equal_tailed", "hpd")


def tidy(index: pd.Index, names: Sequence[str], columns: Columns) -> pd.DataFrame:
    """The columns after time and series, with all the series of one time together."""
    labels = {"time": index.repeat(len(names)), "series": list(names) * len(index)}
    return pd.DataFrame(labels | {name: np.asarray(values, float).ravel() for name, values in columns.items()})


def scaled(rates: Rates, columns: Columns) -> dict[str, np.ndarray]:
    """The columns on the user's scale."""
    return {name: rates.to_user_scale(np.asarray(values, float)) for name, values in columns.items()}


def banded(rates: Rates, band: Float[np.ndarray, "4 time series"]) -> pd.DataFrame:
    """The table of a band of the observations, on the user's scale."""
    return tidy(rates.index, rates.names, scaled(rates, dict(zip(BAND, band, strict=True))))


def check_interval(level: float, interval: str = "equal_tailed") -> None:
    """Refuse a level that is not a probability, or an unknown kind of interval."""
    between("level", level, 0, 1)
    require_known("interval", [interval], _INTERVALS)


def limits(predictive: Predictive, level: float, interval: str, mode: bool) -> Columns:
    """The columns lower and upper, and mode on request."""
    if interval == "hpd":
        lower, upper = predictive.hpd(level)
    else:
        lower, upper = predictive.quantile((1 - level) / 2), predictive.quantile((1 + level) / 2)
    return {"lower": lower, "upper": upper} | ({"mode": predictive.mode()} if mode else {})


def probabilities_of(quantiles: Any) -> list[float]:
    """The distinct probabilities of the quantiles that a user asks for, in rising order."""
    try:
        given = np.asarray(() if quantiles is None else quantiles, float).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"quantiles must be a list of probabilities, such as [0.1, 0.9], not {quantiles!r}."
        ) from error
    for wrong in given[~((given > 0) & (given < 1))][:1]:
        hint = f" For {wrong:g}%, give {wrong / 100:g}." if 1 <= wrong < 100 else ""
        raise InputError(f"Each of the quantiles must be a probability between 0 and 1, not {wrong:g}.{hint}")
    return sorted({float(f"{probability:.12g}") for probability in given})  # Without the rounding of np.arange.


def quantiles(predictive: Predictive, probabilities: Sequence[float]) -> Columns:
    """A column such as q0.025 for each of some rising probabilities."""
    found = [predictive.quantile(probability) for probability in probabilities]
    # Each is solved to a tolerance, within which two close ones could cross.
    return dict(zip((f"q{p}" for p in probabilities), np.sort(found, axis=0), strict=True))


def stacked(bands: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    """Bands one under another. A band that all series share has the series ""; other dims go into the name."""
    frames = []
    for name, whole in bands.items():
        others = [dim for dim in whole.dims if dim not in ("band", "time", "series")]
        for place in np.ndindex(*(whole.sizes[dim] for dim in others)):
            part = whole.isel(dict(zip(others, place, strict=True)))
            part = part if "series" in part.dims else part.expand_dims(series=[""])
            values = part.transpose("band", "time", "series").to_numpy()
            frame = tidy(part.get_index("time"), list(part.get_index("series")), dict(zip(BAND, values, strict=True)))
            ticks = [str(whole.get_index(dim)[k]) for dim, k in zip(others, place, strict=True)]
            frame.insert(0, "component", f"{name}[{', '.join(ticks)}]" if ticks else name)
            frames.append(frame)
    return (
        pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["component", "time", "series", *BAND])
    )
