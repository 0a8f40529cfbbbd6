"""The components and priors that stand where the user gave none. They scale with the data, and are wide."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from jaxbeta.components.base import Component
from jaxbeta.components.evolution import Fixed, HalfNormal
from jaxbeta.components.panel import BySeries, Noise, Offsets, Static
from jaxbeta.components.states import Fourier, Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError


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
    def of(cls, rates: Rates) -> "Scale":
        """For the mean, from the logits; fixed values where there are too few, or they never change."""
        logits = np.clip(rates.logits, -30, 30)  # A value that all but rounds to a bound says little about the mean.
        seen = logits[~np.isnan(logits)]
        changes = np.abs(np.concatenate([np.diff(column[~np.isnan(column)]) for column in logits.T]))
        centre, spread = (float(np.median(seen)), float(seen.std())) if seen.size else (0.0, 0.0)
        roughness = 1.25 * float(changes.mean()) if changes.size > 2 and changes.any() else 0.1
        return cls(centre, max(2.0, 2 * spread), max(1.0, spread), roughness)

    def for_dispersion(self) -> "Scale":
        """Centred where the beta's own noise would explain about half of the roughness."""
        log_spread = float(log_expit(self.centre) + log_expit(-self.centre))
        return Scale(min(log_spread + 2 * float(np.log(self.roughness / 2)), -1.0), 2.0, 1.0, 0.1)


def _own_season(rates: Rates, period: float) -> Component:
    """A fixed season for each series, with a prior as wide as the harmonics in the series' changes apart."""
    season = Fourier(period, min(2 if period <= 12 else 4, int(period // 2)), evolution=Fixed(0))
    changes = np.ma.masked_invalid(np.diff(np.clip(rates.logits, -30, 30), axis=0))
    changes = changes - changes.mean(1, keepdims=True)
    sds = []
    for angle in 2 * np.pi * np.array(season.multiples) / period:
        wave = np.exp(1j * angle * np.arange(len(changes)))[:, None]
        amplitude = np.sqrt((np.abs((changes * wave).mean(0).filled(0)) ** 2).mean()) / np.sin(angle / 2)
        sds += [max(float(amplitude), 1e-3)] * (1 if np.isclose(angle, np.pi) else 2)
    return BySeries(season.with_defaults(initial_sd=sds))


def default_mean(rates: Rates) -> Component:
    """A trend and offsets; if the data cover the dates' cycle twice, a common season and each series' own."""
    mean, period = Trend(order=2, damping=0.9) + Offsets(), rates.period
    if period is None or len(rates.index) < 2 * period:
        return mean
    if period <= 12 and period == int(period):
        mean += Seasonal(int(period))
    else:
        # Over many short steps, a run of rises is an early or a strong season, which fades; a slope would extend it.
        common, own = (Trend(order=1, damping=float(np.exp(-rate / period))) for rate in (5, 10))
        mean = Trend(order=1) + Offsets() + common + BySeries(own) + Fourier(period, 6, evolution=Fixed(0))
    return mean + _own_season(rates, period) if len(rates.names) > 1 else mean


def default_dispersion(*, moving: bool) -> Component:
    return Trend(order=1) + Offsets() if moving else Static()


def _complete(part: StateComponent, scale: Scale, rates: Rates, *, is_level: bool) -> StateComponent:
    step = scale.step
    if isinstance(part, Trend):
        slower = (0.1 if part.damping == 1 else 0.3) ** np.arange(part.order)
        return part.with_defaults(
            initial_mean=np.eye(part.order)[0] * (scale.centre if is_level else 0.0),
            initial_sd=[scale.width if is_level else scale.swing, *(2 * step * slower[1:])],
            evolution=HalfNormal(step * slower),
        )
    if isinstance(part, Regression):
        values = [rates.covariate(name, part.lag) for name in part.columns]
        sizes = [np.std(seen) or np.abs(seen).max() if (seen := v[np.isfinite(v)]).size else 0.0 for v in values]
        return part.with_defaults(initial_sd=[scale.swing / (size or 1.0) for size in sizes], evolution=Fixed(0))
    if isinstance(part, Offsets):
        return part.with_defaults(initial_sd=scale.swing, evolution=HalfNormal(step))
    return part.with_defaults(initial_sd=scale.swing / 2, evolution=HalfNormal(step / 4))


def complete(components: Component, scale: Scale, rates: Rates, place: str, noise: HalfNormal | None) -> Component:
    """The components with every prior filled in, and with a `Noise` unless `noise`, its default prior, is None."""
    parts: list[Component] = []
    for part in components.parts:
        is_level = not any(isinstance(earlier, Trend | Static) for earlier in parts)
        if isinstance(part, Static):
            parts.append(part.with_defaults(initial_mean=scale.centre * is_level, initial_sd=scale.width))
        elif isinstance(part, Noise):
            parts.append(part.with_defaults(prior=noise or HalfNormal(3 * scale.step)))
        elif isinstance(part, BySeries):
            parts.append(dataclasses.replace(part, component=_complete(part.component, scale, rates, is_level=False)))
        elif isinstance(part, StateComponent):
            parts.append(_complete(part, scale, rates, is_level=is_level))
        else:
            raise InputError(f"The {place} of HierarchicalBeta cannot use {type(part).__name__}. Remove it.")
    noises = sum(isinstance(part, Noise) for part in parts)
    if noises > 1:
        raise InputError(f"The {place} has {noises} Noise components. Keep one.")
    return functools.reduce(operator.add, parts + ([Noise(noise)] if noise and not noises else []))
