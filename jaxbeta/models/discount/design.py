"""From components and data to the arrays that a filter takes."""

import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Discount, Fixed
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import is_traced, one_each
from jaxbeta.components.states import Fourier, Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.lagged import refuse_own_present
from jaxbeta_kernels.discount import System

_LONGEST_FREE_SEASON = 24
_MOST_STATES = 500
_OPENING = 12


class Design(NamedTuple):
    """A panel's filters. The system's initial moments have a leading axis, a row a series."""

    system: System
    loading: Float[Any, "#series time predictor state"]
    outputs: dict[str, Float[np.ndarray, " state"]]
    """The combinations of states that a fit reports, such as "mean_level"."""


class Scale(NamedTuple):
    """Where each series' default prior for a predictor is centred, and the unit of its standard deviations."""

    centre: Float[np.ndarray, " series"]
    unit: Float[np.ndarray, " series"]


def of_series(system: System, series: Any) -> System:
    """The system of one series."""
    mean, covariance = system.initial_mean[series], system.initial_covariance[series]
    return dataclasses.replace(system, initial_mean=mean, initial_covariance=covariance)


def default_mean(rates: Rates) -> Component:
    """A level and a slope, and a season if the dates have one."""
    if rates.period is None:
        return Trend(2)
    free = isinstance(rates.period, int) and rates.period <= _LONGEST_FREE_SEASON
    return Trend(2) + (Seasonal(int(rates.period)) if free else Fourier(rates.period, 3))


def check(component: Any, place: str) -> None:
    """Refuse what a filter cannot use."""
    if not isinstance(component, Component | None):
        raise InputError(f"{place} must be components, such as Trend(order=1), not {component!r}.")
    for part in component.parts if component else ():
        if not isinstance(part, Trend | Seasonal | Fourier | Regression | Static):
            raise InputError(
                f"{place} cannot have {type(part).__name__}. A filter takes Trend, Seasonal, Fourier, Regression "
                "and Static; for a series' own past, give its name to Regression with a lag."
            )
        if not isinstance(getattr(part, "evolution", None), Discount | Fixed | None):
            raise InputError(f"{place}: a filter cannot learn the evolution of {part!r}. Use Discount or Fixed.")


def resolved(component: Component) -> Component:
    """The component with its default evolutions. Priors left as None are set for each series by `build`."""
    defaults = {Trend: Discount(0.95), Seasonal: Discount(0.98), Fourier: Discount(0.98), Regression: Fixed(0)}
    parts = [p if isinstance(p, Static) else p.with_defaults(evolution=defaults[type(p)]) for p in component.parts]
    return functools.reduce(operator.add, parts)


def opening(array: Float[np.ndarray, "time ..."], count: int) -> Float[np.ndarray, "time ..."]:
    """The first `count` values of each column, with NaN for the rest. Defaults use no later data."""
    return np.where(np.isfinite(array).cumsum(axis=0) <= count, array, np.nan)


def magnitude(array: Float[np.ndarray, "time ..."]) -> Float[np.ndarray, "..."]:
    """The root mean square of the opening values of each column, or 1 if they are all zero or missing."""
    early = opening(array, _OPENING)
    square = np.nansum(early**2, axis=0) / np.maximum(np.isfinite(early).sum(axis=0), 1)
    return np.where(square > 0, np.sqrt(square), 1.0)


def _as_states(part: Any) -> StateComponent:
    if isinstance(part, Static):
        return Trend(1, initial_mean=part.initial_mean, initial_sd=part.initial_sd, evolution=Fixed(0))
    return part


def _block(part: StateComponent, rates: Rates, scale: Scale) -> Block:
    """The block, with a leading series axis on its initial mean and factor."""
    block = part.with_defaults(initial_sd=1.0).block(rates)
    size = len(block.transition)
    mean, sd = block.initial_mean + np.zeros((len(rates.names), 1)), np.ones((len(rates.names), size))
    if part.initial_mean is None and isinstance(part, Trend):
        mean = scale.centre[:, None] * np.eye(size)[0]
    if part.initial_sd is None:
        sd = sd * scale.unit[:, None]
        if isinstance(part, Trend):
            sd = sd * np.r_[2.0, 0.05 * 0.1 ** np.arange(size - 1)]
        else:
            sd = sd / magnitude(block.loading) if isinstance(part, Regression) else sd * 0.3
    return block._replace(initial_mean=mean, initial_factor=sd[:, :, None] * block.initial_factor)


