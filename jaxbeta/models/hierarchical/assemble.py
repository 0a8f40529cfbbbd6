"""From a model's components, with complete priors, and its data to the problem that the samplers take."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbeta.components.base import Block, Component
from jaxbeta.components.evolution import Fixed, Wishart
from jaxbeta.components.grid import Grid, block_on
from jaxbeta.components.observations import Observation, encode
from jaxbeta.components.panel import BySeries, Independent, Noise, Offsets, Static
from jaxbeta.components.spec import as_array, namespace
from jaxbeta.components.states import StateComponent, Trend
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.hierarchical.dynamics import dynamics, named_block, prior_blocks, wishart_block
from jaxbeta.models.hierarchical.independent import independent
from jaxbeta_kernels.latent.blocks import KnownBlock, PriorBlock, WishartBlock
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.latent.process import Process


def require_sound(components: Component, place: str) -> None:
    """Refuse a sum of components that the mean or the dispersion cannot be."""
    if place != "mean" and any(isinstance(part, Independent) for part in components.parts):
        raise InputError("Independent is for the mean. In the dispersion, use Static(), Offsets() or BySeries.")
    if (noises := sum(isinstance(part, Noise) for part in components.parts)) > 1:
        raise InputError(f"The {place} has {noises} Noise components. Keep one.")


def _unnamed(constant: StateComponent, rates: Rates | Grid) -> tuple[StateComponent, Block]:
    return constant, block_on(constant, rates)._replace(outputs={}, shocks=("",))


def _process(components: Component, rates: Rates | Grid, place: str, taken: set[str]) -> Process:
    series = len(rates.names)
    common: list[tuple[StateComponent, Block]] = []
    own: list[tuple[StateComponent, Block]] = []
    for part in components.parts:
        if isinstance(part, Static):
            # Independent constants are exactly their average plus offsets that sum to zero.
            sd = as_array(part.initial_sd) / series**0.5
            common.append(_unnamed(Trend(1, initial_mean=part.initial_mean, initial_sd=sd, evolution=Fixed(0)), rates))
            own.append(_unnamed(Offsets(initial_sd=part.initial_sd, evolution=Fixed(0)), rates))
        elif isinstance(part, BySeries):
            own.append((part.component, named_block(part.component, rates, "{}_offset", taken)))
        elif isinstance(part, StateComponent):
            (own if isinstance(part, Offsets) else common).append((part, named_block(part, rates, "{}", taken)))
    if not (common or any(isinstance(part, Independent) for part in components.parts)):
        raise InputError(f"The {place} has no component that all series share. Add one, such as Trend().")
    shared = dynamics(common or [_unnamed(Trend(1, initial_sd=0, evolution=Fixed(0)), rates)], place)
    if series == 1 or not own:
        return Process(shared, None, series, known=not common)
    return Process(shared, dynamics(own, place), series)


def _noise(mean: Component, dispersion: Component, joint: Wishart | None) -> tuple[ScalePrior, dict, bool]:
    """The prior of a series' V with the dispersion's noise first, its degrees of freedom, and if the mean has any."""
    if joint is not None:
        block = wishart_block(joint, 2, "joint_noise")
        return ScalePrior((WishartBlock(block.df, block.scale[::-1, ::-1].copy()),)), {}, True
    blocks: list[PriorBlock] = []
    dfs: dict[str, Any] = {}
    for place, components in ("dispersion", dispersion), ("mean", mean):
        noise = next((part for part in components.parts if isinstance(part, Noise)), Noise(Fixed(0)))
        found = prior_blocks(noise.prior, ("noise",), f"{place}, Noise", df=noise.df)[0]
        blocks += found or [KnownBlock(np.zeros((1, 1)))]
        dfs |= {f"{place}_noise": as_array(noise.df)} if found and noise.df is not None else {}
    return ScalePrior(tuple(blocks)), dfs, bool(found)


def problem(
    mean: Component, dispersion: Component, joint_noise: Wishart | None, observation: Observation, rates: Rates
) -> Problem:
    """Its loadings are NaN where a covariate is missing."""
    return on_grid(mean, dispersion, joint_noise, observation, rates, *encode(observation, rates))


def on_grid(
    mean: Component,
    dispersion: Component,
    joint_noise: Wishart | None,
    observation: Observation,
    rates: Rates | Grid,
    values: Float[Any, "time series"],
    trials: Float[Any, "time series"] | None,
) -> Problem:
    """The problem of these encoded values, on which none of its structure depends."""
    taken, xp = {"noise", "common", "own", "each", "fixed"}, namespace(values)
    of_dispersion = _process(dispersion, rates, "dispersion", set(taken))
    of_mean, own = _process(mean, rates, "mean", taken), [part for part in mean.parts if isinstance(part, Independent)]
    each = independent(own, rates, taken) if own else None
    noise, noise_df, has_noise = _noise(mean, dispersion, joint_noise)
    return Problem(
        values=values,
        trials=trials,
        observation=observation,
        mean=of_mean,
        each=each,
        dispersion=of_dispersion,
        noise=noise,
        noise_df=noise_df,
        origin=xp.asarray((~xp.isnan(values).all(axis=1) * np.arange(len(values))).max(), np.int32),
        static_precision=[type(part) for part in dispersion.parts] == [Static],
        has_noise=has_noise,
    )
