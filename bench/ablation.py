"""The default model without one of its parts. Only numbers change, so every such model shares one compilation."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import numpy as np

import jaxbeta as jb
from jaxbeta.components.base import Component, Sum

_NOTHING, _NORMAL_DF, _UNPOOLED = 1e-6, 1000, 3.0

Edit = Callable[[Component, bool], Component]
"""Takes a resolved component, and whether each series has a copy of its own."""


def _stilled(part: Component, factors: float | list[float]) -> Component:
    """With its shocks' scales times `factors`."""
    if not isinstance(part.evolution, jb.HalfNormal | jb.Pooled):
        return part
    evolution = dataclasses.replace(part.evolution, scale=np.multiply(part.evolution.scale, factors))
    return dataclasses.replace(part, evolution=evolution)


def _shrunk(part: Component, factors: float | list[float]) -> Component:
    """With the spread of its start times `factors`, too."""
    return dataclasses.replace(_stilled(part, factors), initial_sd=np.multiply(part.initial_sd, factors))


def _has_slope(part: Component) -> bool:
    return isinstance(part, jb.Trend) and part.order == 2


def _is_passing(part: Component) -> bool:
    return isinstance(part, jb.Trend) and part.order == 1 and part.damping != 1


def _spread(part: Component, spread: float) -> Component:
    if not isinstance(getattr(part, "evolution", None), jb.Pooled):
        return part
    return dataclasses.replace(part, evolution=dataclasses.replace(part.evolution, spread=spread))


def _known_damping(part: Component) -> Component:
    if not isinstance(getattr(part, "damping", None), jb.Uniform):
        return part
    middle = (part.damping.low + part.damping.high) / 2
    return dataclasses.replace(part, damping=jb.Uniform(middle - _NOTHING, middle + _NOTHING))


PARTS: dict[str, Edit] = {
    "common-slope": lambda part, own: _shrunk(part, [1, _NOTHING]) if _has_slope(part) and not own else part,
    "common-ar": lambda part, own: _shrunk(part, _NOTHING) if _is_passing(part) and not own else part,
    "own-level": lambda part, own: _stilled(part, [_NOTHING, 1]) if _has_slope(part) and own else part,
    "own-slope": lambda part, own: _shrunk(part, [1, _NOTHING]) if _has_slope(part) and own else part,
    "own-ar": lambda part, own: _shrunk(part, _NOTHING) if _is_passing(part) and own else part,
    "heavy-tails": lambda part, _: dataclasses.replace(part, df=_NORMAL_DF) if getattr(part, "df", None) else part,
    "moving-season": lambda part, _: _stilled(part, _NOTHING) if isinstance(part, jb.Fourier) else part,
    "own-season": lambda part, own: _shrunk(part, _NOTHING) if isinstance(part, jb.Fourier) and own else part,
    "pooling": lambda part, _: _spread(part, _UNPOOLED),
    "learnt-damping": lambda part, _: _known_damping(part),
}


class Ablated(jb.HierarchicalBeta):
    """The default `without` one of `PARTS`. It resolves to a plain `HierarchicalBeta`."""

    without: str = eqx.field(static=True, kw_only=True)

    def resolve(self, rates: jb.Rates) -> jb.HierarchicalBeta:
        whole, edit = jb.HierarchicalBeta(observation=self.observation).resolve(rates), PARTS[self.without]
        parts = [
            jb.Independent(edit(part.component, True)) if isinstance(part, jb.Independent) else edit(part, False)
            for part in whole.mean.parts
        ]
        return dataclasses.replace(whole, mean=Sum(tuple(parts)))

    def differs(self, rates: jb.Rates) -> bool:
        """Whether the default has this part for these data."""
        return not eqx.tree_equal(self.resolve(rates), jb.HierarchicalBeta().resolve(rates))
