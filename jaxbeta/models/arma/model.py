"""The model: its options, its problems for the sampler, and its forecasts."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import expit

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.base import Component
from jaxbeta.components.observations import Beta
from jaxbeta.components.panel import Noise, Static
from jaxbeta.components.spec import Numbers, numbers, plain
from jaxbeta.components.states import Fourier
from jaxbeta.components.terms import Lags
from jaxbeta.data.rates import Rates, with_logits
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, note, require_known
from jaxbeta.inference.diagnostics.convergence import divergences
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.inference.settings import Settings
from jaxbeta.models import lagged
from jaxbeta.models.arma import likelihood, modes, orders, paths, posterior, roots
from jaxbeta.models.arma.series import DIMS, Series
from jaxbeta.models.parameters import by_series
from jaxbeta.models.regression import BetaRegression, design
from jaxbeta.results.inputs import rates_for
from jaxbeta.streams import generator
from jaxbeta_kernels.arma.links import LINKS, from_logit, to_logit
from jaxbeta_kernels.arma.posterior import Problem
from jaxbeta_kernels.arma.sampler import NoUTurn
from jaxbeta_kernels.regression.paths import Paths

_LONGEST_LAG, _LARGEST_SEARCH = 1000, 12
_TERMS = tuple(kind for kind in design.TERMS if kind not in (Lags, Noise))
_MOST_AT_A_BOUND = 0.01


def _are_lags(k: np.ndarray) -> Any:
    distinct = k.ndim < 2 and k.dtype.kind == "i" and len(np.unique(k)) == k.size
    return k.shape == (0,) or (distinct and (k >= k.ndim) & (k <= _LONGEST_LAG))


class BetaARMA(SampledModel):
    """yₜ ~ Beta(μₜζ, (1 − μₜ)ζ) with g(μₜ) = α + xₜ′β + Σ φᵢ (g(yₜ₋ᵢ) − xₜ₋ᵢ′β) + Σ θⱼ (g(yₜ₋ⱼ) − g(μₜ₋ⱼ)).

    With neither `ar` nor `ma`, each series gets the orders with the best BIC, and with no `mean` its harmonics too.

    Attributes:
        ar: The order of the autoregression, or a list of its lags.
        ma: The same for the moving average.
        mean: The regressors x, as the terms of a `BetaRegression` other than `Lags` and `Noise`.
        link: g: "logit", "loglog" or "cloglog".
        precision: A `Static`, with the normal prior of log ζ.
        lag_sd: The standard deviation of the normal prior of each φ and θ.
        max_order: The largest AR and MA order of a search.
        orders: What the search chose: for each series the AR order, the MA order and any number of harmonics.
    """

    ar: int | tuple[int, ...] | None = eqx.field(default=None, static=True, converter=plain)
    ma: int | tuple[int, ...] | None = eqx.field(default=None, static=True, converter=plain)
    mean: Component | None = None
    link: str = eqx.field(default="logit", static=True)
    precision: Component | None = eqx.field(default=None, kw_only=True)
    lag_sd: Numbers = eqx.field(default=1.0, converter=numbers, kw_only=True)
    max_order: int = eqx.field(default=3, static=True, kw_only=True)
    # Numbers, and so not part of the structure: whatever a backtest or a study chooses, it compiles once.
    orders: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    warmup: ClassVar[int] = 600
    draws: ClassVar[int] = 500
    table_names: ClassVar[tuple[str, ...]] = ("dic", "stability", "orders", "maximum_likelihood")
    season_remedy: ClassVar[str] = "give the mean {season}, or add lag {lag} to ar or ma if it has that already"
    memory_remedy: ClassVar[str] = "add lag {lag} to ar or ma"

    def __check_init__(self) -> None:
        for field in ("ar", "ma"):
            self.require(field, _are_lags, f"an order or a list of distinct lags, up to {_LONGEST_LAG:,}")
        require_known("link", [self.link], LINKS)
        self.require("precision", lambda prior: isinstance(prior, Static), "a Static, with the prior of its logarithm")
        self.require_one_positive("lag_sd")
        self.require_count("max_order", 0)
        self.require("max_order", lambda k: k <= _LARGEST_SEARCH, f"at most {_LARGEST_SEARCH}")
        self.require("orders", lambda _: self._searches, "left out when ar or ma is given")
        self.require(
            "orders",
            lambda k: k.ndim == 2 and k.shape[1] in (2, 3) and (k == abs(k // 1)) & (k[:, :2].max() <= self.max_order),
            "a row for each series, with two orders up to max_order and perhaps a number of harmonics",
        )
        for part in getattr(self.mean, "parts", ()):
            if isinstance(part, Lags | Noise):
                raise InputError(f"BetaARMA: mean cannot have {part!r}. Give lags as ar, or use BetaRegression.")
        if self.mean is not None:
            design.check(self.mean, "mean", "BetaARMA", _TERMS)

    def _regression(self) -> BetaRegression:
        return BetaRegression(self.mean, self.precision, observation=Beta())

    @property
    def _searches(self) -> bool:
        return self.ar is None and self.ma is None

    @property
    def covariates(self) -> tuple[str, ...]:
        return self._regression().covariates

    def _uncut(self, rates: Rates) -> list[Series]:
        """Each series with all the lags and terms that a search may choose from."""
        given = (self.max_order if self._searches else lags or 0 for lags in (self.ar, self.ma))
        ar, ma = (tuple(sorted(lags) if isinstance(lags, tuple) else range(1, lags + 1)) for lags in given)
        columns = design.columns((self.mean, self.precision), rates, Beta())
        priors = [(column.mean, column.sd) for column in columns]
        mean, sd = np.array(priors[:-1] + [(0, self.lag_sd)] * len(ar + ma) + priors[-1:], float).T
        return [
            Series(name, logits, design.matrix(columns, i)[0, :, 1:-1], columns, ar, ma, self.link, mean, sd)
            for i, (name, logits) in enumerate(zip(rates.names, rates.logits.T, strict=True))
        ]

    def _panel(self, rates: Rates) -> list[Series]:
        if self.orders is None:
            return self._uncut(rates)
        return [own.cut_to(*row) for own, row in zip(self._uncut(rates), np.array(self.orders, int), strict=True)]

    def _search(self, rates: Rates, harmonics: int) -> dict[str, pd.DataFrame]:
        return {own.name: orders.search(own, harmonics) for own in self._uncut(rates) if own.known.any()}

    def resolve(self, rates: Rates) -> Self:
        choosing = self._searches and self.orders is None
        harmonics = (
            orders.most_harmonics(rates) if choosing and self.mean is None and np.isfinite(rates.values).any() else 0
        )
        model = self.with_defaults(mean=Fourier(rates.period, harmonics)) if harmonics and rates.period else self
        regression = model._regression().resolve(rates)
        model = dataclasses.replace(self, mean=regression.mean, precision=regression.precision)
        if choosing:
            tables, empty = model._search(rates, harmonics), (min(1, self.max_order),) * 2 + (0,) * bool(harmonics)
            model = model.with_defaults(orders=[tables[n].index[0] if n in tables else empty for n in rates.names])
        if model.orders is not None and len(model.orders) != len(rates.names):
            raise InputError(f"BetaARMA: orders needs a row for each of {len(rates.names)} series. Or leave it out.")
        for series, observed in zip(model._panel(rates), np.isfinite(rates.values).any(axis=0), strict=True):
            if observed and not series.counted.any():
                raise InputError(
                    f"Series {series.name!r} has no value with all its lags before it, so nothing can be fitted. Use "
                    "fewer or shorter lags."
                )
        return model

    def sampler(self, name: str | None) -> NoUTurn:
        require_known("sampler", [name or "nuts"], ["nuts"])
        return NoUTurn()

    def problems(self, rates: Rates) -> list[Problem]:
        return [
            series.problem(modes.from_several_starts(series).best(series).position) for series in self._panel(rates)
        ]

    def maximum_likelihood(self, data: Any, **options: Any) -> pd.DataFrame:
        """A row a parameter: its estimate and std_error, its series' log_likelihood, and whether that series' estimate
        is stationary and invertible. `data` is Rates, or anything that `read` takes with these `options`."""
        rates = rates_for(self, data, **options)
        table, cautions = self._maximum_likelihood(rates)
        for text in cautions:
            note(text)
        return table

    def _maximum_likelihood(self, rates: Rates) -> tuple[pd.DataFrame, list[str]]:
        with arithmetic("float64"):
            found = [likelihood.maximum_likelihood(series) for series in self.resolve(rates)._panel(rates)]
        return pd.concat(table for table, _ in found), [text for _, cautions in found for text in cautions]

    @classmethod
    def infer(cls, jobs: Sequence[tuple[Self, Rates]], settings: Settings) -> list[Groups]:
        found = super().infer(jobs, settings)
        if settings.streams is None:  # A lone fit says at once what its notes say.
            for text in jobs[0][0]._notes(found[0]["posterior"], jobs[0][1]):
                note(text)
        return found

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        found = posterior.labelled(self._panel(rates), lagged.stacked(draws, 2), ("chain", "draw"))
        return found.assign_attrs(notes="\n".join(self._notes(found, rates)))

    def _notes(self, draws: xr.Dataset, rates: Rates) -> list[str]:
        notes = [] if self.orders is None else [orders.described(rates.names, self.orders)]
        if lost := sum((own.known & ~own.counted)[own.first_term :].sum() for own in self._panel(rates)):
            notes.append(f"A gap among their AR lags leaves {lost} of the observations to serve only as lags.")
        return notes + roots.notes(draws)

    def shown(self, posterior: xr.Dataset) -> xr.Dataset:
        """Less the zeros of the lags and harmonics that only other series have."""
        return posterior if self.orders is None else posterior.where((posterior != 0).any(["chain", "draw"]))

    def faults(self, groups: Groups) -> list[str]:
        remedy = "AR and MA terms that nearly cancel cause this: drop some lags, or lower lag_sd."
        return super().faults(groups) + divergences(groups["sample_stats"], remedy, groups["posterior"].sizes["series"])

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        """The DIC, the chances of stationarity and invertibility, any search, and any maximum of the likelihood."""
        found = {"dic": self.dic(groups, rates).rename_axis("measure").to_frame("value")}
        found["stability"] = roots.probabilities(groups["posterior"])
        if self.orders is not None:
            harmonics = orders.most_harmonics(rates) * (len(self.orders[0]) > 2)
            if tables := self._search(rates, harmonics):
                found["orders"] = pd.concat(tables, names=["series"])
        with contextlib.suppress(InputError):
            found["maximum_likelihood"] = self._maximum_likelihood(rates)[0]
        return found

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        means = [
            paths.walk(own, posterior.draws_of(own, groups["posterior"]), own.first_term)[1].T
            for own in self._panel(rates)
        ]
        return np.stack(means, axis=-1), np.log(self.flat(groups, "precision"), dtype=float)[:, None]

    def joins_series(self, rates: Rates) -> bool:
        return len(rates.names) == 1

    def seasons(self, groups: Groups, rates: Rates) -> list[np.ndarray]:
        """The lags act on what the regressors leave, so the waves have no echo."""
        panel = self._panel(rates)
        waves = np.array([isinstance(column.source, Fourier) for column in panel[0].columns[1:-1]], bool)
        slopes = [own.parts(posterior.draws_of(own, groups["posterior"])).slopes[:, waves] for own in panel]
        return [np.stack([own @ panel[0].regressors[:, waves].T for own in slopes], axis=-1)] if waves.any() else []

    def without_season(self, groups: Groups, rates: Rates, season: np.ndarray) -> np.ndarray:
        return expit(to_logit(self.link, from_logit(self.link, rates.logits) - season))

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        panel, (rng, keys), found = self._panel(extended), lagged.split(key, 1), []
        horizon = len(extended.index) - len(rates.index)
        after = np.isfinite(extended.values)[::-1].cumsum(axis=0)[::-1] == 0
        design.require_covariates(panel[0].columns, extended, after)
        for series in panel:
            draws = posterior.draws_of(series, groups["posterior"])
            draws = draws[lagged.path_samples(len(draws))]
            logits, means = (path[-horizon:].copy() for path in paths.walk(series, draws, series.first_term, rng))
            if np.isnan(means).any():
                raise InputError(f"A forecast of {series.name!r} needs values at all its AR lags to start from.")
            if (share := (np.abs(logits) >= paths.EDGE).any(axis=0).mean()) >= _MOST_AT_A_BOUND:
                note(f"{share:.0%} of the paths of {series.name!r} reach a bound, where the lags may keep them.")
            found.append(Paths._make((logits, means, np.broadcast_to(draws[:, -1], means.shape))))
        return lagged.path_mixture(keys[0], found, horizon, rates)

    def prior_paths(self, key: PRNGKeyArray, grid: Rates, count: int) -> np.ndarray:
        """`simulate` draws again where a series reaches a bound, which would make the prior look tame."""
        panel, rng = self._panel(grid), generator(key)
        design.require_covariates(panel[0].columns, grid, np.ones(grid.values.shape, bool))
        return expit(np.stack([paths.from_prior(rng, series, count).T for series in panel], axis=-1))

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        panel, rng = self._panel(grid), generator(key)
        given = by_series(parameters, dict.fromkeys(DIMS, "finite") | {"precision": "positive"}, len(panel))
        design.require_covariates(panel[0].columns, grid, np.ones(grid.values.shape, bool))
        logits, truths = zip(*(paths.simulated(rng, *own) for own in zip(panel, given, strict=True)), strict=True)
        values = lagged.stacked([posterior.named(panel[0], truth) for truth in truths], 0)
        return with_logits(grid, np.column_stack(logits)), posterior.labelled(panel, values, ())
