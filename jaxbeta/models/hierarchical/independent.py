"""From `Independent` components with complete priors to the arrays that the sampler takes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbeta.components.evolution import Fixed
from jaxbeta.components.grid import Grid
from jaxbeta.components.panel import Independent
from jaxbeta.components.spec import assumed, is_traced, namespace
from jaxbeta.components.states import Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical.dynamics import dynamics, named_block
from jaxbeta_kernels.latent import independent as kernels
from jaxbeta_kernels.latent.blocks import HalfNormalBlock, LogNormalBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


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
            groups.setdefault(kind, []).append(dynamics(group, "mean, Independent", may_pool=True))
    if any(len(set(map(jax.tree.structure, group))) > 1 for group in groups.values()):
        raise InputError("mean, Independent: a shock's scale must be zero for every series or for none.")
    return [jax.tree.map(lambda *x: namespace(x).stack(x), *groups[kind]) for kind in sorted(groups)]


def independent(parts: Sequence[Independent], rates: Rates | Grid, taken: set[str]) -> kernels.Independent:
    """The part of the mean in which the series are independent. `taken` holds the names in use."""
    series, is_fixed = len(rates.names), [_is_fixed(part) for part in parts]
    is_fixed = [False] * len(parts) if all(is_fixed) else is_fixed
    moving, fixed = [*_copies(parts, is_fixed, rates, taken), None][:2]
    assert moving is not None

    with jax.default_matmul_precision("highest") if is_traced(fixed) else contextlib.nullcontext():
        effects = initial_effects(fixed)[:, : series if fixed.regressors else 1] if fixed else None
    pooled = tuple(n for n, block in enumerate(moving.prior.by_scale) if isinstance(block, LogNormalBlock))
    shared = ScalePrior((HalfNormalBlock(np.ones(()), 0),) * len(pooled))
    return kernels.Independent(moving, fixed, effects, shared, pooled)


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
