"""The predictive distribution of a sampled model: an equal mixture of betas, one for each posterior draw."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import betainc, expit, log_expit, logit, logsumexp, ndtr

from jaxbeta.arithmetic import arithmetic
from jaxbeta.distributions.predictive import Predictive
from jaxbeta.streams import generator
from jaxbeta_kernels import beta

_BLOCK = 2**14  # Every array goes through in blocks of this size, so no new shape needs a compilation.
_QUANTILE_STEPS = 60
_NEARLY_NORMAL = 1e10  # With both shapes beyond this the skew of logit y is below 1e-5, and betainc is slow.
_LARGEST_LOG = 700

_log_density = jax.jit(beta.log_density)


def beta_log_density(
    logits: Float[np.ndarray, "time series"],
    logit_mean: Float[np.ndarray, "sample time series"],
    log_precision: Float[np.ndarray, "sample time series"],
) -> Float[np.ndarray, "sample time series"]:
    """The log density of each observation, given as a logit, under each draw. NaN where it is missing."""
    dtype = np.result_type(logit_mean, log_precision, np.float32)
    blocks = np.nditer(
        [logits, logit_mean, log_precision, None],
        ["external_loop", "buffered", "zerosize_ok"],
        op_dtypes=[dtype] * 4,
        order="C",
        casting="same_kind",
        buffersize=_BLOCK,
    )
    with blocks, arithmetic(dtype.name):
        padded = np.zeros((3, _BLOCK), dtype)
        for *arguments, found in blocks:
            for row, values in zip(padded, arguments, strict=True):
                row[: len(found)] = values
            found[:] = np.asarray(_log_density(*padded))[: len(found)]
        return blocks.operands[3]


class BetaMixture(Predictive):
    """Betas with these logit means and log precisions, which broadcast to (sample, time, series)."""

    def __init__(self, key: PRNGKeyArray, logit_mean: Any, log_precision: Any) -> None:
        self.key = key
        self.logit_mean, self.log_precision = np.broadcast_arrays(np.asarray(logit_mean), np.asarray(log_precision))

    @functools.cached_property
    def draws(self) -> Float[np.ndarray, "sample time series"]:
        """One observation from each component, so that paths keep their dependence over time and series."""
        return expit(self._logits)

    @functools.cached_property
    def _logits(self) -> Float[np.ndarray, "sample time series"]:
        rng, found = generator(self.key), np.empty(self.logit_mean.shape)
        for span in self._spans():
            found[:, span] = _sample_logit(rng, self.logit_mean[:, span], self.log_precision[:, span])
        return found

    def _spans(self) -> Iterator[slice]:
        """A few times at once, which bounds the memory of a large panel."""
        samples, length, series = self.logit_mean.shape
        step = max(1, 2**20 // (samples * series))
        return (slice(start, start + step) for start in range(0, length, step))

    def mean(self) -> Float[np.ndarray, "time series"]:
        return np.concatenate([expit(self.logit_mean[:, span], dtype=float).mean(axis=0) for span in self._spans()])

    def quantile(self, probability: float) -> Float[np.ndarray, "time series"]:
        """Found on the exact distribution function, starting from the quantile of the draws."""
        cells = (array.reshape(len(array), -1) for array in (self._logits, self.logit_mean, self.log_precision))
        logits, logit_mean, log_precision = cells
        step = max(1, 2**18 // len(logits))
        blocks = (slice(start, start + step) for start in range(0, logits.shape[1], step))
        roots = [_solve(probability, logits[:, b], logit_mean[:, b], log_precision[:, b]) for b in blocks]
        return expit(np.concatenate(roots)).reshape(self.logit_mean.shape[1:])

    def log_density(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        logits = np.broadcast_to(logit(values), self.logit_mean.shape[1:])
        parts = (beta_log_density(logits[s], self.logit_mean[:, s], self.log_precision[:, s]) for s in self._spans())
        return np.concatenate([logsumexp(part.astype(float), axis=0) for part in parts]) - np.log(len(self.logit_mean))

    def cdf(self, values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "time series"]:
        values = np.broadcast_to(values, self.logit_mean.shape[1:])
        parts = (_beta_cdf(values[s], self.logit_mean[:, s], self.log_precision[:, s]) for s in self._spans())
        return np.concatenate([part.mean(axis=0) for part in parts])


def _sample_logit(rng: np.random.Generator, logit_mean: np.ndarray, log_precision: np.ndarray) -> np.ndarray:
    """The law of the kernel `beta.sample_logit`, from NumPy's gammas: compiling that would outlast a forecast."""
    logit_mean = logit_mean.astype(float)
    with np.errstate(invalid="ignore"):
        log_shapes = log_precision + log_expit(np.stack([logit_mean, -logit_mean]))
    shapes = np.exp(np.clip(log_shapes, -_LARGEST_LOG, _LARGEST_LOG))
    # log(G / a) for G ~ Gamma(a). A draw at shape a + 1 never underflows, and a uniform to the power 1/a corrects it.
    first, second = np.log(rng.standard_gamma(shapes + 1) / shapes) - rng.standard_exponential(shapes.shape) / shapes
    return logit_mean + (first - second)


def _beta_cdf(values: np.ndarray, logit_mean: np.ndarray, log_precision: np.ndarray) -> np.ndarray:
    logit_mean, precision = logit_mean.astype(float), np.exp(np.minimum(log_precision, _LARGEST_LOG), dtype=float)
    first, second = precision * expit(logit_mean), precision * expit(-logit_mean)
    normal = np.minimum(first, second) > _NEARLY_NORMAL
    found = betainc(np.where(normal, 1, first), np.where(normal, 1, second), values)
    found[normal] = ndtr((logit(values) - logit_mean)[normal] / np.sqrt(1 / first[normal] + 1 / second[normal]))
    return found


def _solve(probability: float, logits: np.ndarray, logit_mean: np.ndarray, log_precision: np.ndarray) -> np.ndarray:
    """The logit of each column's quantile, by secant steps that bisect when they leave the bracket.

    A mixture of n draws is itself off by about √(p (1 − p) / n) in probability; the steps end a tenth of that away.
    """
    size, tail = len(logits), min(probability, 1 - probability)
    tolerance = 0.1 * np.sqrt(tail / size) if size >= 100 else 1e-9 * tail
    with np.errstate(all="ignore"):
        below, x, above = np.quantile(logits, np.clip(probability + np.array([-0.5, 0, 0.5]) * tail, 0, 1), axis=0)
        x, slope = x.astype(float), tail / np.where(above > below, above - below, tail).astype(float)
        low, high, (last, last_miss) = np.full_like(x, -745), np.full_like(x, 38), np.full((2, len(x)), np.nan)
        x, open_ = np.clip(x, low, high), np.flatnonzero(~np.isnan(x))
        for _ in range(_QUANTILE_STEPS):
            miss = _beta_cdf(expit(x[open_]), logit_mean[:, open_], log_precision[:, open_]).mean(axis=0) - probability
            far = np.abs(miss) > tolerance
            open_, miss = open_[far], miss[far]
            if not len(open_):
                break
            here = x[open_]
            low[open_], high[open_] = np.where(miss < 0, here, low[open_]), np.where(miss > 0, here, high[open_])
            secant = (miss - last_miss[open_]) / (here - last[open_])
            proposal = here - miss / np.where(np.isnan(secant), slope[open_], secant)
            inside = (low[open_] < proposal) & (proposal < high[open_])
            last[open_], last_miss[open_] = here, miss
            x[open_] = np.where(inside, proposal, (low[open_] + high[open_]) / 2)
    return x
