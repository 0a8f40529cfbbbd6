"""Distributions tabulated from their log densities, for quantiles, probabilities, modes and shortest intervals.

A row's nodes are centre + scale sinh(u) for evenly spaced u, so they follow a narrow peak and a heavy tail alike.
A cubic spline carries the log density from the nodes to a finer grid, on which the density is summed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import expit

from jaxbeta.models.discount.links import INVERSES, LOG_SLOPES

_NODES, _FEW_NODES = 96, 24
_SMOOTH = 5e-4  # Of the peak: how far apart two splines through the few nodes may put the density.
_CELLS = 1024
_DEPTH = 45.0  # Log densities this far below the peak are raised to that level, where the spline cannot ring.

Rows = Float[np.ndarray, "row column"]
Column = Float[np.ndarray, "row 1"]


class Axis(NamedTuple):
    """The grid of each row, on the link's scale. Counts k lie at log(k + ½), or log((k + ½) / (trials − k + ½))."""

    centre: Column
    scale: Column
    lowest: Column
    highest: Column
    trials: Column

    def _u(self, z: Rows) -> Rows:
        return np.arcsinh((z - self.centre) / self.scale)

    def points(self, count: int) -> Rows:
        """`count` points from the lowest to the highest."""
        low, high = self._u(self.lowest), self._u(self.highest)
        return self.centre + self.scale * np.sinh(low + (high - low) * np.linspace(0, 1, count))

    def position(self, z: Rows) -> Rows:
        """Where `z` lies among the fine grid's points, counted from 0."""
        low, high = self._u(self.lowest), self._u(self.highest)
        return (self._u(z) - low) / (high - low) * _CELLS

    def counts(self, z: Rows, link: str) -> Rows:
        """The counts at `z`, not rounded."""
        if link == "logit":
            return np.clip((self.trials + 1) * expit(z) - 0.5, 0, self.trials)
        return np.maximum(np.exp(z) - 0.5, 0)

    def of_counts(self, counts: Rows, link: str) -> Rows:
        """The inverse of `counts`."""
        return np.log(counts + 0.5) - (np.log(self.trials - counts + 0.5) if link == "logit" else 0)


@functools.cache
def _spline(nodes: int, points: int, degree: int) -> Rows:
    spline = scipy.interpolate.make_interp_spline(np.linspace(0, 1, nodes), np.eye(nodes), degree)
    return spline(np.linspace(0, 1, points)).T


def _at(table: Rows, position: Rows) -> Rows:
    """Each row at fractional positions."""
    position = np.clip(np.nan_to_num(position), 0, _CELLS)
    cell = np.minimum(position.astype(int), _CELLS - 1)
    left, right = np.take_along_axis(table, cell, 1), np.take_along_axis(table, cell + 1, 1)
    return left + (position - cell) * (right - left)


def _locate(table: Rows, targets: Rows) -> Rows:
    """The inverse of `_at`, for rows that never fall."""
    cell = np.zeros(targets.shape, int)
    for step in _CELLS >> np.arange(1, _CELLS.bit_length()):
        cell += step * (np.take_along_axis(table, cell + step, 1) < targets)
    left, right = np.take_along_axis(table, cell, 1), np.take_along_axis(table, cell + 1, 1)
    return cell + np.clip((targets - left) / np.maximum(right - left, 1e-100), 0, 1)


def _refined(log_density: Rows, points: int = _CELLS + 1, degree: int = 3) -> Rows:
    relative = np.maximum(log_density - log_density.max(axis=1, keepdims=True), -_DEPTH)
    return relative @ _spline(relative.shape[1], points, degree)


def tabulate(axis: Axis, log_density: Callable[[np.ndarray, Rows], Rows]) -> Rows:
    """Each row's log density at the nodes, up to a constant, from a function of some rows and their points.

    Most rows are smooth enough for a few points to give the rest, which a cubic and a quintic spline then agree on.
    """
    few = log_density(np.arange(len(axis.centre)), axis.points(_FEW_NODES))
    with np.errstate(invalid="ignore", over="ignore"):
        cubic, found = (_refined(few, _NODES, degree) for degree in (3, 5))
        rough = np.flatnonzero(~(np.abs(np.exp(cubic) - np.exp(found)).max(axis=1) < _SMOOTH))
    found[rough] = log_density(rough, axis.points(_NODES)[rough])
    return found


def _sd(values: Rows, below: Rows) -> Column:
    """The standard deviation of cells with these values, from the probability below each edge."""
    mass = np.diff(below) / (below[:, -1:] - below[:, :1])
    centred = values - (mass * values).sum(axis=1, keepdims=True)
    return np.sqrt((mass * centred**2).sum(axis=1, keepdims=True))


