"""A reference problem of the hierarchical model, as the arrays that both NUTS peers take."""

import tomllib
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import helmert
from scipy.special import logit

from bench import reference

CHAINS, WARMUP = 2, 1000
_PRECISE = 0.2


class Process(NamedTuple):
    """The priors of a trend, offsets and noise. `scales` are the half-normals' of level, slope, offset and noise."""

    initial_mean: np.ndarray
    initial_sd: np.ndarray
    offset_sd: float
    scales: np.ndarray

    @classmethod
    def of(cls, table: dict) -> Self:
        trend, offsets = table["trend"], table["offsets"]
        scales = [
            *trend["evolution"]["half_normal"],
            offsets["evolution"]["half_normal"],
            table["noise"]["half_normal"],
        ]
        return cls(
            np.array(trend["initial_mean"]), np.array(trend["initial_sd"]), offsets["initial_sd"], np.array(scales)
        )


class Tables:
    """A problem's data, the table of its model, and the times at which the reference judges it."""

    def __init__(self, folder: Path) -> None:
        self.table = pd.read_csv(folder / "data.csv", index_col=0, parse_dates=True)
        self.observed = self.table.notna().to_numpy()
        self.contrasts = helmert(self.table.shape[1])
        self.times = self.table.index.get_indexer(pd.to_datetime(sorted(set(reference.rows(folder)["time"]) - {""})))
        self.model = tomllib.loads((folder / "model.toml").read_text())["model"]

    def posterior(self, draws: dict[str, np.ndarray]) -> xr.Dataset:
        """Draws at the reference's times, with the names that jaxbeta gives them."""

        def dims(name: str, axes: int) -> tuple[str, ...]:
            static = name.endswith("_sd") or (name == "precision" and axes == 3)
            return "chain", "draw", *(("series",) if static else ("time", "series"))[: axes - 2]

        coords = {"time": self.table.index[self.times].to_numpy(), "series": list(self.table.columns)}
        return xr.Dataset({name: (dims(name, values.ndim), values) for name, values in draws.items()}, coords)


class Problem(Tables):
    """The paper's model. Before any shock, a season is `season_basis` times standard normals."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.logits, model = logit(self.table.to_numpy()), self.model
        self.mean, self.static = Process.of(model["mean"]), model["dispersion"].get("static")
        self.dispersion = None if self.static else Process.of(model["dispersion"])
        season = model["mean"]["seasonal"]
        self.season_scale = season["evolution"]["half_normal"]
        self.season_basis = season["initial_sd"] * helmert(season["period"]).T

        # Precise data pin the mean's level and offsets, which then mix best centred, in units of the data's changes.
        change = float(np.nanmedian(np.abs(np.diff(self.logits, axis=0))))
        self.centred, self.unit = change < _PRECISE, change / 4
        self.guess = pd.DataFrame(self.logits).interpolate(limit_direction="both").to_numpy()
