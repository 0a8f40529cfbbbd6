"""Terms of a regression with constant coefficients: lags, categories, and seasons found in the periodogram."""

import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.base import Component
from jaxbeta.components.periodogram import strongest_harmonics
from jaxbeta.components.spec import Numbers, numbers, plain
from jaxbeta.components.states import Fourier
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, unknown


class Term(Component):
    """Coefficients with independent normal priors. An `initial_sd` of 0 holds one at its `initial_mean`."""

    initial_mean: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)
    initial_sd: Numbers = eqx.field(default=None, converter=numbers, kw_only=True)

    def __check_init__(self) -> None:
        self.require("initial_mean", np.isfinite, "finite")
        self.require("initial_sd", lambda sd: np.isfinite(sd) & (sd >= 0), "zero or positive")


class Lags(Term):
    """The series' own past: the last `order` values, or those of a list of lags, as logits or as proportions."""

    order: int | tuple[int, ...] = eqx.field(default=1, static=True, converter=plain)
    scale: Literal["logit", "proportion"] = eqx.field(default="logit", static=True, kw_only=True)

    def __check_init__(self) -> None:
        self.require(
            "order",
            lambda k: k.ndim < 2 and k.dtype.kind == "i" and len(np.unique(k)) == k.size and (k >= 1) & (k <= 10_000),
            "a count or a list of distinct lags, from 1 to 10,000",
        )
        if self.scale not in ("logit", "proportion"):
            raise unknown("scale of Lags", self.scale, ["logit", "proportion"])

    @property
    def steps(self) -> tuple[int, ...]:
        """Each lag."""
        return self.order if isinstance(self.order, tuple) else tuple(range(1, self.order + 1))


class Factor(Term):
    """An effect for each category of a covariate but the `baseline`: by default the first level that occurs."""

    column: str = eqx.field(static=True)
    baseline: Any = eqx.field(default=None, static=True, converter=plain, kw_only=True)
    levels: tuple[Any, ...] | None = eqx.field(default=None, static=True, converter=plain, kw_only=True)

    def __check_init__(self) -> None:
        self.require("column", lambda name: isinstance(name, str), "the name of one column")
        self.require("levels", lambda given: len(set(given)) == given.size > 1, "two or more distinct categories")

    def _categories(self, rates: Rates) -> pd.Series:
        known = [] if rates.covariates is None else list(rates.covariates.columns)
        if rates.covariates is None or self.column not in known:
            raise unknown("covariate", self.column, known)
        return rates.covariates[self.column].reset_index(drop=True).reindex(range(len(rates.index)))

    def resolve(self, rates: Rates) -> Self:
        """This factor with its levels, in sorted order, and its baseline."""
        levels = self.levels or tuple(self._categories(rates).dropna().drop_duplicates().sort_values().tolist())
        factor = dataclasses.replace(self, levels=levels)
        if self.baseline not in (None, *levels):
            raise unknown(f"baseline of {self.column!r}", self.baseline, levels)
        seen = set(self._categories(rates))
        return factor.with_defaults(baseline=next((level for level in levels if level in seen), levels[0]))

    def indicators(self, rates: Rates) -> dict[str, Float[np.ndarray, " time"]]:
        """A column for each level but the baseline, with NaN where the category is missing."""
        categories, levels = self._categories(rates), self.levels or ()
        for stray in categories.dropna()[lambda found: ~found.isin(levels)][:1]:
            raise InputError(
                f"Covariate {self.column!r} has the category {stray!r}, which is not among {list(levels)}."
            )
        names = (f"{level:g}" if isinstance(level, float) else level for level in levels)
        return {
            f"{self.column}={name}": np.where(categories.isna(), np.nan, categories.isin([level]))
            for name, level in zip(names, levels, strict=True)
            if level != self.baseline
        }


class Peaks(Term):
    """A sine and a cosine at each of the `count` highest peaks of the periodogram."""

    count: int = eqx.field(default=2, static=True)

    def __check_init__(self) -> None:
        self.require_count("count", 1)

    def resolve(self, rates: Rates) -> Fourier:
        """The `Fourier` component of those peaks."""
        span, harmonics = strongest_harmonics(rates, self.count)
        return Fourier(span, harmonics, initial_mean=self.initial_mean, initial_sd=self.initial_sd)
