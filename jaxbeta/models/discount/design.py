"""From components and data to the arrays that a filter takes."""

import collections
import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.auto import Auto
from jaxbeta.components.base import Block, Component
from jaxbeta.components.events import Event
from jaxbeta.components.evolution import Discount, Fixed
from jaxbeta.components.panel import Static
from jaxbeta.components.spec import is_traced, namespace, one_each
from jaxbeta.components.states import Fourier, Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.discount import candidates
from jaxbeta.models.discount.candidates import Candidates, is_learnt
from jaxbeta.models.discount.covariates import Standard, far_from_zero, standardised
from jaxbeta.models.lagged import refuse_own_present
from jaxbeta_kernels.discount import System
from jaxbeta_kernels.discount.monitor import Monitor
from jaxbeta_kernels.discount.system import Shock

_LONGEST_FREE_SEASON = 24
_MOST_STATES = 500
_DAMPING = 0.85  # The default slope halves in four steps. An undamped one lost to the last value on real panels.
_USUAL_DISCOUNTS = {Trend: 0.95, Seasonal: 0.98, Fourier: 0.98}


class Handle(NamedTuple):
    """A state, what it gains when its output gains 1, and all the states of its component."""

    state: int
    gain: Float[np.ndarray, " series"]
    component: range


class Design(NamedTuple):
    """A panel's filters. The system's initial moments have a leading axis, a row a series."""

    system: System
    loading: Float[Any, "#series time predictor state"]
    outputs: dict[str, Float[np.ndarray, "series state"]]
    """The combinations of states that a fit reports, such as "mean_level"."""
    standard: Standard | None
    """What a fit must keep of the centres and spreads of its covariates, by series and state, if it sets any."""
    handles: dict[str, Handle]
    """For each output, the state through which an intervention moves it."""
    candidates: Candidates | None
    """The grid of the discounts that are learnt, if any are."""
    shocks: Shock | None = None
    """Those of the interventions, by series, time and state."""
    monitor: Monitor | None = None

    @property
    def units(self) -> dict[str, Float[np.ndarray, " series"]]:
        """The size of each output. The passes report in these units, so that no variance overflows."""
        return {name: np.abs(rows).max(axis=1) for name, rows in self.outputs.items()}


class Scale(NamedTuple):
    """Where each series' default prior for a predictor is centred, and the unit of its standard deviations."""

    centre: Float[np.ndarray, " series"]
    unit: Float[np.ndarray, " series"]


def of_series(system: System, series: Any) -> System:
    """The system of one series."""
    mean, covariance = system.initial_mean[series], system.initial_covariance[series]
    return dataclasses.replace(system, initial_mean=mean, initial_covariance=covariance)


def on_grid(sizes: Float[Any, "... size"], built: Design) -> tuple[Float[Any, "... grid"], Candidates | None]:
    """Each point of the grid, which runs through the sizes for one candidate after another."""
    if built.candidates is None:
        return sizes, None
    count, each, xp = len(built.candidates.start), sizes.shape[-1], namespace(sizes)
    repeated = xp.broadcast_to(sizes, (*sizes.shape[:-1], count)) if each == 1 else xp.tile(sizes, count)
    return repeated, Candidates(*np.repeat(built.candidates, each, axis=1))


def by_series(built: Design, count: int) -> tuple[Float[Any, "series time predictor state"], Shock | None]:
    """The loading and the shocks, with a row for each series."""
    timed = built.loading, built.shocks
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, (count, *x.shape[1:])), timed)


def default_mean(rates: Rates) -> Component:
    """A level and a damped slope, and a season if the dates have one."""
    trend = Trend(2, damping=_DAMPING)
    if rates.period is None:
        return trend
    free = isinstance(rates.period, int) and rates.period <= _LONGEST_FREE_SEASON
    return trend + (Seasonal(int(rates.period)) if free else Fourier(rates.period, 3))


def check(component: Any, place: str) -> None:
    """Refuse what a filter cannot use."""
    if not isinstance(component, Component | None):
        raise InputError(f"{place} must be components, such as Trend(order=1), not {component!r}.")
    for part in component.parts if component else ():
        if not isinstance(part, Trend | Seasonal | Fourier | Regression | Static | Auto):
            raise InputError(
                f"{place} cannot have {type(part).__name__}. A filter takes Trend, Seasonal, Fourier, Regression, "
                "Step, Pulse, Static and Auto; for a series' own past, give its name to Regression with a lag."
            )
        if not isinstance(getattr(part, "evolution", None), Discount | Fixed | None):
            raise InputError(f"{place}: a filter takes no prior for {part!r}. Use Discount or Fixed, or leave it out.")
    labels = [part.label for part in (component.parts if component else ()) if isinstance(part, Event)]
    for label in (label for label in labels if labels.count(label) > 1):
        raise InputError(f"{place} has two events called {label}. Give one of them a name.")


