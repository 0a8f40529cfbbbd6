"""Tidy tables: a row for each time and series."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxbeta.data.rates import Rates
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import between, require_known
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
