"""Whether many short chains have forgotten their starts (Margossian and others 2024).

Chain k belongs to superchain k % K, and the M chains of a superchain began at one point. Nested R-hat is √(1 + B/W),
where B is the variance between the superchains' means and W that of the draws within one. B has two parts. The
*persistent* variance is the Monte Carlo error of a superchain's mean, which converged chains have too. The
*nonstationary* variance is what the starts have left, and stands for the squared bias. So the paper's threshold is

    √(1 + persistent variance / W + τ),

for a tolerance τ that is small beside the error of the estimates. For chains of one draw the middle term is 1/M. For
longer ones it is estimated here from the spread of the chains' means.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtri

from jaxbeta.inference.diagnostics.ranks import PerRow

_FALSE_ALARM = 1e-5  # For each test of a converged row. A fit has six tests a row, and may have thousands of rows.


class Moments(NamedTuple):
    """The mean, variance and first draw of each half of each chain. All first halves come before the second ones."""

    means: Float[np.ndarray, "row half"]
    variances: Float[np.ndarray, "row half"]
    firsts: Float[np.ndarray, "row half"]
    length: int


def nested(halves: Moments, superchains: int, ess: PerRow) -> tuple[PerRow, PerRow]:
    """Nested R-hat, and the nonstationary variance over W that chance cannot explain.

    Superchains that all began on one side of the posterior agree with each other while they are still on their way. So
    the second result is the largest of three: what lies between the superchains, the drift from the first halves of the
    chains to the second, and what the displacement of their first draws leaves in the mean. A displacement fades within
    half an autocorrelation time, which is a share chains / (2 `ess`) of the draws.
    """
    early, late = np.split(halves.means, 2, axis=1)
    chains, length, change = early.shape[1], halves.length, late - early
    members = chains // superchains
    means = ((early + late) / 2).reshape(len(early), members, superchains)

    squares = 2 * (length - 1) * halves.variances.mean(axis=1) + length / 2 * (change**2).mean(axis=1)
    between_chains = means.var(axis=1, ddof=1).mean(axis=1)
    within = squares / (2 * length - 1) + between_chains
    between = means.mean(axis=1).var(axis=1, ddof=1)

    from_starts = _beyond_chance(between, between_chains / members, superchains - 1, chains - superchains)
    from_first = _squared_mean(halves.firsts[:, :chains] - late) * (chains / (2 * ess)) ** 2
    nonstationary = np.max([from_starts, _squared_mean(change), from_first], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + between / within), nonstationary / within


def _squared_mean(differences: Float[np.ndarray, "row chain"]) -> PerRow:
    """The square of the mean over the chains, beyond chance."""
    chains = differences.shape[1]
    return _beyond_chance(differences.mean(axis=1) ** 2, differences.var(axis=1, ddof=1) / chains, 1, chains - 1)


def _beyond_chance(found: PerRow, persistent: PerRow, df: int, persistent_df: int) -> PerRow:
    """A variance less the most that its `persistent` part can give by chance, by an F test.

    Less the persistent part alone, nearly half of the rows of converged chains would be above zero.
    """
    return found - fdtri(df, persistent_df, 1 - _FALSE_ALARM) * persistent
