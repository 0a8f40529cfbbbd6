"""A filter's predictive distributions, mixed over the points of its grid. Nothing here is simulated but `draws`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import expit

from jaxbeta.devices import platform
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.models.discount import links, table
from jaxbeta.models.discount.batch import cast, in_threads, is_dear, taken
from jaxbeta.streams import generator
from jaxbeta_kernels import loops
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Moments
from jaxbeta_kernels.loops import lane_map

_VALUES = 8  # In one call of the compiled density, for each prior.
_NEGLIGIBLE = 1e-7
_REACHES = np.array([[6, 9, 14, 25], [60, 200, 1e3, 1e4], [1e5, 1e6, 1e7, 1e8]])
_BEYOND_FLOATS = 720.0
_DRAWS = 2000
_ROWS = 512  # Of fine tables in memory at once.


@loops.jit
def _evaluate(rule: Rule, predictor: Moments, size: Array, values: Array) -> tuple[Array, Array]:
    def one(predictor: Moments, size: Array, values: Array) -> tuple[Array, Array]:
        prior, _ = rule.match(predictor)
        return lane_map(lambda value: rule.update(prior, value, size).log_density, values), rule.mean(prior, size)

    return jax.vmap(one)(predictor, size, values)


@dataclasses.dataclass(frozen=True, eq=False)
class FilterPredictive(Predictive):
    """Each array has the axes time, series and grid first. Where a regressor is missing, every result is NaN."""

    rule: Rule
    predictor: Moments
    size: Float[np.ndarray, "time series grid"]
    weight: Float[np.ndarray, "time series grid"]
    key: PRNGKeyArray
    dtype: str
    exact_logits: Float[np.ndarray, "time series"] | None = None

    def at(self, times: slice) -> Self:
        """The distributions of some of the times, which spares the work of tabulating the others."""
        predictor, size, weight, logits = taken((self.predictor, self.size, self.weight, self.exact_logits), times)
        return dataclasses.replace(self, predictor=predictor, size=size, weight=weight, exact_logits=logits)

    def mean(self) -> Float[np.ndarray, "time series"]:
        return self._spread(self._mixed(np.arange(len(self._cells[1])), self._middle())[1][:, None])[0]

    def log_density(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        working, found = self._working(values), np.full((len(self._cells[1]), 1), -np.inf)
        family, size = self.rule.family, self._cells[1][:, :1]
        possible = np.isfinite(working)
        if family.discrete:
            possible &= (working >= 0) & (working == np.round(working)) & ((family.link != "logit") | (working <= size))
        rows = np.flatnonzero(possible)
        found[rows] = self._mixed(rows, working[rows], least=0.0)[0]
        found[rows] += 0 if family.discrete else links.LOG_SLOPES[family.link](working[rows])
        return np.where(np.isnan(values), np.nan, self._spread(found)[0])

    def cdf(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        bounds = {"logit": (0, 1), "log": (0, None)}.get(self.rule.family.link)
        working = self._working(values if self.rule.family.discrete or not bounds else np.clip(values, *bounds))
        return np.where(np.isnan(values), np.nan, self._query(lambda t, rows: t.cdf(working[rows]))[0])

    def below(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        return self.cdf(np.ceil(values) - 1 if self.rule.family.discrete else values)

    def pit(self, values: Float[np.ndarray, "time series"], rng: np.random.Generator) -> Float[np.ndarray, "..."]:
        top = self.cdf(values)
        return top - rng.random(top.shape) * (top - self.below(values)) if self.rule.family.discrete else top

    def quantile(self, probability: float) -> Float[np.ndarray, "time series"]:
        return self._query(lambda t, rows: t.quantile(np.full((len(rows), 1), probability)))[0]

    def sd(self) -> Float[np.ndarray, "time series"]:
        return self._query(lambda t, _: t.sd())[0]

    def mode(self) -> Float[np.ndarray, "time series"]:
        return self._query(lambda t, _: t.mode())[0]

    def hpd(self, level: float) -> tuple[Float[np.ndarray, "time series"], Float[np.ndarray, "time series"]]:
        lower, upper = self._query(lambda t, _: t.hpd(level), 2)
        return lower, upper

    @functools.cached_property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """Stratified draws from each time's own distribution. They are independent between times: not paths."""
        rng = generator(self.key)

        def draw(distribution: Any, rows: np.ndarray) -> np.ndarray:
            strata = (np.arange(_DRAWS) + rng.random((len(rows), _DRAWS))) / _DRAWS
            return distribution.quantile(rng.permuted(strata, axis=1))

        return self._query(draw, _DRAWS)

    @functools.cached_property
    def _known(self) -> np.ndarray:
        usable = np.isfinite(self.predictor.mean).all(-1) & (self.predictor.covariance[..., 0, 0] > 0)
        return (usable & np.isfinite(self.size) | (self.weight == 0)).all(-1)

    @functools.cached_property
    def _cells(self) -> tuple[Moments, np.ndarray, np.ndarray]:
        """The predictors, sizes and weights, with a row for each time and series that has a prediction."""
        return taken(cast((self.predictor, self.size, self.weight), "float64"), self._known)

    def _spread(self, found: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "column time series"]:
        whole = np.full((found.shape[1], *self._known.shape), np.nan)
        whole[:, self._known] = found.T
        return whole

    def _working(self, values: np.ndarray) -> Float[np.ndarray, "row 1"]:
        working = links.working(self.rule.family, values)
        if self.exact_logits is not None:
            working = np.where(values == expit(self.exact_logits), self.exact_logits, working)
        return np.broadcast_to(working, self._known.shape)[self._known][:, None]

    def _average(self, values: Float[np.ndarray, "row grid"]) -> Float[np.ndarray, "row 1"]:
        weight = self._cells[2]
        return (weight * np.where(weight > 0, values, 0)).sum(axis=1, keepdims=True)

    def _middle(self) -> Float[np.ndarray, "row 1"]:
        """A working value that is easy to score."""
        return self._average(self._cells[0].mean[..., 0]) * (not self.rule.family.discrete)

    def _mixed(self, rows: np.ndarray, values: np.ndarray, least: float = _NEGLIGIBLE) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each row at its working `values`, and its mean."""
        predictor, size, weight = taken(self._cells, rows)
        pieces = -(-values.shape[1] // _VALUES)
        padded = np.pad(values, ((0, 0), (0, -values.shape[1] % _VALUES)), "edge").reshape(-1, pieces, _VALUES)
        row, point, piece = np.nonzero((weight > least)[:, :, None] & np.ones(pieces, bool))
        width = 1024 if self.rule.closed_form else 8 if is_dear(self.rule, predictor.mean.shape[-1]) else 128
        width *= 1 if platform() == "cpu" else 256

        def call(start: int) -> Any:
            chosen = np.minimum(start + np.arange(width), len(row) - 1)
            arguments = *taken((predictor, size), (row[chosen], point[chosen])), padded[row[chosen], piece[chosen]]
            return _evaluate(*cast((self.rule, *arguments), self.dtype))

        total, mean, starts = np.full(padded.shape, -np.inf), np.zeros(len(rows)), range(0, len(row), width)
        for start, (log_density, means) in zip(starts, in_threads(call, starts, self.dtype), strict=True):
            r, g, p = (index[start : start + width] for index in (row, point, piece))
            terms = np.where(np.isfinite(log_density), log_density, -np.inf)[: len(r)] + np.log(weight[r, g, None])
            np.logaddexp.at(total, (r, p), terms)
            np.add.at(mean, r, weight[r, g] * means[: len(r)] / pieces)
        kept = np.where(weight > least, weight, 0).sum(axis=1)
        return total.reshape(len(rows), pieces * _VALUES)[:, : values.shape[1]], mean / kept

    def _on_axis(self, axis: table.Axis, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        family = self.rule.family
        return self._mixed(rows, taken(axis, rows).counts(points, family.link) if family.discrete else points)[0]

    def _rough_axis(self) -> tuple[table.Axis, np.ndarray]:
        """The whole support, centred and scaled from the moments; and a rough standard deviation."""
        family, (predictor, size, _) = self.rule.family, self._cells
        variance, trials = predictor.covariance[..., 0, 0], size[:, :1]
        noise = np.exp(links.log_noise(family, predictor.mean, size).clip(-300, 300))
        cap = np.inf if family.link == "identity" else 1.0
        scale = np.minimum(np.exp(self._average(np.log(noise + variance / 100)) / 2), cap)
        sd = np.exp(self._average(np.log(np.minimum(noise, 25 * cap) + variance)) / 2)
        centre = self._average(predictor.mean[..., 0])
        lowest, highest = np.full_like(centre, -np.inf), np.full_like(centre, 600 if family.link == "log" else np.inf)
        if family.discrete:
            highest = np.log(2 * trials + 1) if family.link == "logit" else np.full_like(centre, 30)
            lowest = -highest if family.link == "logit" else np.full_like(centre, np.log(0.5))
        return table.Axis(np.clip(centre, lowest, highest), scale, lowest, highest, trials), sd

    @functools.cached_property
    def _table(self) -> tuple[table.Axis, np.ndarray]:
        """Step outwards until little probability is left beyond each end, then take the density at the nodes."""
        axis, sd = self._rough_axis()
        ends, settled = np.zeros((len(sd), 2)), np.zeros((len(sd), 2), bool)
        for reaches in _REACHES:
            rows = np.flatnonzero(~settled.all(axis=1))
            centre, _, lowest, highest, _ = taken(axis, rows)
            points = np.clip(centre + sd[rows] * np.r_[-reaches, reaches], lowest, highest)
            stretch = np.maximum(points, 0) if self.rule.family.discrete else np.log(np.abs(points - centre) + 1e-300)
            thin = (self._on_axis(axis, rows, points) + stretch < np.log(_NEGLIGIBLE)) | (points == lowest)
            thin = (thin | (points == highest)).reshape(len(rows), 2, len(reaches))
            first = np.where(thin.any(-1), thin.argmax(-1), len(reaches) - 1)[..., None]
            found = np.take_along_axis(points.reshape(thin.shape), first, -1)[..., 0]
            ends[rows], settled[rows] = np.where(settled[rows], ends[rows], found), settled[rows] | thin.any(-1)
        axis = axis._replace(lowest=ends[:, :1], highest=ends[:, 1:])
        log_density, pinned = table.tabulate(axis, functools.partial(self._on_axis, axis)), self._pinned(axis)
        # Any narrow peak beyond the floats' logits stands for such a row.
        far = np.copysign(_BEYOND_FLOATS, axis.centre)
        peaks = table.Axis(far, np.ones_like(far), far - 8, far + 8, axis.trials)
        axis = table.Axis(*(np.where(pinned, peak, own) for peak, own in zip(peaks, axis, strict=True)))
        return axis, np.where(pinned, -0.5 * (peaks.points(log_density.shape[1]) - far) ** 2, log_density)

    def _pinned(self, axis: table.Axis) -> np.ndarray:
        """The rows whose mean is so near a bound that next to all their probability rounds to it.

        The logit of such a beta is spread so thinly that the search for the table's ends cannot follow it.
        """
        family, pinned = self.rule.family, np.zeros(axis.centre.shape, bool)
        if family.link == "logit" and not family.discrete:
            rows = np.flatnonzero(np.abs(axis.centre) > 10)
            pinned[rows] = self._mixed(rows, axis.centre[rows])[0] < np.log(_NEGLIGIBLE)
        return pinned

    def _query(self, ask: Callable[[Any, np.ndarray], np.ndarray], columns: int = 1) -> np.ndarray:
        family, (axis, log_density) = self.rule.family, self._table
        found, usable = np.full((len(log_density), columns), np.nan), np.flatnonzero(log_density.max(1) > -np.inf)
        for start in range(0, len(usable), _ROWS):
            rows = usable[start : start + _ROWS]
            kind = table.Discrete if family.discrete else table.Continuous
            found[rows] = ask(kind(taken(axis, rows), log_density[rows], family.link), rows)
        return self._spread(found)
