"""From `Independent` components with complete priors to the arrays that the sampler takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from jaxbeta.components.evolution import Fixed
from jaxbeta.components.panel import Independent
from jaxbeta.components.states import Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical.dynamics import dynamics, named_block
from jaxbeta_kernels.latent import independent as kernels
from jaxbeta_kernels.latent.blocks import HalfNormalBlock, LogNormalBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.independent import Twin
from jaxbeta_kernels.latent.priors import ScalePrior


def independent(parts: Sequence[Independent], common: Dynamics, rates: Rates, taken: set[str]) -> kernels.Independent:
    """The part of the mean in which the series are independent. `taken` holds the names in use."""
    series = len(rates.names)
    is_fixed = [_is_fixed(part) for part in parts]
    is_fixed = [False] * len(parts) if all(is_fixed) else is_fixed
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
    moving, fixed = (
        jax.tree.map(lambda *x: np.stack(x), *groups[kind]) if kind in groups else None for kind in (False, True)
    )
    assert moving is not None

    design = np.zeros((1, *rates.values.shape[::-1]))
    if fixed:
        starts = np.concatenate([fixed.initial_factor, fixed.initial_mean[..., None]], -1)
        design = np.einsum("tis,isc->cit", _effects(fixed), starts)
    blocks = [block for block in moving.prior.blocks for _ in range(block.count)]
    pooled = tuple(n for n, block in enumerate(blocks) if isinstance(block, LogNormalBlock))
    shared = ScalePrior((HalfNormalBlock(np.ones(()), 0),) * len(pooled))
    ambiguous = _ambiguous(common, [moving, fixed] if fixed else [moving], series)
    return kernels.Independent(moving, fixed, design, shared, pooled, _twins(common, moving), ambiguous)


def _is_fixed(part: Independent) -> bool:
    evolution = part.component.evolution
    still = isinstance(evolution, Fixed) and not np.any(evolution.covariance if evolution.sd is None else evolution.sd)
    return still and not isinstance(part.component, Trend)


def _first(stacked: Any, dimensions: int) -> np.ndarray:
    """The first series' array, of some that may have an axis of series before their own."""
    return stacked[0] if stacked.ndim > dimensions else stacked


def _effects(system: Dynamics) -> Float[np.ndarray, "time #series state"]:
    """What each initial state adds to the signals."""
    loading = system.loading.T if system.loading.ndim == 3 else system.loading[:, :, 0].transpose(2, 0, 1)
    matrix, powers = _first(system.matrix, 2), [np.eye(system.size)[list(system.loaded)]]
    for _ in loading:
        powers.append(powers[-1] @ matrix)
    return np.nan_to_num(loading) @ np.array(powers[1:])


def _usable(system: Dynamics) -> np.ndarray:
    """The states whose start is unknown in every series."""
    return (np.diagonal(system.initial_factor, 0, -2, -1) != 0).reshape(-1, system.size).all(0)


def _ambiguous(common: Dynamics, own: list[Dynamics], series: int) -> Float[np.ndarray, "direction draw"]:
    systems = [common, *own]
    effects = [_effects(system) for system in systems]
    width = max(effect.shape[1] for effect in effects)
    columns = np.concatenate([np.broadcast_to(x, (len(x), width, x.shape[2])) for x in effects], -1)
    usable = np.concatenate([_usable(s) & ~np.isin(range(s.size), [n for _, n in s.damped]) for s in systems])
    columns = columns.reshape(-1, len(usable))[:, usable]
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    found = null_space(np.linalg.qr(columns / norms, "r"), 1e-10) / norms[:, None] if usable.any() else np.zeros((0, 0))
    changes = np.zeros((len(usable), found.shape[1]))
    changes[usable] = found
    parts = np.split(changes, np.cumsum([system.size for system in systems])[:-1])
    first, *others = (np.linalg.pinv(system.initial_factor) @ part for system, part in zip(systems, parts, strict=True))
    draws = np.concatenate([first, *(x.swapaxes(0, 1).reshape(x.shape[1] * series, x.shape[2]) for x in others)])
    return np.linalg.qr(draws)[0].T


def _roles(system: Dynamics) -> dict[int, str]:
    """The states of trends that take a shock of their own, as "level", "slope" or "transient"."""
    matrix, loading, found = _first(system.matrix, 2), np.moveaxis(system.loading, -3, 0), {}
    pattern, damped = np.array(system.pattern), [state for _, state in system.damped]
    levels = [n for n, row in zip(system.loaded, loading, strict=True) if (row == 1).all()]
    levels = [n for n in levels if not np.delete(pattern[:, n], n).any()]
    for state, rows in zip(system.driven, system.prior.columns, strict=True):
        fed = [n for n in np.flatnonzero(pattern[:, state]) if n != state]
        alone = len(rows) == 1 and sum(rows[0] in others for others in system.prior.columns) == 1
        has_own_scale = system.shock_names.count(system.shock_names[rows[0]]) == 1
        if not (alone and has_own_scale and _usable(system)[state]):
            continue
        if state in levels:
            found[state] = "level" if matrix[state, state] == 1 and state not in damped else "transient"
        elif (
            fed == [state - 1] and state - 1 in levels and state not in system.loaded and matrix[state - 1, state] == 1
        ):
            found[state] = "slope"
    return found


def _twins(common: Dynamics, own: Dynamics) -> tuple[Twin, ...]:
    """Like is paired with like, and then a level with a transient."""
    ours, theirs, twins = _roles(common), _roles(own), []
    for allowed in lambda a, b: a == b, lambda a, b: "slope" not in (a, b):
        for state, role in list(ours.items()):
            for other in [n for n in theirs if allowed(role, theirs[n])][:1]:
                twins.append(Twin(state, other))
                del ours[state], theirs[other]
    return tuple(twins)
