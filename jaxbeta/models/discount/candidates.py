"""The grid of discounts for the components that leave theirs unset. Each candidate is a filter of its own.

A low discount of one component inflates, at every step, the doubt that only says how it and another component share a
sum, and beside a season the filter diverges. So a candidate discount δ of the mean acts as the shock to which it would
settle for a level alone, whose variance is (1 − δ)² / δ times the observation's. Those of a slope and a season are
multiples of that variance and the level's together. The precision's candidates are plain discounts.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.components.base import Block, Component
from jaxbeta.components.states import Fourier, Seasonal, Trend
from jaxbeta_kernels.discount import System

# From a level that all but stands still to one that is all but the last value. Finer grids forecast no better.
_DISCOUNTS = {"level": (0.95, 0.75, 0.4, 0.07), "slope": (1.0, 0.94, 0.68), "seasonal": (1.0, 0.82)}
_BESIDE_KNOWN_NOISE = (0.007, 0.0005)  # More for the level, as a precision that cannot fall explains no change.
_OF_PRECISION = (0.98, 0.9)
_NEXT_ORDER = 0.01  # The variance of each further order of a trend, over that of the one before.


class Candidates(NamedTuple):
    """How each candidate's system differs from the design's, in which a state of unset evolution does not move."""

    discount: Float[Any, "candidate state"]
    ratios: Float[Any, "candidate state"]
    start: Float[Any, "candidate state"]
    """An addition to the initial mean."""

    def applied(self, system: System) -> System:
        """The system of these candidates. Their leading axes broadcast against its own."""
        mean, discount = system.initial_mean + self.start, system.discount * self.discount
        return dataclasses.replace(system, initial_mean=mean, discount=discount, ratios=self.ratios)


def is_learnt(part: Component) -> bool:
    """Whether the component moves, and leaves it to the data how fast."""
    return isinstance(part, Trend | Seasonal | Fourier) and part.evolution is None


def discounts(predictors: Mapping[str, Component], known_noise: bool) -> pd.DataFrame:
    """A row a candidate, with a column for each discount to learn. With none to learn, it is one empty row."""
    learnt, axes = [part for part in predictors["mean"].parts if is_learnt(part)], {}
    if trends := [part for part in learnt if isinstance(part, Trend)]:
        axes["level"] = _DISCOUNTS["level"] + _BESIDE_KNOWN_NOISE * known_noise
    if any(part.order > 1 for part in trends):
        axes["slope"] = _DISCOUNTS["slope"]
    if len(learnt) > len(trends):
        axes["seasonal"] = _DISCOUNTS["seasonal"]
    if "precision" in predictors and any(map(is_learnt, predictors["precision"].parts)):
        axes["precision"] = _OF_PRECISION
    return pd.DataFrame(list(itertools.product(*axes.values())), columns=list(axes))


def _ratios(part: Component, block: Block, ratio: Mapping[str, Any]) -> Float[np.ndarray, "candidate state"]:
    whole, shocks = 1 + ratio.get("level", 0.0), len(block.shocks)
    if isinstance(part, Trend):
        each = [ratio["level"], *(whole * ratio["slope"] * _NEXT_ORDER**order for order in range(shocks - 1))]
    else:
        each = [whole * ratio["seasonal"] / shocks] * shocks
    return np.stack(each, axis=1) @ block.selection.T


def build(table: pd.DataFrame, parts: list[tuple[str, Any]], blocks: list[Block]) -> Candidates | None:
    """The arrays of a table of `discounts`, for the states of these components of the predictors."""
    if table.columns.empty:
        return None
    ratio = {str(name): ((1 - column) ** 2 / column).to_numpy() for name, column in table.items()}
    pieces, started = [], False
    for (name, part), block in zip(parts, blocks, strict=True):
        shape = len(table), len(block.transition)
        piece = Candidates(np.ones(shape), np.zeros(shape), np.zeros(shape))
        if is_learnt(part) and name == "mean":
            piece.ratios[:] = _ratios(part, block, ratio)
        elif is_learnt(part):
            # An effect of a season is seen once a period, so it is discounted by as much over that time.
            piece.discount[:] = table[["precision"]].to_numpy() ** (1 / getattr(part, "period", 1))
        if name == "precision" and isinstance(part, Trend) and not started:
            # Every candidate's first guess at the size of an error is the same, however it divides that up.
            piece.start[:, 0] = np.log1p(ratio.get("level", 0.0)) * (part.initial_mean is None)
            started = True
        pieces.append(piece)
    return Candidates(*np.concatenate(pieces, axis=-1))
