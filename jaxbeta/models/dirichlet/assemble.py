"""From components with complete priors, and the data, to the problem that the sampler takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbeta.components import auto
from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Discount, Fixed, Pooled
from jaxbeta.components.panel import BySeries, Independent, Noise, Offsets, Static
from jaxbeta.components.spec import one_each
from jaxbeta.components.states import Regression, StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.dirichlet.rows import log_shares
from jaxbeta.models.hierarchical.dynamics import dynamics, named_block
from jaxbeta.models.hierarchical.independent import initial_effects
from jaxbeta_kernels.dirichlet.predictor import Predictor
from jaxbeta_kernels.dirichlet.problem import Problem
from jaxbeta_kernels.latent.blocks import HalfNormalBlock, LogNormalBlock, PriorBlock
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.priors import ScalePrior


def inner(part: Component) -> Any:
    """The component that each part has a copy of."""
    return part.component if isinstance(part, BySeries | Independent) else part


def is_level(part: Component) -> bool:
    """Whether it has a first state that lasts, and so needs no intercept beside it."""
    return isinstance(part, Offsets) or auto.is_level(inner(part))


def require_usable(components: Component, place: str) -> None:
    """Refuse the components and priors that have no meaning here."""
    for part in components.parts:
        name, prior = type(part).__name__, getattr(inner(part), "evolution", getattr(part, "prior", None))
        if not isinstance(inner(part), StateComponent | Static | Noise | auto.Auto):
            raise InputError(f"The {place} of DynamicDirichlet cannot use {name}. Remove it.")
        if place == "dispersion" and isinstance(part, Offsets | BySeries | Independent):
            raise InputError(f"The parts of a DynamicDirichlet share one precision. Remove {name} from the dispersion.")
        if isinstance(prior, Discount) or (isinstance(prior, Pooled) and not isinstance(part, Independent)):
            raise InputError(
                f"{place}, {name}: DynamicDirichlet takes HalfNormal, Wishart or Fixed, and inside Independent also "
                f"Pooled. Replace {type(prior).__name__}."
            )


class _Copies(NamedTuple):
    """One component, as the states that each part has."""

    components: list[StateComponent]
    blocks: list[Block]
    own: bool

    @property
    def still(self) -> bool:
        rules = [component.evolution for component in self.components]
        return all(isinstance(r, Fixed) and not np.any(r.covariance if r.sd is None else r.sd) for r in rules)


def _copies(part: Component, rates: Rates, count: int, taken: set[str]) -> _Copies:
    component, form = inner(part), "own_{}" if isinstance(part, Independent) else "{}"
    if isinstance(part, Static):
        mean, sd = (one_each(x, count, "Static")[:, None] for x in (part.initial_mean, part.initial_sd))
        component, form = Trend(1, initial_mean=mean, initial_sd=sd, evolution=Fixed(0)), "intercept"
    elif isinstance(part, Noise):
        component, form = Trend(1, damping=0, initial_sd=0, evolution=part.prior, df=part.df), "noise"
    elif isinstance(part, Offsets):
        component, form = Trend(1, initial_sd=part.initial_sd, evolution=part.evolution, df=part.df), "offset"
    components = [Independent(component).for_series(number, count) for number in range(count)]
    blocks = [named_block(copy, rates, form, set(taken)) for copy in components]
    if blocks[0].loading.shape[1] > count:
        raise InputError("The parts share one precision, so its covariates must be the same for all of them.")
    taken.update(blocks[0].outputs)
    blocks = [b._replace(loading=b.loading[:, [number % b.loading.shape[1]]]) for number, b in enumerate(blocks)]
    return _Copies(components, blocks, isinstance(part, Independent))


def _stacked(group: Sequence[_Copies], place: str) -> Dynamics:
    """The sum of these components, with a first axis of parts."""
    by_part = zip(*(zip(copies.components, copies.blocks, strict=True) for copies in group), strict=True)
    found = [dynamics(pairs, place, may_pool=True) for pairs in by_part]
    if len(set(map(jax.tree.structure, found))) > 1:
        raise InputError(f"{place}: a shock's scale must be zero for every part or for none.")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _unknown_scales(moving: Dynamics, own: set[str], count: int) -> dict[str, Any]:
    """The fields of a `Predictor` that say which scales are unknown, and how each part's follow from them."""
    blocks: list[PriorBlock] = []
    sources: list[list[int]] = []
    factors: list[PriorBlock] = []
    pooled: list[tuple[int, int]] = []
    relative = np.ones((count, moving.prior.count))
    shocks, dampings = list(moving.shock_names), [name for name, _ in moving.damped]

    def added(block: PriorBlock) -> int:
        blocks.append(block)
        return sum(earlier.count for earlier in blocks[:-1])

    for stacked in moving.prior.blocks:
        name, shocks = shocks[0] if stacked.size else dampings.pop(0), shocks[stacked.size :]
        copies = [jax.tree.map(lambda x, number=number: x[number], stacked) for number in range(count)]
        if name not in own and isinstance(stacked, HalfNormalBlock):
            typical = np.sqrt(np.mean(stacked.scale**2))
            relative[:, len(sources)] = stacked.scale / typical
            copies[0] = dataclasses.replace(copies[0], scale=typical)
        firsts = [added(copy) for copy in copies] if name in own else [added(copies[0])] * count
        sources += [[first + n for first in firsts] for n in range(stacked.count)]
        if isinstance(stacked, LogNormalBlock):
            pooled += [(first, len(factors)) for first in firsts]
            factors.append(HalfNormalBlock(np.ones(()), 0))
    return {
        "prior": ScalePrior(tuple(blocks)),
        "factors": ScalePrior(tuple(factors)),
        "relative": relative,
        "sources": tuple(tuple(row[part] for row in sources) for part in range(count)),
        "pooled": tuple(pooled),
    }


