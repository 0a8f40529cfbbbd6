"""From a model and bare arrays, any of which may be traced, to the problem that the samplers take.

Bad input is refused where its numbers can be seen. Where they are traced, it makes every result NaN.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.evolution import Wishart
from jaxbeta.components.grid import Grid, with_priors
from jaxbeta.components.observations import (
    Beta,
    BetaBinomial,
    Observation,
    OrderedBeta,
    RoundedBeta,
    require_observation,
)
from jaxbeta.components.observations.choice import BLUR
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import as_array, is_traced, namespace
from jaxbeta.components.states import Regression
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical import assemble
from jaxbeta_kernels.latent.problem import Problem

Cells = Float[Any, "time series"]
Fault = tuple[Bool[Any, "time #series"], str]
"""Where something is wrong, and what."""

_REMEDY = "Set it, or take every default from data outside jit, with model.resolve(rates)"


def _observation(given: Observation | None, has_trials: bool) -> Observation:
    require_observation(given)
    if isinstance(given, BetaBinomial) and not has_trials:
        raise InputError("BetaBinomial needs the number of trials behind each count. Give trials=.")
    if isinstance(given, RoundedBeta):
        if given.step is None:
            raise InputError(f"RoundedBeta has no step, and none is taken from bare arrays. {_REMEDY}.")
        given = given.with_defaults(cutpoints="none", blur=BLUR)
    if isinstance(given, OrderedBeta):
        return given.with_defaults(cutpoint_mean=(-3, 3), cutpoint_sd=3, cutpoints="both")
    return given or (BetaBinomial() if has_trials else Beta())


def _complete(components: Component | None, place: str) -> Component:
    if components is None:
        raise InputError(f"The model has no {place}, and none is taken from bare arrays. {_REMEDY}.")
    assemble.require_sound(components, place)
    return Sum(tuple(with_priors(part, _REMEDY) for part in components.parts))


def _value_faults(observation: Observation, values: Cells, trials: Cells | None) -> Iterator[Fault]:
    xp, whole = namespace(values, trials), 1 if trials is None else trials
    yield xp.isinf(values), "The value is infinite. Use NaN for a missing one"
    if trials is not None:
        yield ~xp.isnan(values) & ~((trials >= 0) & (trials < np.inf)), "The trials are unknown or negative"
    if observation.support != "unit":
        return
    yield (values < 0) | (values > whole), "The value must be a proportion, or with trials a count out of them"
    if trials is not None:
        shares = (values > 0) & (values < 1) & ~((values > 1).any() | (trials <= 1))
        yield shares, "The value is a proportion. With trials, give counts: proportions × trials"
    if isinstance(observation, Beta | OrderedBeta):
        masses = getattr(observation, "cutpoints", None)
        zeros = (values == 0) & (masses not in ("lower", "both"))
        ones = (values == whole) & (masses not in ("upper", "both"))
        exact = as_array(observation.step) == 0 if isinstance(observation, RoundedBeta) else True
        yield (
            (zeros | ones) & (whole > 0) & exact,
            "The value is on a bound with no mass. Use observation=OrderedBeta()",
        )


def _covariate_faults(components: Component, grid: Grid, values: Cells) -> Iterator[Fault]:
    for part in (getattr(part, "component", part) for part in components.parts):
        for name, lag in ((name, part.lag) for name in part.columns) if isinstance(part, Regression) else ():
            column, early = grid.column(name, lag), np.arange(len(values))[:, None] < lag
            yield ~namespace(column).isfinite(column), f"Covariate {name!r} has no value. Fill it in"
            if lag:
                yield early & (values == values), f"Covariate {name!r} has no value {lag} back. Make the value NaN"


def _encode(observation: Observation, values: Cells, trials: Cells | None) -> tuple[Cells, Cells | None]:
    """As `observations.encode`, with a finite gradient at the bounds and at missing values."""
    xp, whole = namespace(values, trials), 1 if trials is None else trials
    missing = xp.isnan(values) | ~xp.asarray(whole > 0)
    whole = xp.where(whole > 0, whole, 1)
    if observation.takes_logits:
        inside = (values > 0) & (values < whole)
        odds = xp.where(inside, values, 1) / xp.where(inside, whole - values, 1)
        values = xp.where(inside, xp.log(odds), xp.where(values > 0, np.inf, -np.inf))
    elif observation.support == "unit":
        values = xp.where(missing, 0, values) / whole
    counted = trials is not None and not isinstance(observation, Beta | OrderedBeta)
    return xp.where(missing, np.nan, values), whole if counted else None


def problem(
    mean: Component | None,
    dispersion: Component | None,
    joint_noise: Wishart | None,
    observation: Observation | None,
    values: Any,
    trials: Any,
    covariates: Mapping[str, Any] | None,
) -> Problem:
    """See `HierarchicalBeta.problem`."""
    dtype = jnp.result_type(values if isinstance(values, np.ndarray | jax.Array) else float, float)
    values, trials = as_array(values), None if trials is None else as_array(trials)
    if values.ndim != 2:
        raise InputError(f"values has shape {values.shape}. Give (time, series): for one series, values[:, None].")
    if trials is not None:
        if trials.shape not in ((), values.shape[1:], (len(values), 1), values.shape):
            raise InputError(f"trials has shape {trials.shape}. Give one number, one a series, or {values.shape}.")
        trials = trials * np.ones(values.shape)
    grid = Grid(len(values), values.shape[1], covariates, before=0.0)
    observation = _observation(observation, trials is not None)
    if dispersion is None and joint_noise is None:
        dispersion = Static(initial_mean=-4, initial_sd=3)
    mean, dispersion = _complete(mean, "mean"), _complete(dispersion, "dispersion")

    wrong = False
    for cells, fault in (
        *_value_faults(observation, values, trials),
        *_covariate_faults(mean + dispersion, grid, values),
    ):
        if is_traced(cells):
            wrong |= cells.any()
        elif cells.any():
            raise InputError("At time {}, series {}: {}.".format(*np.argwhere(cells)[0], fault))
    built = assemble.on_grid(mean, dispersion, joint_noise, observation, grid, *_encode(observation, values, trials))
    built = eqx.tree_at(
        lambda p: p.mean.common.initial_mean, built, replace_fn=lambda x: x + jnp.where(wrong, np.nan, 0)
    )
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype if jnp.issubdtype(jnp.result_type(x), np.floating) else None), built
    )
