"""One series with its terms and priors, the times that its likelihood counts, and its problem for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.models.lagged import lagged
from jaxbeta.models.regression.design import Column
from jaxbeta_kernels.arma.links import from_logit
from jaxbeta_kernels.arma.posterior import Parts, Problem

DIMS = {"mean_coefficients": "mean_term", "ar_coefficients": "ar_lag", "ma_coefficients": "ma_lag"}


class Series(NamedTuple):
    """Its parameters are α, β, φ, θ and the log precision, end to end. One whose prior has an sd of 0 is held."""

    name: str
    logits: Float[np.ndarray, " time"]
    regressors: Float[np.ndarray, "time column"]
    columns: Sequence[Column]
    """The intercept, the regressors and the log precision."""
    ar: tuple[int, ...]
    ma: tuple[int, ...]
    link: str
    prior_mean: Float[np.ndarray, " size"]
    prior_sd: Float[np.ndarray, " size"]

    def parts(self, values: np.ndarray) -> Parts:
        """Views of anything that is laid out like the parameters."""
        return Parts.of(values, len(self.ar), len(self.ma))

    def places(self) -> dict[str, dict[Any, int]]:
        """For each variable of coefficients, its terms or lags and their places among the parameters."""
        places = self.parts(np.arange(len(self.prior_sd)))
        terms = {column.name: place for place, column in enumerate(self.columns[:-1])}
        lags = (dict(zip(*pair, strict=True)) for pair in [(self.ar, places.ar), (self.ma, places.ma)])
        return dict(zip(DIMS, [terms, *lags], strict=True))

    def cut_to(self, ar: int, ma: int, harmonics: int | None = None) -> Self:
        """This series with later lags held at zero, and likewise any later harmonics, if those are its regressors."""
        held = self.parts(sd := self.prior_sd.copy())
        held.ar[ar:] = held.ma[ma:] = 0
        if harmonics is not None:
            held.slopes[2 * harmonics :] = 0
        return self._replace(prior_sd=sd)

    @property
    def free_lags(self) -> tuple[np.ndarray, np.ndarray]:
        """The AR and the MA lags that are not held at zero."""
        free = self.parts(self.prior_sd > 0)
        return np.array(self.ar, int)[free.ar], np.array(self.ma, int)[free.ma]

    @property
    def known(self) -> Bool[np.ndarray, " time"]:
        """Whether the value and its regressors are there."""
        return ~np.isnan(self.logits + self.regressors.sum(axis=1))

    @property
    def first_term(self) -> int:
        """The likelihood is conditional on the times before this, which reach back as far as the longest lag."""
        return int(np.append(self.known, True).argmax() + np.concatenate(self.free_lags).max(initial=0))

    @property
    def counted(self) -> Bool[np.ndarray, " time"]:
        """Whether a time has a term in the likelihood, for which it and its AR lags must be known."""
        ar, known = self.free_lags[0], self.known
        lags = lagged(np.where(known, 0, np.nan), ar.max(initial=0))[:, ar - 1]
        return known & ~np.isnan(lags).any(axis=1) & (np.arange(len(known)) >= self.first_term)

    def problem(self, start: Float[np.ndarray, " size"] | None = None, padding: int = 0) -> Problem:
        """The problem, with `padding` more times that are missing."""
        table = np.column_stack([from_logit(self.link, self.logits), self.regressors])
        means = table[self.known].sum(axis=0) / max(self.known.sum(), 1)
        centred = np.pad(np.where(self.known[:, None], table - means, 0).T, [(0, 0), (0, padding)])
        arrays: dict[str, Any] = {
            "logit": np.append(np.where(self.counted, self.logits, np.nan), np.full(padding, np.nan)),
            "linked": centred[0],
            "design": centred[1:],
            "level": np.asarray(means[0]),
            "centres": means[1:],
            "prior_centres": np.array([column.centre for column in self.columns[1:-1]], float),
            "prior_mean": self.prior_mean,
            "prior_sd": self.prior_sd,
            "start": self.prior_mean if start is None else start,
        }
        return Problem(**arrays, ar=self.ar, ma=self.ma, link=self.link)
