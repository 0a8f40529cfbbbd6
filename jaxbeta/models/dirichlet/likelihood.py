"""Dirichlet regression by maximum likelihood."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.linalg import block_diag, helmert

from jaxbeta.errors import InputError
from jaxbeta.models.estimation import orthogonal_basis, require_full_rank, standard_errors
from jaxbeta.models.hierarchical.independent import initial_effects
from jaxbeta_kernels import loops
from jaxbeta_kernels.dirichlet.predictor import Predictor
from jaxbeta_kernels.dirichlet.problem import Problem
from jaxbeta_kernels.newton import Maximum, maximise
from jaxbeta_kernels.observations.dirichlet import log_density


class _Term(NamedTuple):
    """A coefficient for each part, of which the columns of `contrasts` span what the data can tell."""

    labels: list[str]
    effect: Float[np.ndarray, "part time"]
    contrasts: Float[np.ndarray, "part free"]


def _terms(predictor: Predictor, process: str, names: tuple[str, ...], base: str | None) -> Iterator[_Term]:
    for dynamics in predictor.systems.values():
        if dynamics.driven or dynamics.damped:
            raise InputError(
                f"Maximum likelihood needs static coefficients, but the {process} moves. Build it from Static() and "
                "Regression, or give each component evolution=Fixed(0); or use fit."
            )
        # A season's states follow its first, and are numbered.
        firsts = [(min(states), name) for name, states in dynamics.outputs]
        owners = [max(pair for pair in firsts if pair[0] <= state) for state in range(dynamics.size)]
        for state, ((first, name), effect) in enumerate(zip(owners, initial_effects(dynamics).T, strict=True)):
            label = f"{process}_{name}" + f"_{state - first + 1}" * (owners.count((first, name)) > 1)
            contrasts = np.eye(len(effect))[:, effect.any(axis=1) | ~effect.any()]  # An event may spare some parts.
            if name in predictor.centred:
                contrasts = helmert(len(names)).T if base is None else np.delete(contrasts, names.index(base), 1)
            yield _Term([f"{label}[{part}]" for part in names] if process == "mean" else [label], effect, contrasts)


def _orthogonal(terms: list[_Term], seen: np.ndarray) -> tuple[Float[np.ndarray, "part time free"], np.ndarray]:
    """A design whose columns are orthogonal over the cells that are `seen`, and the map back to the coefficients."""
    design = np.concatenate([term.effect[..., None] * term.contrasts[:, None] for term in terms], axis=-1)
    rows = _told(design, seen)
    require_full_rank(rows)
    basis = orthogonal_basis(rows, len(rows))
    return design @ basis, block_diag(*(term.contrasts for term in terms)) @ basis


def _told(x: Float[np.ndarray, "part time column"], seen: np.ndarray) -> Float[np.ndarray, "cell column"]:
    """The cells that are seen; of several parts, less their average at that time, which the softmax ignores."""
    average = np.where(seen[..., None], x, 0).sum(0) / np.maximum(seen.sum(0), 1)[:, None]
    return (x - average * (len(x) > 1))[seen]


@loops.jit
def _maximum(log_y: Array, mean: Array, dispersion: Array, start: Array) -> Maximum:
    def log_likelihood(free: Array) -> Array:
        of_mean, of_dispersion = jnp.split(free, [mean.shape[-1]])
        return log_density(log_y, mean @ of_mean, -dispersion[0] @ of_dispersion).sum()

    return maximise(log_likelihood, start, steps=200, max_step=1.0, tolerance=1e-6, stop_early=True)


def maximum_likelihood(problem: Problem, names: tuple[str, ...], base: str | None) -> pd.DataFrame:
    """The estimates, with standard errors from the observed information."""
    log_y, seen = problem.values.T, ~np.isnan(problem.values.T)
    terms = [list(_terms(getattr(problem, process), process, names, base)) for process in ("mean", "dispersion")]
    (mean, of_mean), (dispersion, of_dispersion) = map(_orthogonal, terms, (seen, seen.any(0)[None]))

    # Newton's method starts from least squares on the log shares, at the precision that its errors suggest.
    rows, targets = _told(mean, seen), _told(np.maximum(log_y, -30)[..., None], seen)[:, 0]
    slopes = np.linalg.lstsq(rows, targets)[0]
    level = np.log(np.mean(np.exp(log_y[seen]) * (targets - rows @ slopes) ** 2) + 1e-12)
    start = np.r_[slopes, level * dispersion[0, seen.any(0)].mean(0)]
    top = jax.device_get(_maximum(log_y, mean, dispersion, start))

    jacobian, labels = block_diag(of_mean, of_dispersion), [x for side in terms for term in side for x in term.labels]
    fault = "The likelihood has no clear maximum. Drop some terms, or fit the model with priors."
    errors = standard_errors(top, jacobian, fault)
    table = pd.DataFrame({"estimate": jacobian @ top.position, "std_error": errors}, pd.Index(labels, name="parameter"))
    table = table[jacobian.any(axis=1)]
    if problem.static_precision:
        estimate, error = table.iloc[-1]
        table = table.iloc[:-1].copy()
        table.loc["log_precision"] = -estimate, error
        table.loc["precision"] = np.exp(-estimate), np.exp(-estimate) * error
    return table.assign(log_likelihood=float(top.value))
