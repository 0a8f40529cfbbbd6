"""One series' problem for the kernels, in well-scaled coordinates, and its maximum-likelihood fit."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit, log_expit

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Wishart
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import one_each
from jaxbeta.errors import InputError
from jaxbeta.models.regression.design import SIDES, Column, matrix
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.posterior import Problem, find_mode

_maximum = jax.jit(functools.partial(find_mode, steps=200, tolerance=1e-6))


def noise_prior(prior: Evolution | None, side: str) -> NoisePrior:
    """The kernels' form of a prior on the standard deviation of a side's noise."""
    place = f"{side}: Noise"
    match prior:
        case HalfNormal():
            numbers = 1, 0.5 / one_each(prior.scale, 1, place)[0] ** 2, 0, 0
        case Wishart():
            numbers = -prior.df, 0, prior.matrix(1, place)[0, 0] / 2, 0
        case Fixed() if prior.matrix(1, place)[0, 0] > 0:
            numbers = 1, 1, 0, np.sqrt(prior.matrix(1, place)[0, 0])  # The sampler's own σ then goes unused.
        case _:
            raise InputError(f"{place} takes HalfNormal, Wishart or a positive Fixed as its prior, not {prior!r}.")
    return NoisePrior._make(np.asarray(number, float) for number in numbers)


def problem(
    columns: Sequence[Column],
    logits: Float[np.ndarray, " time"],
    series: int,
    noises: dict[str, NoisePrior],
    *,
    flat: bool = False,
) -> Problem:
    """The problem of one series, with a `flat` prior if asked.

    Its coordinates make the design orthogonal with entries near 1, so float32 copes with any units of the covariates.
    """
    design = matrix(columns, series)
    counted = ~np.isnan(logits) & ~np.isnan(design).any(axis=(0, 2))
    design = np.where(counted[:, None], design, 0)
    mean, sd = np.array([(column.mean, column.sd) for column in columns]).T
    free = sd > 0
    offset, design = design[..., ~free] @ mean[~free], design[..., free]
    weight = np.diag((not flat) / sd[free])

    rows = np.concatenate([*design[:, counted], weight])
    if flat and np.linalg.matrix_rank(rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)) < free.sum():
        raise InputError("The terms are collinear, or outnumber the observations, so no one fit is best. Drop some.")
    basis = np.linalg.inv(np.linalg.qr(rows, mode="r")) * np.sqrt(max(counted.sum(), 1))
    design, factor, shift = design @ basis, weight @ basis, weight @ mean[free]

    def closest(targets: np.ndarray) -> np.ndarray:
        stacked = np.concatenate([*design[:, counted], factor])
        return np.linalg.lstsq(stacked, np.append((targets - offset)[:, counted], shift))[0]

    # Newton's method starts from least squares on the logits, at the precision that its errors suggest.
    targets = np.stack([np.clip(np.nan_to_num(logits), -30, 30), np.zeros(len(logits))])
    fitted = expit(offset[0] + design[0] @ closest(targets))
    errors = np.sum((expit(targets[0]) - fitted) ** 2, where=counted)
    targets[1] = np.log(np.sum(fitted * (1 - fitted), where=counted) / (errors + 1e-12) + 0.1)
    intercept = np.linalg.solve(basis, np.array([_is_precision_intercept(c) for c in columns if c.sd], float))
    logits = np.where(counted, logits, np.nan)
    return Problem._make((logits, design, offset, basis, factor, shift, closest(targets), intercept, noises))


def _is_precision_intercept(column: Column) -> bool:
    return column.side == 1 and isinstance(column.source, Static)


def maximum_likelihood(
    columns: Sequence[Column], logits: Float[np.ndarray, " time"], series: int, name: str
) -> pd.DataFrame:
    """One series' estimates, with standard errors from the expected information."""
    own = problem(columns, logits, series, {}, flat=True)
    with arithmetic("float64"):
        top = jax.device_get(_maximum(own))
    if not top.converged:
        raise InputError(f"The likelihood of {name!r} has no clear maximum. Drop some terms, or fit it with priors.")
    errors = np.sqrt(np.diag(own.basis @ np.linalg.solve(top.information, own.basis.T)))
    labels = [f"{SIDES[column.side]}_coefficients[{name}, {column.name}]" for column in columns if column.sd]
    table = pd.DataFrame(
        {"estimate": own.basis @ top.position, "std_error": errors}, pd.Index(labels, name="parameter")
    )
    if _is_precision_intercept(columns[-1]):  # It comes first on its side, so here it is alone.
        estimate, error = table.iloc[-1]
        table.loc[f"precision[{name}]"] = np.exp(estimate), np.exp(estimate) * error
    # The kernels' density is that of logit y.
    return table.assign(log_likelihood=top.value - np.nansum(log_expit(own.logit) + log_expit(-own.logit)))
