"""One series' problem for the kernels, in well-scaled coordinates, and its maximum-likelihood fit."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import expit

from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Wishart
from jaxbeta.components.observations import (
    Beta,
    Observation,
    OrderedBeta,
    RoundedBeta,
    at_bounds,
    encode,
    for_series,
    links,
    resolve_observation,
)
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import one_each
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.estimation import orthogonal_basis, require_full_rank, standard_errors
from jaxbeta.models.lagged import alone
from jaxbeta.models.regression.design import SIDES, Column, centring, matrix, without_idle_events
from jaxbeta_kernels import loops
from jaxbeta_kernels.newton import Maximum
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.regression.noise import NoisePrior
from jaxbeta_kernels.regression.posterior import Problem, find_mode, predictors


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
    observation: Observation,
    rates: Rates,
    series: int,
    noises: dict[str, NoisePrior],
    *,
    flat: bool = False,
) -> Problem:
    """The problem of one series, with a `flat` prior if asked.

    Its coordinates make the design orthogonal with entries near 1, so float32 copes with any units of the covariates.
    """
    design = matrix(columns, series)
    own, observation = alone(rates, series), for_series(observation, series)
    (values, trials), logits = encode(observation, own), links(observation, own)[:, 0]
    counted = ~np.isnan(logits) & ~np.isnan(design).any(axis=(0, 2))
    design = np.where(counted[:, None], design, 0)
    mean, sd = np.array([(column.mean, column.sd) for column in columns]).T
    free = sd > 0
    offset, design = design[..., ~free] @ mean[~free], design[..., free]
    priors = centring(columns)[free] * ((not flat) / sd[free, None])
    weight, shift = priors[:, free], (not flat) * mean[free] / sd[free] - priors[:, ~free] @ mean[~free]

    rows = np.concatenate([*design[:, counted], weight])
    if flat:
        require_full_rank(rows)
    basis = orthogonal_basis(rows, max(counted.sum(), 1))
    design, factor = design @ basis, weight @ basis

    def closest(targets: np.ndarray) -> np.ndarray:
        stacked = np.concatenate([*design[:, counted], factor])
        return np.linalg.lstsq(stacked, np.append((targets - offset)[:, counted], shift))[0]

    # Newton's method starts from least squares on the logits, at the precision that its errors suggest.
    targets = np.stack([np.clip(np.nan_to_num(logits), -30, 30), np.zeros(len(logits))])
    if observation.support == "unit":
        fitted = expit(offset[0] + design[0] @ closest(targets))
        errors = np.sum((expit(targets[0]) - fitted) ** 2, where=counted)
        targets[1] = np.log(np.sum(fitted * (1 - fitted), where=counted) / (errors + 1e-12) + 0.1)
    intercept = np.linalg.solve(basis, np.array([_is_precision_intercept(c) for c in columns if c.sd], float))
    arrays = np.where(counted, values[:, 0], np.nan), design, offset, basis, factor, shift, closest(targets), intercept
    return Problem._make((*arrays, noises, observation, None if trials is None else trials[:, 0]))


def _is_precision_intercept(column: Column) -> bool:
    return column.side == 1 and isinstance(column.source, Static)


@loops.jit
def _maximum(own: Problem) -> tuple[Maximum, dict[str, Array], dict[str, Array], Float[Array, ""]]:
    """The top; the observation's unknowns there, with their slopes in the coordinates; and the log likelihood."""

    def named(coordinates: Array) -> dict[str, Array]:
        return own.observation.named(own.split(coordinates)[1])

    top = find_mode(own, steps=200, tolerance=1e-6)
    predictor, log_precision = predictors(top.position, own)
    terms = own.observation.log_density(own.logit, Given(predictor, log_precision, own.trials, named(top.position)))
    return top, named(top.position), jax.jacfwd(named)(top.position), terms.sum(where=~jnp.isnan(own.logit))


def _as_reached(observation: Observation, rates: Rates) -> Observation:
    """With cutpoints at only those bounds where the one series of `rates` needs them."""
    if isinstance(observation, RoundedBeta):
        return resolve_observation(RoundedBeta(step=observation.step, blur=observation.blur), rates)
    return resolve_observation(OrderedBeta(), rates) if at_bounds(rates).any() else Beta()


def maximum_likelihood(columns: Sequence[Column], observation: Observation, rates: Rates, series: int) -> pd.DataFrame:
    """One series' estimates, with standard errors from the information that `find_mode` gives."""
    name, columns = rates.names[series], without_idle_events(columns, series, ~np.isnan(rates.values[:, series]))
    if isinstance(observation, OrderedBeta):  # The cutpoint of a bound that this series never reaches is infinite.
        observation = _as_reached(for_series(observation, series), alone(rates, series))
    own = problem(columns, observation, rates, series, {}, flat=True)
    top, unknowns, slopes, log_likelihood = jax.device_get(_maximum(own))
    size = len(own.basis)
    jacobian = np.vstack([np.pad(own.basis, [(0, 0), (0, len(top.position) - size)]), *slopes.values()])
    fault = f"The likelihood of {name!r} has no clear maximum. Drop some terms, or fit it with priors."
    errors = standard_errors(top, jacobian, fault)
    labels = [f"{SIDES[column.side]}_coefficients[{name}, {column.name}]" for column in columns if column.sd]
    table = pd.DataFrame(
        {"estimate": np.r_[own.basis @ top.position[:size], *unknowns.values()], "std_error": errors},
        pd.Index(labels + [f"{unknown}[{name}]" for unknown in unknowns], name="parameter"),
    )
    if _is_precision_intercept(columns[-1]):  # It comes first on its side, so here it is alone.
        estimate, error = table.iloc[size - 1]
        table.loc[f"precision[{name}]"] = np.exp(estimate), np.exp(estimate) * error
    return table.assign(log_likelihood=float(log_likelihood))