def _evolution(part: StateComponent, block: Block, place: str) -> tuple[Any, Any]:
    """Each state's discount, and the known covariance of the shocks."""
    size = len(block.transition)
    if isinstance(part.evolution, Discount):
        return one_each(part.evolution.factor, size, f"{place}: Discount"), np.zeros((size, size))
    assert isinstance(part.evolution, Fixed)
    return np.ones(size), block.selection @ part.evolution.matrix(len(block.shocks), place) @ block.selection.T


def _state_count(part: StateComponent) -> int:
    if isinstance(part, Fourier):
        return 2 * (part.harmonics if isinstance(part.harmonics, int) else len(part.harmonics))
    return part.period if isinstance(part, Seasonal) else getattr(part, "order", 1)


def build(predictors: Mapping[str, Component], scales: Mapping[str, Scale], rates: Rates, joint: bool) -> Design:
    """The states of all the predictors, side by side."""
    parts = [(name, _as_states(part)) for name, component in predictors.items() for part in component.parts]
    if sum(_state_count(part) for _, part in parts) > _MOST_STATES:
        raise InputError(
            f"The model has more than {_MOST_STATES} states. Use a few Fourier harmonics for a long season."
        )
    blocks, centred = [], set()
    for name, part in parts:
        centre, unit = scales[name]
        blocks.append(_block(part, rates, Scale(0 * centre if name in centred else centre, unit)))
        centred |= {name} if isinstance(part, Trend) else set()
    sizes = [len(block.transition) for block in blocks]
    embeddings = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    xp: Any = jnp if is_traced(predictors) else np

    def diagonal(matrices: list[Any]) -> Any:
        return sum(xp.asarray(e.T) @ matrix @ e for e, matrix in zip(embeddings, matrices, strict=True))

    discounts, noises = zip(
        *(_evolution(p, b, f"{name}: {type(p).__name__}") for (name, p), b in zip(parts, blocks, strict=True)),
        strict=True,
    )
    system = System(
        diagonal([block.transition for block in blocks]),
        xp.concatenate([block.initial_mean for block in blocks], axis=1),
        diagonal([block.initial_factor @ block.initial_factor.swapaxes(1, 2) for block in blocks]),
        xp.concatenate(discounts),
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        diagonal(list(noises)),
        joint=joint,
    )
    loading = np.zeros((max(b.loading.shape[1] for b in blocks), len(rates.index), len(predictors), sum(sizes)))
    outputs: dict[str, np.ndarray] = {}
    for (name, part), block, embedding in zip(parts, blocks, embeddings, strict=True):
        loading[:, :, list(predictors).index(name), embedding.any(axis=0)] = block.loading.swapaxes(0, 1)
        for output, weights in block.outputs.items():
            reserved = isinstance(part, Regression) and output in ("level", "slope", "seasonal", "predictor")
            label = f"{name}_{output}{'_coefficient' * reserved}".replace("/", "_")  # netCDF allows no slash.
            outputs[label] = outputs.get(label, 0) + weights @ embedding  # Two seasons are reported as their sum.
    return Design(system, loading, outputs)


def regressions(predictors: Mapping[str, Any]) -> list[Regression]:
    """Every regression among the components."""
    return [part for c in predictors.values() if c is not None for part in c.parts if isinstance(part, Regression)]


def require_covariates(predictors: Mapping[str, Component], rates: Rates, needed: Any) -> None:
    """Refuse a gap in a covariate where `needed`. A lag before the start, or a gap in a series, is no error."""
    for part in regressions(predictors):
        refuse_own_present(part, rates)
        if others := [name for name in part.columns if name not in rates.names]:
            reached = (np.arange(len(rates.index)) >= part.lag)[:, None]
            Regression(tuple(others), lag=part.lag).require_covariates(rates, needed & reached)
