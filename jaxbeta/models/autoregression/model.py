"""The model: its options, its problems for the sampler, and its forecasts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.special import expit

from jaxbeta.components.priors import Gamma
from jaxbeta.components.simplex import ReciprocalRoots, SimplexPrior, TruncatedNormal
from jaxbeta.components.spec import Numbers, numbers, one_each
from jaxbeta.data.rates import Rates, with_logits
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.errors import InputError, count, require_known
from jaxbeta.inference.diagnostics.summary import summarised
from jaxbeta.inference.model import Groups
from jaxbeta.inference.sampled import Draws, SampledModel
from jaxbeta.models import lagged
from jaxbeta.models.autoregression import reports, simulation
from jaxbeta.models.autoregression.trend import Line, Shifted
from jaxbeta.models.parameters import by_series
from jaxbeta_kernels.autoregression.posterior import Problem
from jaxbeta_kernels.autoregression.sampler import ReversibleJump
from jaxbeta_kernels.autoregression.simulation import simulate

_DEFAULT_MAX_ORDER, _LARGEST_ORDER = 6, 60


class BetaAutoregression(SampledModel):
    """yₜ ~ Beta(μₜζ, (1 − μₜ)ζ) with μₜ = α₀ + α₁yₜ₋₁ + … + αₖyₜ₋ₖ, where the α are positive and sum to less than 1.

    Attributes:
        order: The order k, if it is known.
        max_order: The largest order; by default `order`, or else 6. The likelihood is conditional on this many
            values at the start and after each gap, whatever the order.
        coefficients: The prior of α: `TruncatedNormal`, `Repulsive`, `StickBreaking` or `ReciprocalRoots`.
        precision: The prior of ζ.
        order_prior: The weight of each order from 1 to `max_order`; equal by default.
        detrend: Whether to take a linear trend out of each series first, and put it back in forecasts.
    """

    order: int | None = eqx.field(default=None, static=True)
    max_order: int | None = eqx.field(default=None, static=True, kw_only=True)
    coefficients: SimplexPrior = eqx.field(default=TruncatedNormal(), kw_only=True)
    precision: Gamma = eqx.field(default=Gamma(1.0, 1e-6), kw_only=True)
    order_prior: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    detrend: bool = eqx.field(default=False, static=True, kw_only=True)

    warmup: ClassVar[int] = 50
    table_names: ClassVar[tuple[str, ...]] = ("diagnostics", "order_probabilities", "given_order")
    season_remedy: ClassVar[str] = "use HierarchicalBeta(), or BetaRegression(Lags(1) + {season})"
    memory_remedy: ClassVar[str] = "allow a higher order, or use BetaRegression with Lags, which may be negative"

    def __check_init__(self) -> None:
        for field in ("order", "max_order"):
            self.require_count(field, 1)
            self.require(
                field, lambda k: k <= min(self.depth, _LARGEST_ORDER), f"at most {min(self.depth, _LARGEST_ORDER)}"
            )
        if not isinstance(self.coefficients, SimplexPrior):
            raise InputError(
                "BetaAutoregression: coefficients must be TruncatedNormal, Repulsive, StickBreaking or "
                f"ReciprocalRoots, not {self.coefficients!r}."
            )
        if not isinstance(self.precision, Gamma):
            raise InputError(f"BetaAutoregression: precision must be a Gamma(shape, rate), not {self.precision!r}.")
        self.require_positive("order_prior")
        self.require("order_prior", lambda _: self.order is None, "left out when the order is known")
        self.require_flag("detrend")

    @property
    def draws(self) -> int:  # type: ignore[override]
        """An unknown order takes enough for a Monte Carlo error below 0.01 in its probabilities."""
        return 2000 if self.order is None else 250

    @property
    def depth(self) -> int:
        """How far back the model looks."""
        return next(k for k in (self.max_order, self.order, _DEFAULT_MAX_ORDER) if isinstance(k, int | np.integer))

    def order_chances(self) -> tuple[Int[np.ndarray, " candidate"], Float[np.ndarray, " candidate"]]:
        """The orders in question and their prior probabilities."""
        orders = np.arange(1, self.depth + 1) if self.order is None else np.array([self.order])
        weights = one_each(self.order_prior or 1.0, len(orders), "BetaAutoregression: order_prior")
        return orders, weights / weights.sum()

    def resolve(self, rates: Rates) -> Self:
        self.order_chances()
        self.coefficients.density(self.depth)
        lagged.require_terms(self._detrended(rates), self.depth, "Lower the order or max_order.")
        return self.with_defaults(max_order=self.depth)

    def sampler(self, name: str | None) -> ReversibleJump:
        require_known("sampler", [name or "modes"], ["modes", "roots"])
        by_roots = name == "roots" or (name is None and isinstance(self.coefficients, ReciprocalRoots))
        return ReversibleJump("roots" if by_roots and self.order is None else "modes")

    def problems(self, rates: Rates) -> list[Problem]:
        orders, chances = self.order_chances()
        log_integrals = self.coefficients.log_integrals(self.depth, self.precision) if self.order is None else 0
        priors = orders.astype(np.int32), np.log(chances) - log_integrals, self.coefficients.density(self.depth)
        gamma = np.asarray(self.precision.shape), np.asarray(self.precision.rate)
        logits = self._detrended(rates).logits
        regressors = _regressors(logits, self.depth)
        counted = np.where(np.isnan(regressors[0]).any(axis=-1), np.nan, logits)
        regressors = np.nan_to_num(regressors, nan=0.5)
        return [Problem._make((counted[:, i], regressors[:, :, i], *priors, *gamma)) for i in range(len(rates.names))]

    def label(self, draws: Sequence[Draws], rates: Rates) -> xr.Dataset:
        posterior = self._labelled(lagged.stacked(draws, 2), ("chain", "draw", "series"), rates)
        if self.detrend:
            line = Line.through(rates)
            posterior = posterior.assign(trend_intercept=("series", line.intercept), trend_slope=("series", line.slope))
        return posterior.assign_attrs(notes=lagged.gap_note(rates, self.depth))

    def _labelled(self, values: Mapping[str, np.ndarray], dims: tuple[str, ...], rates: Rates) -> xr.Dataset:
        layout = {"order": dims, "coefficients": (*dims, "lag"), "precision": dims}
        coords = {"series": list(rates.names), "lag": np.arange(self.depth + 1)}
        return xr.Dataset({name: (axes, values[name]) for name, axes in layout.items()}, coords)

    def shown(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior if self.order is None else posterior.drop_vars("order").isel(lag=slice(self.order + 1))

    def conditional(self, groups: Groups, rates: Rates) -> tuple[Any, Any]:
        """With `detrend`, they are those of the detrended series."""
        alpha = self.flat(groups, "coefficients").astype(float)
        weights = np.concatenate([alpha, np.maximum(1 - alpha.sum(-1, keepdims=True), 0)], axis=-1)
        regressors = _regressors(self._detrended(rates).logits, self.depth)
        mu, nu = weights.swapaxes(0, 1) @ regressors.transpose(0, 2, 3, 1)
        return np.moveaxis(np.log(mu / nu), 0, -1), np.log(self.flat(groups, "precision"), dtype=float)[:, None]

    def predict(self, key: PRNGKeyArray, groups: Groups, rates: Rates, extended: Rates) -> Predictive:
        """Each path takes its order and parameters from one draw, so the forecast is averaged over orders."""
        detrended, horizon = self._detrended(rates), len(extended.index) - len(rates.index)
        alpha, precision = self.flat(groups, "coefficients"), self.flat(groups, "precision")
        chosen, (_, keys), paths = lagged.path_samples(len(alpha)), lagged.split(key, len(rates.names) + 1), []
        for i in range(len(rates.names)):
            start, history = lagged.last_start(detrended, i, self.depth)
            logits = np.append(detrended.logits[start:, i], np.full(horizon, np.nan))
            paths.append(simulate(keys[i], alpha[chosen, i], precision[chosen, i], history, logits))
        if not self.detrend:
            return lagged.path_mixture(keys[-1], paths, horizon, rates)
        mixture = lagged.PathMixture(keys[-1], paths, horizon)
        return Shifted(mixture, Line.through(rates).shift(len(extended.index))[-horizon:]).within_bounds()

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        ranges = {"order": "positive", "coefficients": "0 or more", "precision": "positive"}
        given = by_series(parameters, ranges, len(grid.names))
        rng, keys = lagged.split(key, len(grid.names))
        prior = simulation.Prior(*self.order_chances(), self.depth, self.coefficients, self.precision)
        truths = [simulation.true_values(rng, prior, own) for own in given]
        length, stationary = len(grid.index), "coefficients" in parameters
        logits = np.column_stack(
            [simulation.series(rng, *own, length, stationary) for own in zip(keys, truths, strict=True)]
        )
        return with_logits(grid, logits), self._labelled(lagged.stacked(truths, 0), ("series",), grid)

    def order_probabilities(self, groups: Groups) -> pd.DataFrame:
        """The posterior probability of each order, a column a series."""
        return reports.order_probabilities(groups["posterior"])

    def given_order(self, groups: Groups, order: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """The estimates at one order; by default each series' most probable."""
        return reports.given_order(
            groups["posterior"], None if order is None else count("order", order, 1, self.depth), level
        )

    def diagnostics(self, groups: Groups, spacing: int = 10) -> pd.DataFrame:
        """Each parameter's acceptance rate, ESS, and Kolmogorov-Smirnov test on every `spacing`-th draw."""
        rows = summarised(self.shown(groups["posterior"]))
        return reports.diagnostics(rows, groups["sample_stats"], count("spacing", spacing, 1))

    def tables(self, groups: Groups, rates: Rates) -> dict[str, pd.DataFrame]:
        found = {"diagnostics": self.diagnostics(groups)}
        if self.order is None:
            found |= {"order_probabilities": self.order_probabilities(groups), "given_order": self.given_order(groups)}
        return found

    def _detrended(self, rates: Rates) -> Rates:
        return Line.through(rates).removed_from(rates) if self.detrend else rates

    def _shift(self, rates: Rates) -> Any:
        return Line.through(rates).shift(len(rates.index)) if self.detrend else 0

    def in_sample(self, key: PRNGKeyArray, groups: Groups, rates: Rates) -> Predictive:
        mixture = super().in_sample(key, groups, rates)
        return Shifted(mixture, self._shift(rates)) if self.detrend else mixture

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        return super().fitted(groups, rates, level) + self._shift(rates)

    def log_likelihood(self, groups: Groups, rates: Rates) -> xr.DataArray:
        return SampledModel.log_likelihood(dataclasses.replace(self, detrend=False), groups, self._detrended(rates))

    def dic(self, groups: Groups, rates: Rates) -> pd.Series:
        return SampledModel.dic(dataclasses.replace(self, detrend=False), groups, self._detrended(rates))


def _regressors(logits: Float[np.ndarray, "time series"], depth: int) -> Float[np.ndarray, "2 time series share"]:
    """1, the lags and 0, and then their complements."""
    lags = np.pad(lagged.lagged(logits, depth), [(0, 0), (0, 0), (1, 1)], constant_values=(np.inf, -np.inf))
    return expit(np.stack([lags, -lags]))
