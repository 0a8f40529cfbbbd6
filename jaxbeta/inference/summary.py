"""The rows of a posterior's summary, their table, and the verdict on them."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxbeta.inference.diagnostics import Rows, accuracy, mixing

BAND = ("mean", "median", "lower", "upper")


class Summarised(NamedTuple):
    """A label, such as `mu[2002-03-01, recife]`, and the draws for each row of a summary."""

    labels: list[str]
    draws: Rows


def summarised(posterior: xr.Dataset) -> Summarised:
    """Every element of every variable, at the first, middle and last time. What is NaN in every draw is padding."""
    length = posterior.sizes.get("time", 0)
    times = sorted({0, length // 2, length - 1})
    indexes = {dim: posterior.get_index(dim) for dim in posterior.sizes if dim not in ("chain", "draw")}
    ticks = {dim: list((index[times] if dim == "time" else index).astype(str)) for dim, index in indexes.items()}
    shape = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
    labels, blocks = [], [np.empty((0, *shape))]
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        if not {"chain", "draw"} <= set(variable.dims):
            continue
        variable = variable.isel(time=times, missing_dims="ignore").transpose(..., "chain", "draw")
        places = itertools.product(*(ticks[dim] for dim in variable.dims[:-2]))
        labels += [f"{name}[{', '.join(place)}]" if place else str(name) for place in places]
        blocks.append(variable.to_numpy().reshape(-1, *shape))
    draws = np.concatenate(blocks)
    real = ~np.isnan(draws).all(axis=(1, 2))
    return Summarised([labels[row] for row in np.flatnonzero(real)], draws if real.all() else draws[real])


def table(rows: Summarised, level: float) -> pd.DataFrame:
    """Moments, an equal-tailed interval and the diagnostics of each row."""
    flat = rows.draws.reshape(len(rows.labels), rows.draws.shape[1] * rows.draws.shape[2])
    (r_hat, bulk), (tail, error) = mixing(rows.draws), accuracy(rows.draws)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, _, lower, upper = band(flat.T, level)
        sd = (flat - flat[:, :1]).std(axis=1, ddof=min(1, flat.shape[1] - 1))
    columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
    columns |= {"ess_bulk": bulk, "ess_tail": tail, "r_hat": r_hat, "mcse": error}
    return pd.DataFrame(columns, index=pd.Index(rows.labels, name="parameter"))


def band(draws: Float[np.ndarray, "sample ..."], level: float) -> Float[np.ndarray, "4 ..."]:
    """The mean, the median and the equal-tailed limits, a few elements at a time to spare memory."""
    flat = draws.reshape(len(draws), -1)
    found, size = np.empty((4, flat.shape[1])), max(1, 2**20 // len(flat))
    for start in range(0, flat.shape[1], size):
        block = np.sort(np.array(flat[:, start : start + size].T, float, order="C"))
        found[0, start : start + size] = block.mean(axis=1)
        found[1:, start : start + size] = np.quantile(block, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
    return found.reshape(4, *draws.shape[1:])


def non_finite(posterior: xr.Dataset) -> list[str]:
    """The variables with a draw that is not finite. Padding is no fault, unless it is a whole variable or series."""
    names, alive = [], []
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        if not {"chain", "draw"} <= set(variable.dims) or variable.dtype.kind != "f" or not variable.size:
            continue
        values = variable.transpose("chain", "draw", ..., "series", missing_dims="ignore").to_numpy()
        finite = np.isfinite(values).all(axis=(0, 1))
        if not finite.all() and not (finite.any() and (finite | np.isnan(values).all(axis=(0, 1))).all()):
            names.append(str(name))
        elif "series" in variable.dims:
            alive.append(finite.reshape(-1, finite.shape[-1]).any(axis=0))
    if alive and not names:
        names = [f"series {name}" for name in posterior["series"].to_numpy()[~np.any(alive, axis=0)]]
    return names


class Verdict(NamedTuple):
    """How well each row has mixed."""

    labels: list[str]
    r_hat: Float[np.ndarray, " row"]
    ess: Float[np.ndarray, " row"]

    def faults(self, target_r_hat: float, target_ess: float) -> list[str]:
        """What falls short of the targets, with the remedy."""
        if np.isnan(self.ess).all():
            return ["The draws are too few, or too alike, to show convergence. Raise draws, or leave it unset."]
        found, rows = [], f"of {len(self.labels)} parameters"
        if high := (self.r_hat > target_r_hat).sum():
            worst = np.nanargmax(self.r_hat)
            found.append(
                f"R-hat is above {target_r_hat:g} for {high} {rows}, at worst {self.r_hat[worst]:.3f} for "
                f"{self.labels[worst]}: the chains disagree. Sample for longer (raise draws or max_draws) with a "
                "longer warmup; if that fails, simplify the model or tighten its priors."
            )
        if low := (self.ess < target_ess).sum():
            worst = np.nanargmin(self.ess)
            found.append(
                f"The effective sample size is below {target_ess:g} for {low} {rows}, at worst {self.ess[worst]:.0f} "
                f"for {self.labels[worst]}. Sample about {np.ceil(target_ess / self.ess[worst]):.0f} times as long "
                "(raise draws or max_draws)."
            )
        return found


class Judge:
    """Decides whether a growing run may stop. The rows that failed last time go first: they mostly fail again."""

    def __init__(self, target_r_hat: float, target_ess: float) -> None:
        self.targets = target_r_hat, target_ess
        self.suspects: set[str] = set()
        self.status = ""

    def settled(self, posterior: xr.Dataset) -> bool:
        """Whether every row meets the targets, or a draw is not finite, which more draws cannot mend."""
        labels, draws = summarised(posterior)
        if not len(draws) or non_finite(posterior):
            return True
        order = np.argsort([label not in self.suspects for label in labels], kind="stable")
        moved = False
        for start in range(0, len(order), 64):
            block = order[start : start + 64]
            r_hat, ess = mixing(draws[block])
            moved |= np.isfinite(ess).any()
            if (failed := (r_hat > self.targets[0]) | (ess < self.targets[1])).any():
                self.suspects = {labels[row] for row in block[failed]}
                self.status = f"R-hat {np.nanmax(r_hat):.3f}, ESS {np.nanmin(ess):.0f}"
                return False
        return moved
