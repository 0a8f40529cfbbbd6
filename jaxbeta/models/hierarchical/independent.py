"""From `Independent` components with complete priors to the arrays that the sampler takes."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from jaxbeta.components.base import Component, Sum
from jaxbeta.components.evolution import Fixed, Wishart
from jaxbeta.components.grid import Grid
from jaxbeta.components.panel import BySeries, Independent
from jaxbeta.components.priors import Uniform
from jaxbeta.components.spec import assumed, is_traced, namespace
from jaxbeta.components.states import Regression, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical.dynamics import dynamics, named_block
from jaxbeta_kernels.latent import independent as kernels
from jaxbeta_kernels.latent.blocks import HalfNormalBlock, LogNormalBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


def outline(components: Component, rates: Rates | Grid) -> tuple[Component, Rates | Grid]:
    """The same states with no traced number, such that what is true of them is true whatever those numbers are."""

    def outlined(part: Any) -> Component:
        if isinstance(part, BySeries | Independent):
            return eqx.tree_at(lambda wrapper: wrapper.component, part, outlined(part.component))
        if not isinstance(part, StateComponent):
            return assumed(part)
        changes: dict[str, Any] = {"initial_mean": None}
        if isinstance(part.evolution, Fixed | Wishart) and is_traced(part.evolution):
            changes |= {"evolution": Fixed(0)}
        if isinstance(part, Trend) and is_traced(part.damping):
            changes |= {"damping": Uniform()}
        if isinstance(part, Regression) and is_traced((part.centre, rates)):
            changes |= {"initial_sd": 0}
        return dataclasses.replace(assumed(part), **changes)

    return Sum(tuple(map(outlined, components.parts))), assumed(rates)


def _copies(parts: Sequence[Any], is_fixed: list[bool], rates: Rates | Grid, taken: set[str]) -> list[Dynamics]:
    """The moving dynamics of all the series, and the fixed ones if there are any."""
    series = len(rates.names)
    groups: dict[bool, list[Dynamics]] = {}
    for number in range(series):
        names, chosen = set(taken), [part.for_series(number, series) for part in parts]
        blocks = [named_block(component, rates, "own_{}", names) for component in chosen]
        blocks = [block._replace(loading=block.loading[:, [number % block.loading.shape[1]]]) for block in blocks]
        for kind in set(is_fixed):
            group = [
                pair for pair, fixed in zip(zip(chosen, blocks, strict=True), is_fixed, strict=True) if fixed == kind
            ]
            found = dynamics(group, "mean, Independent", may_pool=True)
            groups.setdefault(kind, []).append(dataclasses.replace(found, walks=False, shiftable=False))
    if any(len(set(map(jax.tree.structure, group))) > 1 for group in groups.values()):
        raise InputError("mean, Independent: a shock's scale must be zero for every series or for none.")
    return [jax.tree.map(lambda *x: namespace(x).stack(x), *groups[kind]) for kind in sorted(groups)]


def independent(
    parts: Sequence[Independent], common: Dynamics, outlined: Dynamics, rates: Rates | Grid, taken: set[str]
) -> kernels.Independent:
    """The part of the mean in which the series are independent. `taken` holds the names in use.

    `outlined` is the `outline` of the common dynamics.
    """
    series, is_fixed = len(rates.names), [_is_fixed(part) for part in parts]
    is_fixed = [False] * len(parts) if all(is_fixed) else is_fixed
    own = outlines = _copies(parts, is_fixed, rates, taken)
    if is_traced(own):
        components, grid = outline(Sum(tuple(parts)), rates)
        outlines = _copies(components.parts, is_fixed, grid, taken)
    moving, fixed = [*own, None][:2]
    assert moving is not None

    design, effects = np.zeros((1, series, len(rates.index))), None
    with jax.default_matmul_precision("highest") if is_traced((common, own)) else contextlib.nullcontext():
        if fixed:
            xp = namespace(fixed)
            starts = xp.concatenate([fixed.initial_factor, fixed.initial_mean[..., None]], -1)
            effects = initial_effects(fixed)[:, : series if fixed.regressors else 1]
            design = xp.einsum("tis,isc->cit", initial_effects(fixed), starts)
        ambiguous = _ambiguous([common, *own], [outlined, *outlines], series)
    pooled = tuple(n for n, block in enumerate(moving.prior.by_scale) if isinstance(block, LogNormalBlock))
    shared = ScalePrior((HalfNormalBlock(np.ones(()), 0),) * len(pooled))
    return kernels.Independent(moving, fixed, design, effects, shared, pooled, ambiguous)


def _is_fixed(part: Independent) -> bool:
    evolution = assumed(part.component.evolution)
    still = isinstance(evolution, Fixed) and not np.any(evolution.covariance if evolution.sd is None else evolution.sd)
    return still and not isinstance(part.component, Trend)


def _first(stacked: Any, dimensions: int) -> np.ndarray:
    """The first series' array, of some that may have an axis of series before their own."""
    return stacked[0] if stacked.ndim > dimensions else stacked


def initial_effects(system: Dynamics) -> Float[np.ndarray, "time #series state"]:
    """What each initial state adds to the signals."""
    loading = system.loading.T if system.loading.ndim == 3 else system.loading[:, :, 0].transpose(2, 0, 1)
    matrix, powers = _first(system.matrix, 2), [np.eye(system.size)[list(system.loaded)]]
    for _ in loading:
        powers.append(powers[-1] @ matrix)
    return namespace(loading).nan_to_num(loading) @ np.array(powers[1:])


def _usable(system: Dynamics) -> np.ndarray:
    """The states whose start is unknown in every series."""
    return (np.diagonal(system.initial_factor, 0, -2, -1) != 0).reshape(-1, system.size).all(0)


def _ambiguous(actual: list[Dynamics], systems: list[Dynamics], series: int) -> Float[Any, "direction draw"]:
    """Found in the outlines, `systems`, and put in terms of the draws of the `actual` dynamics."""
    effects = [initial_effects(system) for system in systems]
    width = max(effect.shape[1] for effect in effects)
    columns = np.concatenate([np.broadcast_to(x, (len(x), width, x.shape[2])) for x in effects], -1)
    usable = np.concatenate([_usable(s) & ~np.isin(range(s.size), [n for _, n in s.damped]) for s in systems])
    columns = columns.reshape(-1, len(usable))[:, usable]
    norms = np.where(columns.any(0), np.linalg.norm(columns, axis=0), 1)  # An event yet to come has no effect.
    found = null_space(np.linalg.qr(columns / norms, "r"), 1e-10) / norms[:, None] if usable.any() else np.zeros((0, 0))
    changes = np.zeros((len(usable), found.shape[1]))
    changes[usable] = found
    parts = np.split(changes, np.cumsum([system.size for system in systems])[:-1])
    factors = [system.initial_factor for system in actual]
    xp = namespace(factors)
    factors = factors if xp is np else jax.lax.stop_gradient(factors)  # The directions serve only the sampler.
    first, *others = (xp.linalg.pinv(factor) @ part for factor, part in zip(factors, parts, strict=True))
    draws = xp.concatenate([first, *(x.swapaxes(0, 1).reshape(x.shape[1] * series, x.shape[2]) for x in others)])
    # A traced initial_sd may turn out to be zero. Then no change is offered.
    known = [(xp.diagonal(factor, 0, -2, -1) == 0).reshape(-1, factor.shape[-1]).any(0) for factor in factors]
    return xp.linalg.qr(draws)[0].T * ~(xp.concatenate(known) & usable).any()
