"""From components with complete priors to the arrays that the samplers take."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import expit

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Evolution, Fixed, HalfNormal, Wishart
from jaxbeta.components.panel import BySeries, Noise, Offsets, Static
from jaxbeta.components.spec import one_each
from jaxbeta.components.states import Regression, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical.defaults import Scale
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import HalfNormalBlock, KnownBlock, PriorBlock, ScalePrior, WishartBlock
from jaxbeta_kernels.latent.process import Process

# Up to this many own states and shocks, one filter takes them all with the common ones. Beyond, pairs are cheaper.
_JOINT_STATES, _JOINT_SHOCKS = 15, 6


def _prior_blocks(
    evolution: Evolution | None, shocks: tuple[str, ...], place: str
) -> tuple[list[PriorBlock], np.ndarray]:
    """The prior of a component's shocks, and which of them can occur."""
    every = np.ones(len(shocks), bool)
    if isinstance(evolution, HalfNormal):
        sizes = [len(list(group)) for _, group in itertools.groupby(shocks)]
        scales = one_each(evolution.scale, len(sizes), f"{place}: half_normal")
        return [HalfNormalBlock(np.asarray(scale), size) for scale, size in zip(scales, sizes, strict=True)], every
    if isinstance(evolution, Wishart):
        return [WishartBlock(np.asarray(evolution.df), evolution.matrix(len(shocks), place))], every
    if not isinstance(evolution, Fixed):
        raise InputError(f"{place}: HierarchicalBeta takes HalfNormal, Wishart or Fixed. Discount is for the filters.")
    covariance = evolution.matrix(len(shocks), place)
    moving = np.diagonal(covariance) > 0
    if evolution.sd is not None:
        return [KnownBlock(np.sqrt([[variance]])) for variance in np.diagonal(covariance)[moving]], moving
    try:
        return [KnownBlock(np.linalg.cholesky(covariance[moving][:, moving]))] if moving.any() else [], moving
    except np.linalg.LinAlgError:
        raise InputError(f"{place}: apart from rows of zeros, a Fixed covariance must have full rank.") from None


def _renamed(block: Block, suffix: str, taken: set[str]) -> Block:
    """The block with `suffix` on its names, and a number on any that another component already has."""
    names = {}
    for name in block.outputs:
        numbered = (f"{name}{suffix}" + (f"_{n}" if n > 1 else "") for n in itertools.count(1))
        names[name] = next(candidate for candidate in numbered if candidate not in taken)
        taken.add(names[name])
    outputs = {names[name]: weights for name, weights in block.outputs.items()}
    return block._replace(outputs=outputs, shocks=tuple(names[name] for name in block.shocks))


def _dynamics(parts: Sequence[tuple[StateComponent, Block]], place: str) -> Dynamics:
    """The sum of some components. A level goes first, where the moves of the sampler look for it."""
    parts = sorted(parts, key=lambda part: not isinstance(part[0], Trend | Offsets))
    blocks = [block for _, block in parts]
    starts = np.cumsum([0] + [len(block.transition) for block in blocks])
    priors, driven, names, outputs = [], [], [], []
    for (component, block), start in zip(parts, starts, strict=False):
        prior, moving = _prior_blocks(component.evolution, block.shocks, f"{place}, {type(component).__name__}")
        priors += prior
        driven += (start + block.selection.argmax(0))[moving].tolist()
        names += np.array(block.shocks)[moving].tolist()
        outputs += [(name, tuple((start + np.flatnonzero(w)).tolist())) for name, w in block.outputs.items()]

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
        prior=ScalePrior(tuple(priors)),
        driven=tuple(driven),
        shock_names=tuple(names),
        persistence=np.asarray(matrix[0, 0]) if has_level and 0 in driven else None,
        shiftable=bool(has_level and matrix[0, 0] == 1 and factor[0, 0] > 0),
    )


def process(components: Component, rates: Rates, place: str) -> Process:
    """The process of the mean or the dispersion. Its loadings are NaN where a covariate is missing."""
    series, taken = len(rates.names), {"noise", "common", "own"}
    common: list[tuple[StateComponent, Block]] = []
    own: list[tuple[StateComponent, Block]] = []
    for part in components.parts:
        if isinstance(part, Static):
            # Independent constants are exactly their average plus offsets that sum to zero.
            level = Trend(
                1, initial_mean=part.initial_mean, initial_sd=part.initial_sd / series**0.5, evolution=Fixed(0)
            )
            offsets = Offsets(initial_sd=part.initial_sd, evolution=Fixed(0))
            for group, constant in (common, level), (own, offsets):
                block = constant.block(rates)._replace(outputs={}, shocks=("",))
                group.append((constant, block))
        elif isinstance(part, BySeries):
            own.append((part.component, _renamed(part.component.block(rates), "_offset", taken)))
        elif isinstance(part, StateComponent):
            (own if isinstance(part, Offsets) else common).append((part, _renamed(part.block(rates), "", taken)))
    if not common:
        raise InputError(f"The {place} has no component that all series share. Add one, such as Trend().")
    if series == 1 or not own:
        return Process(_dynamics(common, place), None, contrasts=0, series=series)
    each = _dynamics(own, place)
    joint = (series - 1) * each.size <= _JOINT_STATES and (series - 1) * len(each.driven) <= _JOINT_SHOCKS
    contrasts = series - 1 if joint else min(2 if each.size == 1 else 1, series - 1)
    return Process(_dynamics(common, place), each, contrasts=contrasts, series=series)


def noise_prior(mean: Component, dispersion: Component, joint: Wishart | None) -> ScalePrior:
    """The prior of a series' V, with the dispersion's noise first."""
    if joint is not None:
        return ScalePrior((WishartBlock(np.asarray(joint.df), joint.matrix(2, "joint_noise")[::-1, ::-1].copy()),))
    blocks: list[PriorBlock] = []
    for place, components in ("dispersion", dispersion), ("mean", mean):
        prior = next((part.prior for part in components.parts if isinstance(part, Noise)), Fixed(0))
        blocks += _prior_blocks(prior, ("noise",), f"{place}, Noise")[0] or [KnownBlock(np.zeros((1, 1)))]
    return ScalePrior(tuple(blocks))


def guesses(rates: Rates) -> tuple[np.ndarray, np.ndarray]:
    """Where chains start: η₁ from a running median of the logits, and η₂ from the roughness of the panel."""
    scale = Scale.of(rates)
    running = pd.DataFrame(np.clip(rates.logits, -15, 15)).rolling(3, center=True, min_periods=1).median()
    mean = running.interpolate(limit_direction="both").fillna(scale.centre).to_numpy().T
    spread = (expit(mean) * expit(-mean)).mean(1, keepdims=True)
    return mean, np.broadcast_to(np.log(scale.roughness**2 / 4 * spread), mean.shape).copy()
