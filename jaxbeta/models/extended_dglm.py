"""The extended dynamic generalised linear model of Souza and Migon."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from jaxbeta.components import auto
from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed
from jaxbeta.components.monitoring import Intervention, Monitor, as_interventions, as_monitor
from jaxbeta.components.spec import Numbers, as_array, numbers
from jaxbeta.components.states import Trend
from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError
from jaxbeta.inference.model import Groups
from jaxbeta.models.discount import design, sizes
from jaxbeta.models.discount.covariates import magnitude, opening
from jaxbeta.models.discount.model import DiscountFilter
from jaxbeta_kernels.discount import Conjugate, ConjugateCounts, NormalPrior, Overdispersed, Student
from jaxbeta_kernels.discount.families import Binomial, Counted, Dispersed, Family
from jaxbeta_kernels.discount.rule import Rule

_NOISE = 0.1  # The default prior's guess at the standard deviation of an observation's link.


class ExtendedDGLM(DiscountFilter):
    """An exponential family whose mean and precision both move, each through its own linear predictor.

    Attributes:
        mean: The components of the link of the mean; by default a damped trend, and a season if the dates have one.
            Those that have no `evolution` learn their discounts, here and in the precision.
        precision: The components of the log precision; by default a level. `Static()` holds it constant.
        family: "beta", "normal", "gamma" or "inverse_gaussian"; or for counts "poisson" or "binomial".
        trials: The binomial's number of trials, or the name of the covariate that holds it. By default the data's
            own, and then results are shares of the trials.
        updating: "moments" takes the predictors' posterior moments by quadrature; "conjugate" is the paper's. "student"
            is in closed form, and is the default if a discount is to be learnt. "overdispersed", the default for
            counts, is the only one that gives them a precision.
        weights: For conjugate updating, Ω for (f₁, f₂, q₁₁, q₂₂): a matrix or its diagonal. By default the identity.
        two_stage: For conjugate updating, match again with the inverse variances of the equations as weights.
        integration: For conjugate updating, how normalising constants are found: "quadrature" or "laplace".
        discounting: "blocks" inflates each component's own covariance; the paper's "joint" also those between them.
        learning: The first times, which scores leave out.
        interventions: What is known to happen at given times: a list of `Intervention`.
        monitor: A `Monitor`, to flag outliers and breaks and adapt to them.
    """

    mean: Component | None = None
    precision: Component | None = eqx.field(default=None, kw_only=True)
    family: str = eqx.field(default="beta", static=True, kw_only=True)
    trials: int | str | None = eqx.field(default=None, static=True, kw_only=True)
    updating: str | None = eqx.field(default=None, static=True, kw_only=True)
    weights: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    two_stage: bool = eqx.field(default=False, static=True, kw_only=True)
    integration: str = eqx.field(default="quadrature", static=True, kw_only=True)
    discounting: str = eqx.field(default="blocks", static=True, kw_only=True)
    learning: int = eqx.field(default=0, static=True, kw_only=True)
    interventions: tuple[Intervention, ...] | None = eqx.field(default=None, converter=as_interventions, kw_only=True)
    monitor: Monitor | None = eqx.field(default=None, converter=as_monitor, kw_only=True)

    def __check_init__(self) -> None:
        if self.updating is not None:
            self._require_choice("updating", ("moments", "conjugate", "student", "overdispersed"))
        self._require_choice("integration", Conjugate.choices["integration"])
        self.require_flag("two_stage")
        self.require("weights", _is_weight, "four positive numbers or a positive definite 4 × 4 matrix")
        dispersed = isinstance(self._family, Dispersed)
        if self.updating == ("overdispersed" if dispersed else "student"):
            raise InputError(f"ExtendedDGLM: the {self.family} family has no updating={self.updating!r}. Leave it out.")
        if not self._has_precision and self.precision is not None:
            raise InputError(
                f"ExtendedDGLM: the {self.family} family has no precision. Leave it out, or give "
                "updating='overdispersed'."
            )
        if self.trials is not None and (self.family == "beta" or not self._has_trials):
            raise InputError(
                "ExtendedDGLM: give trials, a number or a covariate's name, for the binomial family alone."
            )
        if self.trials is not None and not isinstance(self.trials, str):
            self.require_count("trials", 1)
        matching = self.weights is not None or self.two_stage or self.integration != "quadrature"
        if matching and not (dispersed and self.updating == "conjugate"):
            raise InputError(
                "ExtendedDGLM: weights, two_stage and integration need updating='conjugate' and a family with a "
                "precision."
            )

    @property
    def _family(self) -> Family:
        self._require_choice("family", list(Family.named))
        return Binomial() if self.forecasts_underlying else Family.named[self.family]()

    @property
    def forecasts_underlying(self) -> bool:
        return (self.family, self.updating) == ("beta", "overdispersed")

    @property
    def _has_precision(self) -> bool:
        return isinstance(self._family, Dispersed) or self.updating == "overdispersed"

    @property
    def _has_trials(self) -> bool:
        return self._family.discrete and self._family.link == "logit"

    @property
    def _has_shares(self) -> bool:
        return self._has_trials and self.trials is None

    @property
    def support(self) -> Support:
        return "unit" if self._has_shares or (self._family.link == "logit" and not self._family.discrete) else "real"

    @property
    def takes_bounds(self) -> bool:
        return self._has_trials

    def counts(self, rates: Rates) -> bool:
        return self._has_shares or ((self.family, self.updating) == ("beta", None) and rates.trials is not None)

    def _with_components(self, rates: Rates) -> Self:
        model = super()._with_components(rates)
        if self.precision is None:
            return model
        precision = auto.with_default(self.precision, lambda: Trend(1))
        return dataclasses.replace(model, precision=auto.with_intercept(precision))

    def _with_rule(self, rates: Rates) -> Self:
        if isinstance(self._family, Counted) or self.counts(rates):
            return self.with_defaults(updating="overdispersed")
        return self.with_defaults(updating="student" if self._learns else "moments")

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*super().covariates, *([self.trials] if isinstance(self.trials, str) else [])]))

    def _rule(self) -> Rule:
        family = self._family
        if self.updating in ("student", "overdispersed"):
            parts = self._predictors()["precision"].parts
            constant = all(isinstance(getattr(part, "evolution", Fixed(0)), Fixed) for part in parts)
            kept = sizes.KEPT_IF_CONSTANT if constant else 1.0
            if isinstance(family, Counted):
                return Overdispersed(family, kept=kept)
            assert isinstance(family, Dispersed)
            return Student(family, kept=kept)
        if self.updating == "moments":
            return NormalPrior(family)
        if not isinstance(family, Dispersed):
            return ConjugateCounts(family)
        weights = None if self.weights is None else as_array(self.weights)
        weights = weights * np.eye(4) if weights is not None and weights.ndim == 1 else weights
        return Conjugate(family, weights=weights, two_stage=self.two_stage, integration=self.integration)

    def _predictors(self) -> dict[str, Any]:
        moving = {"precision": Trend(1) if self.precision is None else self.precision}
        return {"mean": self.mean} | (moving if self._has_precision else {})

    def _sizes(self, rates: Rates) -> Float[np.ndarray, "#time #series 1"]:
        if isinstance(self.trials, str):
            return rates.covariate(self.trials)[..., None]
        if self._has_shares:
            if rates.trials is None:
                raise InputError(
                    "ExtendedDGLM: the binomial family needs trials. Read the data with trials=, or give trials to "
                    "the model, as a number or a covariate's name."
                )
            return sizes.trials(rates, "ExtendedDGLM")
        if self.updating == "student":
            return sizes.highest_precision(self._family, rates, self._scales(rates)["precision"].centre)
        return np.full((1, 1, 1), self.trials or 1.0, float)

    def _scales(self, rates: Rates) -> dict[str, design.Scale]:
        family, first, ones = self._family, opening(self._working(rates), 1), np.ones(len(rates.names))
        if family.discrete:
            first = sizes.centre_of_counts(first, self._sizes(rates)[..., 0] if self._has_trials else None)
        centre = np.nansum(first, axis=0)
        unit = magnitude(rates.values) if family.link == "identity" else ones
        noise = _NOISE if self.updating in ("moments", "conjugate") else sizes.FIRST_NOISE
        log_precision = sizes.first_precision(
            family.scatter if isinstance(family, Counted) else family, centre, noise * unit
        )
        return {"mean": design.Scale(centre, unit), "precision": design.Scale(log_precision, ones)}

    def _require_support(self, rates: Rates) -> None:
        family, values = self._family, rates.values
        trials = self._sizes(rates)[..., 0] if self._has_trials else np.ones(1)
        if self._family.discrete and not self._has_shares and rates.trials is not None:
            raise InputError(
                "These data are shares of their own trials. Use family='binomial' and leave out the model's trials, or "
                "read the counts without trials and with support='real'."
            )
        values = self._working(rates) if self._has_shares else values
        checks = [(np.isinf(values), "finite values")]
        if family.discrete:
            checks.append(((values < 0) | (values % 1 > 0), "whole counts from 0 up"))
        elif family.link == "log":
            checks.append((values <= 0, "positive values"))
        if self._has_trials:
            unusable = (trials < 1) | (trials % 1 > 0) | np.isnan(trials) & ~np.isnan(values)
            checks += [
                (unusable, "a whole number of trials from 1 up"),
                (values > trials, "no more successes than trials"),
            ]
        for wrong, wanted in checks:
            if wrong.any():
                time, series = np.argwhere(wrong)[0]
                raise InputError(
                    f"The {self.family} family needs {wanted}, which fails {wrong.sum():,} times, first at "
                    f"{rates.index.astype(str)[time]} of {rates.names[series]!r}. Mend the data or change family."
                )

    def resolve(self, rates: Rates) -> Self:
        self._require_support(rates)
        return super().resolve(rates)

    def fitted(self, groups: Groups, rates: Rates, level: float) -> Float[np.ndarray, "4 time series"]:
        in_counts = self._has_trials and not self._has_shares
        return super().fitted(groups, rates, level) * (self._sizes(rates)[..., 0] if in_counts else 1)

    def simulate(self, key: PRNGKeyArray, grid: Rates, parameters: Mapping[str, Any]) -> tuple[Rates, xr.Dataset]:
        grid = dataclasses.replace(grid, support=self.support)
        return self._simulate(key, grid, parameters, self._sizes(grid)[..., 0])


def _is_weight(weights: np.ndarray) -> bool:
    matrix = np.diag(weights) if weights.shape == (4,) else weights
    return matrix.shape == (4, 4) and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0
