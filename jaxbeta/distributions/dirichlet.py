"""The Dirichlet distribution in NumPy, and its mixture over posterior draws. The parts are the last axis."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, log_expit

from jaxbeta.components.observations import Cells
from jaxbeta.distributions import beta
from jaxbeta.distributions.mixture import BetaMixture, Samples
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.streams import generator

Parts = Float[np.ndarray, "... part"]


def _log_total(logs: Parts) -> Float[np.ndarray, "... 1"]:
    """Of the parts that are not NaN."""
    top = np.fmax.reduce(logs, axis=-1, keepdims=True)
    return top + np.log(np.maximum(np.nansum(np.exp(logs - top), axis=-1, keepdims=True), 1))


def log_closure(logs: Parts) -> Parts:
    """The logarithms of amounts, as those of their shares in the total. Missing ones stay NaN."""
    return logs - _log_total(logs)


def logits(logs: Parts) -> Parts:
    """The logits of those shares, which stay exact where the largest would round to one."""
    shares = log_closure(logs)
    largest = np.arange(logs.shape[-1]) == np.nan_to_num(shares, nan=-np.inf).argmax(axis=-1)[..., None]
    rest = _log_total(np.where(largest, np.nan, shares))
    return shares - np.where(largest, rest, np.log1p(-np.exp(np.where(largest, -1, shares))))


def among(present: Bool[np.ndarray, "#time part"], logs: Parts, log_precision: Parts) -> tuple[Parts, Parts]:
    """The logits and the log precision of the Dirichlet of the `present` parts, which keep their shapes.

    `logs` are the logarithms of the means, but for a constant. The logits of the other parts are NaN.
    """
    if present.all():
        return logits(logs), log_precision
    kept = np.where(present, log_closure(logs), np.nan)
    return logits(kept), log_precision + _log_total(kept)


def sample_logits(rng: np.random.Generator, log_shapes: Parts) -> Parts:
    """The logits of Dirichlet draws. A gamma at shape a + 1 never underflows, and a uniform's power corrects it."""
    shapes = np.exp(np.clip(log_shapes, -beta.LARGEST_LOG, beta.LARGEST_LOG))
    return logits(np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes)


class DirichletMixture(BetaMixture):
    """Each part of a Dirichlet is a beta with the same precision. The draws are joint, so each sums to one."""

    def _log_shapes(self, span: slice) -> Samples:
        return log_expit(self.logit_mean[:, span].astype(float)) + self.log_precision[:, span]

    @functools.cached_property
    def _logits(self) -> Samples:
        rng = generator(self.key)
        with np.errstate(invalid="ignore"):  # A time whose covariate is missing has no mean.
            return np.concatenate([sample_logits(rng, self._log_shapes(span)) for span in self._spans()], axis=1)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        """That of each value's share among the parts that its row has, which is what the model is fitted to."""
        values, found = np.broadcast_to(values, self.shape[1:]), []
        for span in self._spans():
            with np.errstate(invalid="ignore", divide="ignore"):
                log_shapes = np.where(np.isnan(values[span]), np.nan, self._log_shapes(span))
                shares = expit(logits(np.log(values[span])))
                found.append(beta.cdf(shares, logits(log_shapes), _log_total(log_shapes)).mean(axis=0))
        return np.where(np.isfinite(values).sum(axis=1, keepdims=True) > 1, np.concatenate(found), self.cdf(values))


@dataclasses.dataclass(frozen=True, eq=False)
class WithEnded(Predictive):
    """The distribution of the `present` parts, beside others that are exactly zero."""

    inner: Predictive
    present: Bool[np.ndarray, " part"]

    def _widened(self, found: Parts, others: Parts | float = 0.0) -> Parts:
        whole = np.array(np.broadcast_to(others, (*found.shape[:-1], len(self.present))), float)
        whole[..., self.present] = found
        return whole

    def _at(self, values: Cells, method: Callable[[Cells], Cells], others: Cells) -> Cells:
        return self._widened(method(values[..., self.present]), np.where(np.isnan(values), np.nan, others))

    @functools.cached_property
    def draws(self) -> Samples:
        return self._widened(self.inner.draws)

    def mean(self) -> Cells:
        return self._widened(self.inner.mean())

    def quantile(self, probability: float) -> Cells:
        return self._widened(self.inner.quantile(probability))

    def log_density(self, values: Cells) -> Cells:
        return self._at(values, self.inner.log_density, np.where(values == 0, 0, -np.inf))

    def cdf(self, values: Cells) -> Cells:
        return self._at(values, self.inner.cdf, values >= 0)

    def below(self, values: Cells) -> Cells:
        return self._at(values, self.inner.below, values > 0)

    def pit(self, values: Cells, rng: np.random.Generator) -> Cells:
        others = np.where(values == 0, rng.random(values.shape), 1)
        return self._at(values, lambda own: self.inner.pit(own, rng), others)
