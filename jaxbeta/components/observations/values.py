"""From `Rates` to the form in which an observation takes its values, and back."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import expit, logit

from jaxbeta.components.observations.kinds import Beta, BetaBinomial, Observation, OrderedBeta, RoundedBeta
from jaxbeta.data.rates import Rates
from jaxbeta_kernels import loops
from jaxbeta_kernels.observations import Given
from jaxbeta_kernels.observations.rounded import rounded

Cells = Float[np.ndarray, "time series"]


def trials_for(observation: Observation, trials: Cells | None) -> Any:
    """`trials` if the observation reads them, with NaN where there are none."""
    if trials is None or isinstance(observation, Beta | OrderedBeta):
        return None
    return np.where(trials > 0, trials, np.nan)


def steps_of(observation: Observation) -> Any:
    """`observation.steps()`, as a NumPy array or None."""
    return np.asarray(observation.step, float) if isinstance(observation, RoundedBeta) else None


def for_series(observation: Observation, series: int) -> Observation:
    """The observation of one series of a panel."""
    steps = steps_of(observation)
    return observation if steps is None or not steps.ndim else dataclasses.replace(observation, step=steps[series])  # type: ignore[call-arg]


def encode(observation: Observation, rates: Rates) -> tuple[Cells, Cells | None]:
    """The values as the observation takes them, NaN where missing, and any trials, which are 1 where there are none."""
    values, trials = rates.logits if observation.takes_logits else rates.values, trials_for(observation, rates.trials)
    if trials is None:
        return values, None
    return np.where(np.isnan(trials), np.nan, values), np.nan_to_num(trials, nan=1.0)


def links(observation: Observation, rates: Rates) -> Cells:
    """Roughly the predictor that each value points to, NaN where it is missing. It is finite at the bounds."""
    values, trials = encode(observation, rates)
    if isinstance(observation, Beta):
        return values
    return np.where(np.isnan(values), np.nan, np.asarray(_link(observation, values, trials), float))


@loops.jit
def _link(observation: Observation, values: Array, trials: Array | None) -> Array:
    return observation.link(values, trials)


@loops.jit
def sample(observation: Observation, key: PRNGKeyArray, given: Given) -> Array:
    """`observation.sample`, compiled, with a predictor and a log precision for every site."""
    predictor, log_precision = jnp.broadcast_arrays(given.predictor, given.log_precision)
    drawn = observation.sample(key, given._replace(predictor=predictor, log_precision=log_precision))
    return drawn.astype(predictor.dtype)


def simulated(observation: Observation, key: PRNGKeyArray, given: Given, grid: Rates) -> Rates:
    """`grid` with one draw in each cell. The trials are the grid's, and a cell without any stays missing."""
    trials: Any = encode(observation, grid)[1]
    drawn = sample(observation, key, given._replace(trials=trials))
    return decode(observation, np.asarray(drawn, float), grid)


def whole(trials: Cells) -> Cells:
    """The trials that a count is drawn from, where a sample's effective size is given."""
    return np.maximum(np.round(trials), 1)


def decode(observation: Observation, drawn: Cells, grid: Rates) -> Rates:
    """`grid` with these values, which are in the form that the observation gives them."""
    trials = trials_for(observation, grid.trials)
    drawn = drawn if trials is None else np.where(np.isnan(trials), np.nan, drawn)
    values, logits = (expit(drawn), drawn) if observation.takes_logits else (drawn, None)
    if trials is not None and isinstance(observation, BetaBinomial):
        values, logits = np.round(values * whole(trials)) / whole(trials), None
    if (steps := steps_of(observation)) is not None:
        grid = dataclasses.replace(grid, rounding=steps)
        values = rounded(values, steps, np)
        logits = None if steps.all() else np.where(steps > 0, logit(values), drawn)
    kept = observation.support == "unit" and not isinstance(observation, Beta)
    return dataclasses.replace(grid, values=values, exact_logits=logits, boundary="keep" if kept else grid.boundary)
