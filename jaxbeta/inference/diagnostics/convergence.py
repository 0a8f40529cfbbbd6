"""Whether a posterior's draws can be trusted, and whether a growing run may stop."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxbeta.inference.diagnostics.mixing import mixing
from jaxbeta.inference.diagnostics.summary import summarised

_MOST_DIVERGENT = 0.01
_BLOCK = 64  # Rows at a time.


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


def divergences(statistics: xr.Dataset, remedy: str, trajectories: int = 1) -> list[str]:
    """A sentence if too many trajectories diverged. A draw is divergent if any of so many `trajectories` was."""
    share = float(statistics["diverging"].mean())
    if 1 - share >= (1 - _MOST_DIVERGENT) ** trajectories:
        return []
    text = f"{share:.0%} of the draws came from divergent trajectories, so part of the posterior may be missing."
    return [f"{text} {remedy}"]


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


class Worst(NamedTuple):
    """The row with the least effective sample size, and the largest R-hat of any."""

    label: str
    ess: float
    r_hat: float


class Judge:
    """Decides whether a growing run may stop. The rows that failed last time go first: they mostly fail again.

    A `thorough` judge looks at every row in its first check and in every fourth, so that its `worst` is a fair guide.
    """

    def __init__(
        self, target_r_hat: float, target_ess: float, thorough: bool = False, superchains: int | None = None
    ) -> None:
        self.targets, self.thorough, self.superchains = (target_r_hat, target_ess), thorough, superchains
        self.suspects: set[str] = set()
        self.worst: Worst | None = None
        self.checks = 0

    def settled(self, posterior: xr.Dataset) -> bool:
        """Whether every row meets the targets, or a draw is not finite, which more draws cannot mend."""
        labels, draws = summarised(posterior)
        if not len(draws) or non_finite(posterior):
            return True
        suspected = len(self.suspects.intersection(labels))
        order = np.argsort([label not in self.suspects for label in labels], kind="stable")
        cuts = [] if self.thorough and self.checks % 4 == 0 else list(range(suspected, len(order), _BLOCK))
        moved, self.checks = False, self.checks + 1
        for block in filter(len, np.split(order, cuts)):
            r_hat, ess = mixing(draws[block], self.superchains)
            moved |= np.isfinite(ess).any()
            if (failed := (r_hat > self.targets[0]) | (ess < self.targets[1])).any():
                slowest = np.flatnonzero(failed)[np.argsort(ess[failed])][:_BLOCK]
                self.suspects = {labels[row] for row in block[slowest]}
                if np.isfinite(ess[slowest[0]]):
                    self.worst = Worst(labels[block[slowest[0]]], ess[slowest[0]], np.fmax.reduce(r_hat))
                return False
        return moved