class Continuous:
    """The distributions of observations whose links have these log densities at the nodes."""

    def __init__(self, axis: Axis, log_density: Rows, link: str) -> None:
        self.axis, self.link, self.edges = axis, link, axis.points(_CELLS + 1)
        stretch = [np.log(np.hypot(axis.scale, z - axis.centre)) for z in (axis.points(_NODES), self.edges)]
        log_mass = _refined(log_density + stretch[0])
        self.log_density = log_mass - stretch[1] + LOG_SLOPES[link](self.edges)
        mass = np.exp(log_mass)
        # Beyond the ends the mass goes on falling geometrically, which is a power law in the link.
        self.decay = np.maximum(log_mass[:, [10, -11]] - log_mass[:, [0, -1]], 1e-6) / 10
        tails = np.where(log_mass[:, [0, -1]] > 10 - _DEPTH, mass[:, [0, -1]] / self.decay, mass[:, [0, -1]])
        total = np.concatenate([tails[:, :1], (mass[:, 1:] + mass[:, :-1]) / 2, tails[:, 1:]], axis=1).cumsum(axis=1)
        self.below = total[:, :-1] / total[:, -1:]

    def _observation(self, position: Rows) -> Rows:
        values = INVERSES[self.link](_at(self.edges, position))
        # A value nearer to a bound than any float is rounded inwards, as it does lie inside.
        top = 1 - np.finfo(float).eps if self.link == "logit" else np.inf
        return values if self.link == "identity" else np.clip(values, np.finfo(float).tiny, top)

    def quantile(self, probabilities: Rows) -> Rows:
        """Each row's quantiles."""
        return self._observation(_locate(self.below, probabilities))

    def cdf(self, working: Rows) -> Rows:
        """The probabilities at or below values on the link's scale."""
        position = self.axis.position(working)
        lower = self.below[:, :1] * np.exp(self.decay[:, :1] * np.minimum(position, 0))
        upper = 1 - (1 - self.below[:, -1:]) * np.exp(self.decay[:, 1:] * np.minimum(_CELLS - position, 0))
        found = np.select([position < 0, position > _CELLS], [lower, upper], _at(self.below, position))
        return np.clip(found, np.finfo(float).tiny, 1 - np.finfo(float).eps)

    def sd(self) -> Column:
        """The standard deviation, without the tails beyond the table."""
        return _sd(INVERSES[self.link]((self.edges[:, 1:] + self.edges[:, :-1]) / 2), self.below)

    def mode(self) -> Column:
        """The densest point of the central 99%. Further out, a beta's density can rise without limit."""
        inside = (self.below[:, 2:] > 0.005) & (self.below[:, :-2] < 0.995)
        best = 1 + np.where(inside, self.log_density[:, 1:-1], -np.inf).argmax(axis=1, keepdims=True)
        left, middle, right = (np.take_along_axis(self.log_density, best + step, 1) for step in (-1, 0, 1))
        return self._observation(
            best + np.clip((right - left) / np.maximum(4 * middle - 2 * (left + right), 1e-9), -1, 1)
        )

    def hpd(self, level: float) -> Rows:
        """The shortest interval: the best of a coarse search, moved until its two ends are equally dense."""
        tails = np.linspace(0, 1 - level, 33) * np.ones_like(self.axis.centre)
        best = (self.quantile(tails + level) - self.quantile(tails)).argmin(axis=1, keepdims=True)
        low, high = (np.take_along_axis(tails, np.clip(best + step, 0, 32), 1) for step in (-1, 1))
        for _ in range(16):
            middle = (low + high) / 2
            ends = _at(self.log_density, _locate(self.below, middle + np.array([0, level])))
            rise = ends[:, :1] < ends[:, 1:]
            low, high = np.where(rise, middle, low), np.where(rise, high, middle)
        return self.quantile((low + high) / 2 + np.array([0, level]))


class Discrete:
    """The same for counts. A cell is one count, or several where the distribution is too wide for that to matter."""

    def __init__(self, axis: Axis, log_density: Rows, link: str) -> None:
        self.edges = np.round(axis.counts(axis.points(_CELLS + 1), link)) - 0.5
        self.edges[:, -1] += 1
        widths = np.diff(self.edges)
        self.middles = np.minimum(self.edges[:, :-1] + widths / 2, self.edges[:, -1:] - 0.5).clip(0)
        self.log_density = _at(_refined(log_density), axis.position(axis.of_counts(self.middles, link)))
        self.log_density[widths == 0] = -np.inf
        total = np.pad(np.exp(self.log_density) * widths, ((0, 0), (1, 0))).cumsum(axis=1)
        self.below = total / total[:, -1:]

    def quantile(self, probabilities: Rows) -> Rows:
        """The smallest counts with these probabilities at or below them."""
        return np.ceil(_at(self.edges, _locate(self.below, np.maximum(probabilities, 1e-12))) - 0.5).clip(0)

    def cdf(self, working: Rows) -> Rows:
        """The probabilities at or below counts."""
        return _at(self.below, _locate(self.edges, np.floor(working) + 0.5))

    def sd(self) -> Column:
        """The standard deviation."""
        return _sd(self.middles, self.below)

    def mode(self) -> Column:
        """The likeliest count."""
        return np.round(np.take_along_axis(self.middles, self.log_density.argmax(axis=1, keepdims=True), 1))

    def hpd(self, level: float) -> Rows:
        """The shortest run of counts with at least this probability."""
        lower = self.edges[:, :-1] + 0.5
        upper = self.quantile(self.below[:, :-1] + level)
        possible = (self.below[:, :-1] + level <= 1) & np.isfinite(self.log_density)
        best = np.where(possible, upper - lower - self.cdf(upper) + self.below[:, :-1], np.inf).argmin(1, keepdims=True)
        return np.concatenate([np.take_along_axis(ends, best, 1) for ends in (lower, upper)], axis=1)
