"""From components with complete priors to one linear system."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbeta.components.base import Block
from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Pooled, Wishart
from jaxbeta.components.grid import Grid, block_on, known_factor, pattern_of
from jaxbeta.components.panel import Offsets
from jaxbeta.components.priors import Uniform
from jaxbeta.components.spec import as_array, assumed, block_diagonal, is_traced, namespace, one_each
from jaxbeta.components.states import Regression, Seasonal, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta_kernels.latent.blocks import (
    HalfNormalBlock,
    KnownBlock,
    LogNormalBlock,
    PriorBlock,
    UniformBlock,
    WishartBlock,
)
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


def _above_zero(scales: Float[Any, " scale"]) -> Float[Any, " scale"]:
    """A traced zero cannot remove its shock, and a prior has no density at that scale. So it is made negligible."""
    return namespace(scales).where(scales > 0, scales, 1e-6 * scales.max())


def wishart_block(prior: Wishart, size: int, place: str) -> WishartBlock:
    """The prior of `size` shocks. A traced df cannot be checked."""
    checked = dataclasses.replace(prior, df=size) if is_traced(prior.df) else prior
    return WishartBlock(as_array(prior.df), checked.matrix(size, place))


def prior_blocks(
    evolution: Evolution | None, shocks: tuple[str, ...], place: str, *, df: object = None, may_pool: bool = False
) -> tuple[list[PriorBlock], np.ndarray]:
    """The prior of a component's shocks, and which of them can occur."""
    every = np.ones(len(shocks), bool)
    if isinstance(evolution, Pooled) and not may_pool:
        raise InputError(f"{place}: Pooled is for a component inside Independent. Use HalfNormal here.")
    if isinstance(evolution, HalfNormal | Pooled):
        sizes = [len(list(group)) for _, group in itertools.groupby(shocks)]
        if isinstance(evolution, HalfNormal) and len(sizes) == 1 < np.size(assumed(evolution.scale)) == len(shocks):
            kept = np.array(assumed(evolution.scale)) > 0
            scales = _above_zero(as_array(evolution.scale)[kept])  # A season's shocks keep these proportions.
            typical = ((scales**2).sum() / (as_array(evolution.scale) > 0).sum()) ** 0.5
            return [HalfNormalBlock(as_array(typical), len(scales), scales / typical)], kept
        scales = _above_zero(one_each(evolution.scale, len(sizes), f"{place}: {evolution.kind}"))
        xp, used = namespace(scales), one_each(assumed(evolution.scale), len(sizes), place) > 0
        pairs, every = [(scales[n], sizes[n]) for n in np.flatnonzero(used)], np.repeat(used, sizes)
        if isinstance(evolution, Pooled):
            return [LogNormalBlock(xp.log(scale), as_array(evolution.spread), size) for scale, size in pairs], every
        return [HalfNormalBlock(as_array(scale), size) for scale, size in pairs], every
    if not isinstance(evolution, Fixed | Wishart):
        raise InputError(f"{place}: HierarchicalBeta takes HalfNormal, Wishart or Fixed. Discount is for the filters.")
    if df is not None and getattr(evolution, "sd", None) is None:
        raise InputError(f"{place}: df needs independent shocks. Use HalfNormal or Fixed(sd), or leave df out.")
    if isinstance(evolution, Wishart):
        return [wishart_block(evolution, len(shocks), place)], every
    factor = known_factor(evolution, len(shocks), place)
    moving = np.diagonal(assumed(evolution).matrix(len(shocks), place)) > 0
    if evolution.sd is not None:
        return [KnownBlock(factor[n : n + 1, n : n + 1]) for n in np.flatnonzero(moving)], moving
    return [KnownBlock(factor[moving][:, moving])] if moving.any() else [], moving


def _damping(component: StateComponent) -> Uniform | None:
    return component.damping if isinstance(component, Trend) and isinstance(component.damping, Uniform) else None


