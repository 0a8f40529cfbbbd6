"""The components and priors that stand where the user gave none. They scale with the data, and are wide."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_expit

from jaxbeta.components import auto
from jaxbeta.components.base import Component, Sum
from jaxbeta.components.events import Event
from jaxbeta.components.evolution import Fixed, HalfNormal
from jaxbeta.components.panel import BySeries, Independent, Noise, Offsets, Static
from jaxbeta.components.states import Regression, StateComponent, Trend
from jaxbeta.data.rates import Rates, Support
from jaxbeta.errors import InputError, note
from jaxbeta.models.hierarchical.assemble import require_sound
from jaxbeta.models.hierarchical.default_mean import default_model
from jaxbeta.models.hierarchical.sizes import USUAL_ROUGHNESS, Panel


class Scale(NamedTuple):
    """The sizes of a linear predictor that its default priors are made from."""

    centre: float
    width: float
    """How far it may be from `centre`."""
    swing: float
    """How far a series may be from the others, or a season from zero."""
    roughness: float
    """A typical change in one step."""

    @property
    def step(self) -> float:
        """The scale of a shock. A roughness beyond a half comes from a low precision, not from the mean."""
        return min(self.roughness, 0.5)

    @classmethod
    def of(cls, logits: Panel) -> "Scale":
        """For the mean, from the links of the data; fixed values where there are too few, or they never change."""
        seen = logits[~np.isnan(logits)]
        changes = np.abs(np.concatenate([np.diff(column[~np.isnan(column)]) for column in logits.T]))
        centre, spread = (float(np.median(seen)), float(seen.std())) if seen.size else (0.0, 0.0)
        roughness = 1.25 * float(changes.mean()) if changes.size > 2 and changes.any() else USUAL_ROUGHNESS
        return cls(centre, max(2.0, 2 * spread), max(1.0, spread), roughness)

    def for_dispersion(self, support: Support) -> "Scale":
        """Centred where the beta's own noise would explain about half of the roughness."""
        log_spread = float(log_expit(self.centre) + log_expit(-self.centre)) * (support == "unit")
        return Scale(min(log_spread + 2 * float(np.log(self.roughness / 2)), -1.0), 2.0, 1.0, 0.1)


def _standardised(part: Regression, scale: Scale, rates: Rates, *, centred: bool) -> Regression:
    """With a prior under which neither the unit of a covariate matters nor, if it is `centred`, its zero."""
    centres, sds = [], []
    for name in part.columns:
        # One that is constant so far, like a step that is yet to come, is measured with its future values.
        both = (
            rates,
            rates.extend(max(0 if rates.covariates is None else len(rates.covariates) - len(rates.index), 0)),
        )
        past, whole = (values[np.isfinite(values)] for values in (x.covariate(name, part.lag) for x in both))
        seen = past if past.size and np.ptp(past) else whole
        size = (np.std(seen) if np.ptp(seen) else 0.0 if centred else abs(seen[0])) if seen.size else 1.0
        centres.append(past.mean() if past.size else 0.0)
        sds.append(scale.swing / size if size else 0.0)
        if not size:
            note(f"Covariate {name!r} never changes, so it is given no effect. For one, set its initial_sd.")
    return part.with_defaults(initial_sd=sds, centre=centres if centred else None)


def _complete(part: StateComponent, scale: Scale, rates: Rates, *, is_level: bool, has_level: bool) -> StateComponent:
    step = scale.step
    if isinstance(part, Trend):
        slower = (0.1 if part.damping == 1 else 0.3) ** np.arange(part.order)
        return part.with_defaults(
            initial_mean=np.eye(part.order)[0] * (scale.centre if is_level else 0.0),
            initial_sd=[scale.width if is_level else scale.swing, *(2 * step * slower[1:])],
            evolution=HalfNormal(step * slower),
        )
    if isinstance(part, Event):
        return part.with_defaults(initial_sd=scale.swing, evolution=Fixed(0))
    if isinstance(part, Regression):
        if part.initial_sd is None:
            part = _standardised(part, scale, rates, centred=has_level and part.initial_mean is None)
        return part.with_defaults(evolution=Fixed(0))
    if isinstance(part, Offsets):
        return part.with_defaults(initial_sd=scale.swing, evolution=HalfNormal(step))
    return part.with_defaults(initial_sd=scale.swing / 2, evolution=HalfNormal(step / 4))


