"""Whether a posterior's draws can be trusted, and whether a growing run may stop."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Bool

from jaxbeta.inference.diagnostics.mixing import diagnose
from jaxbeta.inference.diagnostics.ranks import PerRow, Rows
from jaxbeta.inference.diagnostics.summary import at_three_times, summarised

_MOST_DIVERGENT = 0.01
_BLOCK = 64  # Rows at a time.
_CHECKS_TO_DOUBLE = 8  # A run is about twice as long after so many checks.

_BIAS_SHARE = 0.2
"""The tolerance τ of nested R-hat, as a share of the squared error that the target ESS allows."""

_LEAST_ESS_A_CHAIN = 4
"""A frozen chain counts as one effective draw, so many of them would meet any target. Nor could they show a drift."""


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
    """How well each row has mixed.

    Attributes:
        labels: The names of the rows.
        r_hat, ess, nonstationary: As in `Mixing`.
        least_ess: What so many short chains need to show that they move, whatever the target.
    """

    labels: list[str]
    r_hat: PerRow
    ess: PerRow
    nonstationary: PerRow | float = np.nan
    least_ess: float = 0

    @classmethod
    def of(cls, labels: list[str], draws: Rows, superchains: int | None) -> Self:
        """The verdict on these rows. With `superchains`, no one chain need have mixed."""
        return cls(labels, *diagnose(draws, superchains), _LEAST_ESS_A_CHAIN * draws.shape[1] if superchains else 0)

    def failures(self, target_r_hat: float, target_ess: float) -> Bool[np.ndarray, "3 row"]:
        """The rows whose R-hat is too high, whose ESS is too low, and which have not forgotten their starts."""
        high, low = self.r_hat > target_r_hat, self.ess < max(target_ess, self.least_ess)
        return np.stack([high, low, ~high & (self.nonstationary > _BIAS_SHARE / target_ess)])

    def faults(self, target_r_hat: float, target_ess: float) -> list[str]:
        """What falls short of the targets, with the remedy."""
        if np.isnan(self.ess).all():
            return ["The draws are too few, or too alike, to show convergence. Raise draws, or leave it unset."]
        high, low, biased = self.failures(target_r_hat, target_ess)
        found, rows = [], f"of {len(self.labels)} parameters"
        if high.any():
            worst = np.nanargmax(self.r_hat)
            found.append(
                f"R-hat is above {target_r_hat:g} for {high.sum()} {rows}, at worst {self.r_hat[worst]:.3f} for "
                f"{self.labels[worst]}: the chains disagree. Sample for longer (raise draws or max_draws) with a "
                "longer warmup; if that fails, simplify the model or tighten its priors."
            )
        if biased.any():
            worst = np.argmax(np.where(biased, self.nonstationary, 0))
            found.append(
                f"The chains still drift, or depend on where they began, for {biased.sum()} {rows}, at worst "
                f"{self.labels[worst]}. Raise warmup, or sample for longer (raise draws or max_draws)."
            )
        if low.any():
            worst, needed = np.nanargmin(self.ess), max(target_ess, self.least_ess)
            reason = f" ({_LEAST_ESS_A_CHAIN} for each chain)" if needed > target_ess else ""
            found.append(
                f"The effective sample size is below {needed:g}{reason} for {low.sum()} {rows}, at worst "
                f"{self.ess[worst]:.0f} for {self.labels[worst]}. Sample about {np.ceil(needed / self.ess[worst]):.0f} "
                "times as long (raise draws or max_draws)."
            )
        return found


class Worst(NamedTuple):
    """The row with the least effective sample size, the largest R-hat of any, and the verdict's `least_ess`."""

    label: str
    ess: float
    r_hat: float
    least_ess: float = 0


class Judge:
    """Decides whether a growing run may stop. The rows that failed last time go first: they mostly fail again.

    A `thorough` judge looks at every row in its first check and in every eighth, so that its `worst` is a fair guide.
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
        # All times are many more numbers than the rows, so they are searched only to confirm what three times show.
        if not len(draws) or (non_finite(at_three_times(posterior)) and non_finite(posterior)):
            return True
        suspected = len(self.suspects.intersection(labels))
        order = np.argsort([label not in self.suspects for label in labels], kind="stable")
        whole = self.thorough and self.checks % _CHECKS_TO_DOUBLE == 0
        cuts = [] if whole else list(range(suspected, len(order), _BLOCK))
        moved, self.checks = False, self.checks + 1
        for block in filter(len, np.split(order, cuts)):
            verdict = Verdict.of([labels[row] for row in block], draws[block], self.superchains)
            moved |= np.isfinite(verdict.ess).any()
            if (failed := verdict.failures(*self.targets).any(axis=0)).any():
                self._remember(verdict, np.flatnonzero(failed))
                return False
        return moved

    def _remember(self, verdict: Verdict, failed: np.ndarray) -> None:
        slowest = failed[np.argsort(verdict.ess[failed])][:_BLOCK]
        self.suspects = {verdict.labels[row] for row in slowest}
        if np.isfinite(ess := verdict.ess[slowest[0]]):
            self.worst = Worst(verdict.labels[slowest[0]], ess, np.fmax.reduce(verdict.r_hat), verdict.least_ess)
