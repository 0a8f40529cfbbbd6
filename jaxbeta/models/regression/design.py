"""From components to the columns of the two linear predictors, and their priors."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbeta.components.auto import Auto
from jaxbeta.components.base import Component
from jaxbeta.components.events import Event
from jaxbeta.components.evolution import Fixed, HalfNormal, Pooled
from jaxbeta.components.observations import Observation, links
from jaxbeta.components.panel import Independent, Noise, Static
from jaxbeta.components.spec import one_each
from jaxbeta.components.states import Fourier, Regression, StateComponent, require_covariate
from jaxbeta.components.terms import Factor, Lags, Peaks
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.lagged import lagged, refuse_own_present

SIDES = ("mean", "precision")
TERMS = (Static, Fourier, Peaks, Lags, Regression, Factor, Noise)
_SD = 10.0
_NOISE_SCALE = 0.5


class Column(NamedTuple):
    """One regressor and the prior of its coefficient, which is known if `sd` is 0."""

    side: int
    """0 for the logit mean and 1 for the log precision."""
    name: str
    values: Float[np.ndarray, "time series"]
    mean: float
    sd: float
    source: Component
    centre: float = 0.0
    """The intercept's prior is that of the predictor where each regressor is at its centre."""

    @property
    def lag(self) -> int:
        """How far back a column of `Lags` looks."""
        return int(self.name.rpartition("lag")[2])


def _values(part: Component, rates: Rates, observation: Observation) -> dict[str, Float[np.ndarray, "#time #series"]]:
    """The regressors of one component, by name."""
    match part:
        case Static():
            return {"intercept": np.ones((1, 1))}
        case Fourier():
            turns = 2 * np.pi * np.arange(1, len(rates.index) + 1)[:, None]
            return {
                f"{wave.__name__}_{part.period / multiple:.5g}": wave(turns * multiple / part.period)
                for multiple in part.multiples
                for wave in ((np.cos,) if 2 * multiple == part.period else (np.cos, np.sin))
            }
        case Regression():
            return part.regressors(rates)
        case Factor():
            return {name: values[:, None] for name, values in part.indicators(rates).items()}
        case Lags():
            lags = lagged(links(observation, rates) if part.scale == "logit" else rates.values, max(part.steps))
            return {f"{part.scale}_lag{step}": lags[..., step - 1] for step in part.steps}
    return {}


def check(component: Any, side: str, owner: str, kinds: tuple[type, ...] = TERMS) -> None:
    """Refuse what cannot be a term of this side of the model `owner`."""
    parts = component.parts if isinstance(component, Component) else (component,)
    for part in parts:
        if isinstance(part, Independent):
            raise InputError(f"{owner} fits each series on its own already. Leave Independent out of {part!r}.")
        if not isinstance(part, (*kinds, Auto)):
            names = ", ".join(kind.__name__ for kind in kinds)
            raise InputError(f"{owner}: {side} is a sum of {names}, Step and Pulse, and cannot have {part!r}.")
        if isinstance(part, StateComponent):
            part.require_linear()
        if isinstance(part, Noise) and (part.df is not None or isinstance(part.prior, Pooled)):
            raise InputError(f"Only HierarchicalBeta takes df or Pooled. Leave them out of {part!r}.")
        if getattr(part, "evolution", None) not in (None, Fixed(0)):
            raise InputError(f"{owner} has constant coefficients. Leave the evolution out of {part!r}.")
    if sum(isinstance(part, Noise) for part in parts) > 1:
        raise InputError(f"{owner}: {side} has Noise twice. Keep one.")