def complete(
    components: Component, scale: Scale, rates: Rates, place: str, noise: HalfNormal | None, *, placed: bool = False
) -> Component:
    """The components with every prior filled in.

    Args:
        components: Those of the mean or of the dispersion.
        scale: The sizes of their predictor.
        rates: The data.
        place: "mean" or "dispersion".
        noise: The default prior of a `Noise`, which is added if there is none; or None, to add none.
        placed: Whether the default's components are among them, whose level is already where the data are.
    """
    require_sound(components, place)
    parts: list[Component] = []
    levels = sorted(filter(auto.is_level, components.parts), key=lambda part: isinstance(part, Independent))
    level: Any = levels[0] if levels and not placed else None
    has_level = placed or (level is not None and getattr(level, "component", level).initial_mean is None)
    for part in components.parts:
        is_level = part is level
        level = None if is_level else level
        if isinstance(part, Static):
            parts.append(part.with_defaults(initial_mean=scale.centre * is_level, initial_sd=scale.width))
        elif isinstance(part, Noise):
            parts.append(part.with_defaults(prior=noise or HalfNormal(3 * scale.step)))
        elif isinstance(part, BySeries | Independent):
            copy = _complete(part.component, scale, rates, is_level=is_level, has_level=has_level)
            parts.append(dataclasses.replace(part, component=copy))
        elif isinstance(part, StateComponent):
            parts.append(_complete(part, scale, rates, is_level=is_level, has_level=has_level))
        else:
            raise InputError(f"The {place} of HierarchicalBeta cannot use {type(part).__name__}. Remove it.")
    lacks_noise = noise and not any(isinstance(part, Noise) for part in parts)
    return functools.reduce(operator.add, parts + ([Noise(noise)] if lacks_noise else []))


def resolved(
    mean: Component | None, dispersion: Component | None, values: Panel, inside: Panel, rates: Rates, *, separate: bool
) -> tuple[Component, Component]:
    """The mean and the dispersion, with nothing left open.

    Args:
        mean: As the user gave it.
        dispersion: The same.
        values: The links of the data.
        inside: Those that are not on a bound.
        rates: The data.
        separate: Whether each has a noise of its own. A joint noise rules out `Noise` and `Static`.
    """
    scale, placed = Scale.of(values), auto.wants_default(mean)
    usual: Component = Static() if separate else Trend(order=1) + Offsets()
    if placed:
        default, static = default_model(values, inside, rates)
        parts = tuple(part for part in default.parts if separate or not isinstance(part, Noise))
        mean, usual = auto.with_default(mean, lambda: Sum(parts)), static if separate else usual
    assert mean is not None
    placed_dispersion = placed and separate and auto.wants_default(dispersion)
    dispersion = auto.with_default(dispersion, lambda: usual)

    moving = not any(isinstance(part, Static) for part in dispersion.parts)
    noises = HalfNormal(scale.step) if separate else None, HalfNormal(0.3) if separate and moving else None
    intercept = Static() if separate else Trend(1, evolution=Fixed(0)) + Offsets(evolution=Fixed(0))
    mean, dispersion = (auto.with_intercept(components, intercept) for components in (mean, dispersion))
    of_dispersion = scale.for_dispersion(rates.support)
    return (
        complete(mean, scale, rates, "mean", noises[0], placed=placed),
        complete(dispersion, of_dispersion, rates, "dispersion", noises[1], placed=placed_dispersion),
    )