def named_block(component: StateComponent, rates: Rates | Grid, form: str, taken: set[str]) -> Block:
    """The block with its names in this `form`, and a number on any that is `taken`, as they all are afterwards.

    An unknown damping is a half in it, which holds its place.
    """
    changes: dict[str, Any] = {"damping": 0.5} if _damping(component) else {}
    changes |= {} if component.df is None else {"df": None}
    block = block_on(dataclasses.replace(component, **changes) if changes else component, rates)
    names = {}
    for name in block.outputs:
        numbered = (form.format(name) + (f"_{n}" if n > 1 else "") for n in itertools.count(1))
        names[name] = next(candidate for candidate in numbered if candidate not in taken)
        taken.add(names[name])
    outputs = {names[name]: weights for name, weights in block.outputs.items()}
    return block._replace(outputs=outputs, shocks=tuple(names[name] for name in block.shocks))


def _signs(component: StateComponent, block: Block) -> np.ndarray:
    """The entries of a transition that its kind of component fixes at 1 or −1."""
    if isinstance(component, Trend):
        ones = np.eye(component.order) + np.eye(component.order, k=1)
        ones[-1, -1] = 0  # The damping.
        return ones
    is_fixed = isinstance(component, Seasonal | Regression | Offsets)
    return block.transition if is_fixed else np.zeros(np.shape(block.transition))


def dynamics(parts: Sequence[tuple[StateComponent, Block]], place: str, *, may_pool: bool = False) -> Dynamics:
    """The sum of some components. Levels go first, as they do in the final states of a saved fit."""
    parts = sorted(parts, key=lambda part: not isinstance(part[0], Trend | Offsets))
    blocks = [block for _, block in parts]
    starts = np.cumsum([0] + [len(block.transition) for block in blocks])
    priors: list[PriorBlock] = []
    dampings: list[PriorBlock] = []
    driven, names, outputs, damped, dfs = [], [], [], [], []
    for (component, block), start in zip(parts, starts, strict=False):
        here = f"{place}, {type(component).__name__}"
        prior, moving = prior_blocks(component.evolution, block.shocks, here, df=component.df, may_pool=may_pool)
        priors += prior
        driven += (start + block.selection.argmax(0))[moving].tolist()
        names += np.array(block.shocks)[moving].tolist()
        dfs += [component.df] * moving.sum()
        outputs += [(name, tuple((start + np.flatnonzero(w)).tolist())) for name, w in block.outputs.items()]
        if damping := _damping(component):
            damped.append((outputs[-1][0], outputs[-1][1][0]))
            dampings.append(UniformBlock(as_array(damping.low), as_array(damping.high)))

    matrix, factor = (block_diagonal([getattr(b, name) for b in blocks]) for name in ("transition", "initial_factor"))
    xp = namespace([block.loading for block in blocks])
    shape = np.broadcast_shapes(*(block.loading.shape[:2] for block in blocks))
    loading = xp.concatenate([xp.broadcast_to(b.loading, (*shape, len(b.transition))) for b in blocks], axis=-1).T
    regressed = np.concatenate([np.full(len(b.transition), isinstance(c, Regression)) for c, b in parts])
    loaded = np.concatenate([assumed(block.loading).any((0, 1)) for block in blocks]) | regressed
    means = [block.initial_mean for block in blocks]
    return Dynamics(
        matrix=matrix,
        pattern=tuple(map(tuple, block_diagonal([pattern_of(*part) for part in parts]).tolist())),
        signs=tuple(map(tuple, block_diagonal([_signs(*part) for part in parts]).astype(int).tolist())),
        loading=loading[loaded],
        loaded=tuple(np.flatnonzero(loaded).tolist()),
        regressors=tuple(np.flatnonzero(regressed).tolist()),
        initial_mean=namespace(means).concatenate(means),
        initial_factor=factor,
        outputs=tuple(outputs),
        prior=ScalePrior((*priors, *dampings)),
        driven=tuple(driven),
        shock_names=tuple(names),
        damped=tuple(damped),
        heavy=tuple(shock for shock, df in enumerate(dfs) if df is not None),
        df=as_array([df for df in dfs if df is not None]),
    )