def resolved(component: Component | None, rates: Rates, observation: Observation) -> Component:
    """The terms of one side, the intercept first, each with its prior.

    A coefficient's default prior is N(0, 10²). It is rescaled for covariates and for lags of y, which have units of
    their own. The intercept's default holds at the covariates' means, so that no forecast depends on where their zeros
    lie, and it is widened by as much as the other terms with units can move it. An event or a category may lie in the
    future, where no data narrow its prior, so its standard deviation is 1, or that of the data's links if larger.
    """
    parts: list[Any] = [] if component is None else [p for p in component.parts if not isinstance(p, Auto)]
    parts = [part.resolve(rates) if isinstance(part, Peaks | Factor) else part for part in parts]
    intercepts, reach = [part for part in parts if isinstance(part, Static)] or [Static()], _SD**2
    centred = all(part.initial_mean is None and part.initial_sd is None for part in intercepts)
    terms: list[Any] = []
    unseen_sd = max(1.0, _moments(links(observation, rates))[1])
    for part in parts:
        if isinstance(part, Lags) and part.scale == "logit" and getattr(observation, "cutpoints", "none") != "none":
            raise InputError(
                'BetaRegression: an exact 0 or 1 has no logit to lag. With OrderedBeta, use Lags(scale="proportion").'
            )
        if isinstance(part, Noise):
            terms.append(part.with_defaults(prior=HalfNormal(_NOISE_SCALE)))
        elif isinstance(part, Event):
            terms.append(part.with_defaults(initial_mean=0.0, initial_sd=unseen_sd))
        elif isinstance(part, Factor):
            seen = np.array([(column == 1).any() for column in part.indicators(rates).values()])
            sd = _SD if seen.all() else np.where(seen, _SD, unseen_sd)
            terms.append(part.with_defaults(initial_mean=0.0, initial_sd=sd))
        elif isinstance(part, Regression) or (isinstance(part, Lags) and part.scale == "proportion"):
            centre, spread = np.array([_moments(values) for values in _values(part, rates, observation).values()]).T
            is_rate = isinstance(part, Lags) and rates.support == "unit"
            unit = np.where((centre > 0) & (centre < 1), 4 * centre * (1 - centre), 1) if is_rate else spread
            terms.append(part.with_defaults(initial_mean=0.0, initial_sd=_SD / unit))
            if isinstance(part, Regression) and centred:
                terms[-1] = terms[-1].with_defaults(centre=centre)
            centre = centre - _centres(terms[-1], len(unit))
            reach += np.sum((centre * one_each(terms[-1].initial_sd, len(unit), f"{part!r}: initial_sd")) ** 2)
        elif not isinstance(part, Static):
            terms.append(part.with_defaults(initial_mean=0.0, initial_sd=_SD))
    first = [part.with_defaults(initial_mean=0.0, initial_sd=np.sqrt(reach)) for part in intercepts]
    return functools.reduce(operator.add, first + terms)


def _centres(part: Component, count: int) -> Float[np.ndarray, " column"]:
    centre = getattr(part, "centre", None)
    return one_each(0.0 if centre is None else centre, count, f"{type(part).__name__}: centre")


def _moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of the known values, or 0 and 1 where they give none."""
    known = values[np.isfinite(values)]
    return (known.mean(), known.std() if np.ptp(known) else 1.0) if known.size else (0.0, 1.0)


def columns(sides: Sequence[Any], rates: Rates, observation: Observation) -> list[Column]:
    """Every regressor of the resolved mean and precision."""
    found: dict[tuple[int, str], Column] = {}
    for side, component in enumerate(sides):
        for part in (part for part in component.parts if not isinstance(part, Noise)):
            values, place = _values(part, rates, observation), f"{SIDES[side]}: {type(part).__name__}"
            priors = (one_each(getattr(part, f), len(values), f"{place} {f}") for f in ("initial_mean", "initial_sd"))
            for name, mean, sd, centre in zip(values, *priors, _centres(part, len(values)), strict=True):
                if (side, name) in found:
                    raise InputError(f"The {SIDES[side]} has the term {name} twice. Keep one.")
                found[side, name] = Column(
                    side, name, np.broadcast_to(values[name], rates.values.shape), mean, sd, part, centre
                )
    return list(found.values())


def centring(found: Sequence[Column]) -> Float[np.ndarray, "column column"]:
    """The map from the coefficients to the quantities that have the priors: it moves each intercept to the centres."""
    moves = [[isinstance(row.source, Static) * (row.side == c.side) * c.centre for c in found] for row in found]
    return np.eye(len(found)) + moves


def without_idle_events(found: Sequence[Column], series: int, counted: Bool[np.ndarray, " time"]) -> list[Column]:
    """The columns, with a size of zero for each event that acts on none of these times of the series."""
    idle = (isinstance(c.source, Event) and c.sd and not c.values[counted, series].any() for c in found)
    return [c._replace(mean=0.0, sd=0.0) if unseen else c for c, unseen in zip(found, idle, strict=True)]


def matrix(found: Sequence[Column], series: int) -> Float[np.ndarray, "2 time column"]:
    """One series' regressors, each on its own side and zero on the other."""
    values = np.column_stack([column.values[:, series] for column in found])
    return np.where(np.arange(2)[:, None, None] == [column.side for column in found], values, 0)


def require_covariates(found: Sequence[Column], rates: Rates, needed: np.ndarray) -> None:
    """Refuse a covariate that is missing where `needed`, but for the first times of one that is lagged."""
    for column in found:
        if isinstance(column.source, Regression):
            refuse_own_present(column.source, rates)
        if isinstance(column.source, Regression | Factor):
            lag = getattr(column.source, "lag", 0)
            require_covariate(column.name, rates.index[lag:], (~np.isfinite(column.values) & needed)[lag:])