def _contrasted(moving: Dynamics, own: set[str]) -> tuple[int, ...]:
    """The states that all parts load and carry on alike. A damped state is fed by no other, so the rest may be so."""
    loading, matrix = np.nan_to_num(moving.loading), moving.matrix
    is_alike = (matrix == matrix[0]).all(axis=(0, 1))
    is_alike[list(moving.loaded)] &= (loading == loading[0]).all(axis=(0, 2, 3))
    is_alike[[state for name, state in moving.damped if name in own]] = False
    return tuple(np.flatnonzero(is_alike).tolist()) if len(matrix) > 1 else ()


def predictor(components: Component, rates: Rates, place: str, count: int) -> Predictor:
    """A copy of the components for each of `count` parts. Its loadings are zero where a covariate is missing."""
    taken: set[str] = set()
    named = [(part, _copies(part, rates, count, taken)) for part in components.parts]
    named = [(part, copies) for part, copies in named if not (isinstance(part, Noise) and copies.still)]
    groups: dict[bool, list[_Copies]] = {True: [], False: []}
    for _, copies in sorted(named, key=lambda pair: not is_level(pair[0])):
        groups[copies.still and not isinstance(copies.components[0], Trend)].append(copies)
    moving, fixed = _stacked(groups[False], place), _stacked(groups[True], place) if groups[True] else None
    design = np.zeros((len(rates.index), 1, count))
    if fixed:
        starts = np.concatenate([fixed.initial_factor, fixed.initial_mean[..., None]], axis=-1)
        design = np.einsum("tks,ksc->tck", initial_effects(fixed), starts)

    own, constant, centred = set(), [], []
    for part, copies in named:
        names, loadings = list(copies.blocks[0].outputs), np.nan_to_num([block.loading for block in copies.blocks])
        own |= set(names * copies.own)
        constant += names * (copies.still and isinstance(inner(part), Static | Regression))
        alike = (loadings == loadings[0]).all(axis=(0, 1, 2))
        centred += [name for name in names if count > 1 and alike[copies.blocks[0].outputs[name] != 0].all()]
    found = Predictor(
        moving,
        fixed,
        design,
        tied=tuple(moving.shock_names[shock] not in own for shock in moving.heavy),
        constant=tuple(constant),
        centred=tuple(centred),
        contrasted=_contrasted(moving, own),
        **_unknown_scales(moving, own, count),
    )
    return jax.tree.map(np.nan_to_num, found)


def problem(mean: Component, dispersion: Component, rates: Rates) -> Problem:
    values = log_shares(rates)
    return Problem(
        values,
        predictor(mean, rates, "mean", len(rates.names)),
        predictor(dispersion, rates, "dispersion", 1),
        np.asarray(np.flatnonzero(~np.isnan(values).all(axis=1)).max(initial=0), np.int32),
        [type(part) for part in dispersion.parts] == [Static],
    )
