"""From components with complete priors to one linear system."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from jaxbeta.components.base import Block
from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Pooled, Wishart
from jaxbeta.components.panel import Offsets
from jaxbeta.components.priors import Uniform
from jaxbeta.components.spec import one_each
from jaxbeta.components.states import Regression, StateComponent, Trend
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


def prior_blocks(
    evolution: Evolution | None, shocks: tuple[str, ...], place: str, *, df: object = None, may_pool: bool = False
) -> tuple[list[PriorBlock], np.ndarray]:
    """The prior of a component's shocks, and which of them can occur."""
    every = np.ones(len(shocks), bool)
    if isinstance(evolution, Pooled) and not may_pool:
        raise InputError(f"{place}: Pooled is for a component inside Independent. Use HalfNormal here.")
    if isinstance(evolution, HalfNormal | Pooled):
        sizes = [len(list(group)) for _, group in itertools.groupby(shocks)]
        if isinstance(evolution, HalfNormal) and len(sizes) == 1 < np.size(evolution.scale) == len(shocks):
            scales = np.array(evolution.scale)  # A season's shocks keep these proportions.
            kept, typical = scales > 0, np.sqrt(np.mean(scales[scales > 0] ** 2))
            return [HalfNormalBlock(np.asarray(typical), int(kept.sum()), scales[kept] / typical)], kept
        scales = one_each(evolution.scale, len(sizes), f"{place}: {evolution.kind}")
        pairs = [(scale, size) for scale, size in zip(scales, sizes, strict=True) if scale]
        every = np.repeat(scales > 0, sizes)
        if isinstance(evolution, Pooled):
            return [LogNormalBlock(np.log(scale), np.asarray(evolution.spread), size) for scale, size in pairs], every
        return [HalfNormalBlock(np.asarray(scale), size) for scale, size in pairs], every
    if not isinstance(evolution, Fixed | Wishart):
        raise InputError(f"{place}: HierarchicalBeta takes HalfNormal, Wishart or Fixed. Discount is for the filters.")
    if df is not None and getattr(evolution, "sd", None) is None:
        raise InputError(f"{place}: df needs independent shocks. Use HalfNormal or Fixed(sd), or leave df out.")
    if isinstance(evolution, Wishart):
        return [WishartBlock(np.asarray(evolution.df), evolution.matrix(len(shocks), place))], every
    covariance = evolution.matrix(len(shocks), place)
    moving = np.diagonal(covariance) > 0
    if evolution.sd is not None:
        return [KnownBlock(np.sqrt([[variance]])) for variance in np.diagonal(covariance)[moving]], moving
    try:
        return [KnownBlock(np.linalg.cholesky(covariance[moving][:, moving]))] if moving.any() else [], moving
    except np.linalg.LinAlgError:
        raise InputError(f"{place}: apart from rows of zeros, a Fixed covariance must have full rank.") from None


def _damping(component: StateComponent) -> Uniform | None:
    return component.damping if isinstance(component, Trend) and isinstance(component.damping, Uniform) else None


def named_block(component: StateComponent, rates: Rates, form: str, taken: set[str]) -> Block:
    """The block with its names in this `form`, and a number on any that is `taken`, as they all are afterwards.

    An unknown damping is a half in it, which holds its place.
    """
    block = dataclasses.replace(component, df=None, **({"damping": 0.5} if _damping(component) else {})).block(rates)  # type: ignore[call-arg]
    names = {}
    for name in block.outputs:
        numbered = (form.format(name) + (f"_{n}" if n > 1 else "") for n in itertools.count(1))
        names[name] = next(candidate for candidate in numbered if candidate not in taken)
        taken.add(names[name])
    outputs = {names[name]: weights for name, weights in block.outputs.items()}
    return block._replace(outputs=outputs, shocks=tuple(names[name] for name in block.shocks))


def dynamics(parts: Sequence[tuple[StateComponent, Block]], place: str, *, may_pool: bool = False) -> Dynamics:
    """The sum of some components. A level goes first, where the moves of the sampler look for it."""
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
            damped.append((outputs[-1][0], *outputs[-1][1]))
            dampings.append(UniformBlock(np.asarray(damping.low), np.asarray(damping.high)))

    matrix, factor = (block_diag(*(getattr(b, name) for b in blocks)) for name in ("transition", "initial_factor"))
    shape = np.broadcast_shapes(*(block.loading.shape[:2] for block in blocks))
    loading = np.concatenate([np.broadcast_to(b.loading, (*shape, len(b.transition))) for b in blocks], axis=-1).T
    loaded = np.concatenate([b.loading.any((0, 1)) | isinstance(c, Regression) for c, b in parts])
    has_level = isinstance(parts[0][0], Trend | Offsets)
    return Dynamics(
        matrix=matrix,
        pattern=tuple(map(tuple, (matrix != 0).tolist())),
        loading=loading[loaded],
        loaded=tuple(np.flatnonzero(loaded).tolist()),
        initial_mean=np.concatenate([block.initial_mean for block in blocks]),
        initial_factor=factor,
        outputs=tuple(outputs),
        prior=ScalePrior((*priors, *dampings)),
        driven=tuple(driven),
        shock_names=tuple(names),
        damped=tuple(damped),
        heavy=tuple(shock for shock, df in enumerate(dfs) if df is not None),
        df=np.array([df for df in dfs if df is not None], float),
        walks=has_level and 0 in driven,
        shiftable=bool(has_level and matrix[0, 0] == 1 and factor[0, 0] > 0),
    )