def resolved(component: Component) -> Component:
    """The component with static coefficients. An evolution that stays None is learnt, and `build` sets the priors."""
    parts = [p.with_defaults(evolution=Fixed(0)) if isinstance(p, Regression) else p for p in component.parts]
    return functools.reduce(operator.add, parts)


def pinned(component: Component) -> Component:
    """The component with the textbook's discounts in place of those that it would learn."""
    parts = [
        part.with_defaults(evolution=Discount(_USUAL_DISCOUNTS[type(part)])) if is_learnt(part) else part
        for part in component.parts
    ]
    return functools.reduce(operator.add, parts)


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
        of_trend = np.r_[2.0, 0.05 * 0.1 ** np.arange(size - 1)]
        usual = of_trend if isinstance(part, Trend) else 1.0 if isinstance(part, Regression) else 0.3
        sd = sd * scale.unit[:, None] * usual
    return block._replace(initial_mean=mean, initial_factor=sd[:, :, None] * block.initial_factor)


def _evolution(part: StateComponent, block: Block, place: str) -> tuple[Any, Any]:
    """Each state's discount, and the known covariance of the shocks."""
    size = len(block.transition)
    if part.evolution is None:
        return np.ones(size), np.zeros((size, size))
    if isinstance(part.evolution, Discount):
        return one_each(part.evolution.factor, size, f"{place}: Discount"), np.zeros((size, size))
    assert isinstance(part.evolution, Fixed)
    return np.ones(size), block.selection @ part.evolution.matrix(len(block.shocks), place) @ block.selection.T


def _state_count(part: StateComponent) -> int:
    if isinstance(part, Fourier):
        return 2 * (part.harmonics if isinstance(part.harmonics, int) else len(part.harmonics))
    return part.period if isinstance(part, Seasonal) else getattr(part, "order", 1)


def _has_covariates(part: Component) -> TypeGuard[Regression]:
    return isinstance(part, Regression) and bool(part.columns)


def _is_centred(part: StateComponent, component: Component) -> bool:
    """Whether a regression's predictor has a level to take up a centre, and no prior given at the covariates' zero."""
    levels = [other for other in component.parts if isinstance(other, Trend | Static)]
    unset = all(other.initial_mean is None and other.initial_sd is None for other in [part, *levels])
    return isinstance(part, Regression) and part.centre is None and bool(levels) and unset


def _block_numbers(parts: list[tuple[str, StateComponent]], sizes: list[int]) -> np.ndarray:
    """The states of a discounted component share a number. Any other has its own, which spares a step their pairs."""
    firsts = []
    for (name, part), size in zip(parts, sizes, strict=True):
        discounted = isinstance(part.evolution, Discount) or (name != "mean" and is_learnt(part))
        firsts += [True, *[not discounted] * (size - 1)]
    return np.cumsum(firsts, dtype=np.int32)


def _system(parts: list[tuple[str, StateComponent]], blocks: list[Block], joint: bool, xp: Any) -> System:
    sizes = [len(block.transition) for block in blocks]

    def diagonal(matrices: list[Any]) -> Any:
        edges = [(sum(sizes[:number]), sum(sizes[number + 1 :])) for number in range(len(sizes))]
        rows = [xp.pad(m, [(0, 0)] * (m.ndim - 1) + [edge]) for m, edge in zip(matrices, edges, strict=True)]
        return xp.concatenate(rows, axis=-2)

    discounts, noises = zip(
        *(_evolution(p, b, f"{name}: {type(p).__name__}") for (name, p), b in zip(parts, blocks, strict=True)),
        strict=True,
    )
    return System(
        diagonal([block.transition for block in blocks]),
        xp.concatenate([block.initial_mean for block in blocks], axis=1),
        diagonal([block.initial_factor @ block.initial_factor.swapaxes(1, 2) for block in blocks]),
        xp.concatenate(discounts),
        _block_numbers(parts, sizes),
        diagonal(list(noises)),
        joint=joint,
        loaded=tuple(np.flatnonzero(np.concatenate([sum(b.outputs.values()) for b in blocks])).tolist()),
    )


def _outputs(
    parts: list[tuple[str, StateComponent]], blocks: list[Block], standards: list[Standard]
) -> tuple[dict[str, np.ndarray], dict[str, Handle]]:
    """Coefficients are reported in their covariates' units, and levels where the covariates are zero."""
    sizes, outputs = [len(block.transition) for block in blocks], collections.defaultdict[str, Any](int)
    embeddings, handles = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1]), dict[str, Handle]()
    for (name, part), block, (_, spread), embedding in zip(parts, blocks, standards, embeddings, strict=True):
        for output, weights in block.outputs.items():
            reserved = isinstance(part, Regression) and output in ("level", "slope", "seasonal", "predictor")
            label = f"{name}_{output}{'_coefficient' * reserved}".replace("/", "_")  # netCDF allows no slash.
            outputs[label] += (weights / spread) @ embedding  # Two seasons are reported as their sum.
            start, own = int(embedding[0].argmax()), int(weights.argmax())
            handles.setdefault(label, Handle(start + own, spread[:, own], range(start, start + len(weights))))
    for (name, _), (centre, spread), embedding in zip(parts, standards, embeddings, strict=True):
        if centre.any():
            outputs[f"{name}_level"] -= (centre / spread) @ embedding
    return dict(outputs), handles


@jax.default_matmul_precision("highest")
def build(
    predictors: Mapping[str, Component],
    scales: Mapping[str, Scale],
    rates: Rates,
    joint: bool,
    discounts: pd.DataFrame,
    kept: Standard | None = None,
) -> Design:
    """The states of all the predictors, side by side. A forecast gives the standard that its fit `kept`."""
    parts = [(name, _as_states(part)) for name, component in predictors.items() for part in component.parts]
    if sum(_state_count(part) for _, part in parts) > _MOST_STATES:
        raise InputError(
            f"The model has more than {_MOST_STATES} states. Use a few Fourier harmonics for a long season."
        )
    blocks, standards, settled, levelled, end = [], [], [], set(), 0
    for name, part in parts:
        centre, unit = scales[name]
        block = _block(part, rates, Scale(0 * centre if name in levelled else centre, unit))
        levelled |= {name} if isinstance(part, Trend) else set()
        start, end = end, end + len(block.transition)
        standard = known = Standard.plain(len(rates.names), end - start)
        if _has_covariates(part) and part.initial_sd is None:
            own = kept and Standard(*(x[:, start:end] for x in kept))
            block, standard, known = standardised(part, block, rates, _is_centred(part, predictors[name]), own)
        blocks.append(block)
        standards.append(standard)
        settled.append(known)

    xp: Any = jnp if is_traced(predictors) else np
    widest = np.zeros((max(block.loading.shape[1] for block in blocks), 1, 1, 1))
    loadings = [
        xp.where((np.array([*predictors]) == name)[:, None], block.loading.swapaxes(0, 1)[:, :, None], widest)
        for (name, _), block in zip(parts, blocks, strict=True)
    ]
    defaults = any(part.initial_sd is None for part in regressions(predictors))
    outputs, handles = _outputs(parts, blocks, standards)
    return Design(
        _system(parts, blocks, joint, xp),
        xp.concatenate(loadings, axis=-1),
        outputs,
        Standard(*np.concatenate(settled, axis=-1)) if defaults else None,
        handles,
        candidates.build(discounts, parts, blocks),
    )


def uncentred_note(predictors: Mapping[str, Component], rates: Rates) -> str:
    """A line on the covariates that given priors keep from being centred, and that a discounted level will absorb."""
    names = [
        repr(name)
        for component in predictors.values()
        if any(isinstance(part, Trend) and not isinstance(part.evolution, Fixed) for part in component.parts)
        for part in component.parts
        if _has_covariates(part) and part.centre is None and not _is_centred(part, component)
        for name in far_from_zero(part, rates)
    ]
    return (
        f"The values of {', '.join(dict.fromkeys(names))} lie far from zero, so the level may absorb their effect. "
        "Give Regression a centre, or leave its priors and the level's unset."
    ) * bool(names)


def regressions(predictors: Mapping[str, Any]) -> list[Regression]:
    """Every regression on covariates among the components."""
    return [part for c in predictors.values() if c is not None for part in c.parts if _has_covariates(part)]


def require_covariates(predictors: Mapping[str, Component], rates: Rates, needed: Any) -> None:
    """Refuse a gap in a covariate where `needed`. A lag before the start, or a gap in a series, is no error."""
    for part in regressions(predictors):
        refuse_own_present(part, rates)
        if others := [name for name in part.columns if name not in rates.names]:
            reached = (np.arange(len(rates.index)) >= part.lag)[:, None]
            Regression(tuple(others), lag=part.lag).require_covariates(rates, needed & reached)
