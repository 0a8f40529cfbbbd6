"""The weighted average of the series' independent states, as more common states.

Precise data pin the sum of the common states and each series' own, so neither can move far given the other. The
common filter therefore takes the average of the own states too, while each series' departure from it is held. That is
a Gibbs block along the directions in which the two are confounded.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import total
from jaxbeta_kernels.latent.blocks import KnownBlock, lower_solve
from jaxbeta_kernels.latent.dynamics import Panel, joined
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.statespace.information import Path, States

Stacked = Float[Array, "row series time"]


def _times(factors: Float[Array, "series row row"], x: Stacked) -> Stacked:
    return total(factors.transpose(1, 2, 0)[..., None] * x, 1)


def _solved(factors: Float[Array, "series row row"], x: Stacked) -> Stacked:
    return jax.vmap(lower_solve, (0, 1), 1)(factors, x.T).T if len(x) else x


class Averaging:
    """`process` is the mean's with the average among its common states, `state` its state, and `held` the rest.

    The average has one damping where the series have several. What that leaves out is evidence on it, with this
    `stiffness` and `linear` term, and `log_correction` makes the prior exact.
    """

    def __init__(self, mean: Process, each: Independent, of_mean: ProcessState, own: IndependentState) -> None:
        self.mean, self.each, self.own, moving, scales = mean, each, own, each.moving, each.scales(own)
        self.size, self.driven = moving.size, np.array(moving.driven, int)
        self.factors = jax.vmap(lambda dynamics, x: dynamics.prior.factor(x))(moving, scales)
        matrices = each.evolution(scales).transition.matrix
        dampings = jnp.diagonal(matrices).T[self.driven, :, None]
        weights = each.precisions / (self.factors**2).sum(2).T[..., None]
        shocks, starts = _times(self.factors, own.path.shocks), _times(moving.initial_factor, own.path.initial)

        def average(x: Stacked) -> Float[Array, "shock time"]:
            return total(weights * x, 1) / total(weights, 1)

        # A state with an unknown damping and no shock, or with a start that is known, cannot follow the average.
        variances = (moving.initial_factor**2).sum(2).T
        stuck = np.isin(range(self.size), [n for _, n in moving.damped if n not in moving.driven])
        self.free = free = (variances > 0).all(1) & ~stuck
        start_weights = 1 / jnp.where(free[:, None], variances, 1)
        start = jnp.where(free, (start_weights * starts[..., 0]).sum(1) / start_weights.sum(1), 0)
        by_time, drawn = average(dampings), average(shocks)
        places = np.arange(self.size)[:, None] == self.driven
        matrix = jnp.where(np.diag(places.any(1)), (places * by_time[:, 0]).sum(1), matrices[..., 0])
        varying = total(places[..., None] * (by_time - by_time[:, :1]), 1) if moving.heavy else None
        self.dynamics = dataclasses.replace(
            mean.common,
            matrix=matrix,
            pattern=moving.pattern,
            loading=moving.loading[:, :, 0].swapaxes(0, 1),
            loaded=moving.loaded,
            initial_mean=start,
            initial_factor=jnp.zeros_like(matrix),
            prior=ScalePrior((KnownBlock(jnp.ones((1, 1), matrix.dtype)),) * len(self.driven)),
            driven=moving.driven,
            damped=(),
            heavy=tuple(range(len(self.driven))),
            weights=total(weights, 1) if len(self.driven) else None,
            varying=varying,
        )
        signal, states = self._signal(Path(start[:, None], drawn))
        lagged, self.apart = jnp.concatenate([start[:, None], states[:, :-1]], 1), by_time[:, None] - dampings
        departures = shocks - drawn[:, None] - self.apart * lagged[self.driven, None]
        self.departures = Path(starts - start[:, None, None], departures)

        # Each shock says something of the state before it: the first of the start, and none of the last state.
        terms = weights * self.apart**2, -weights * self.apart * departures
        stiffness, linear = (total(places[..., None] * total(x, 1), 1) for x in terms)
        self.stiffness, self.linear = (jnp.pad(x[:, 1:], ((0, 0), (0, 1))) for x in (stiffness, linear))
        precision = start_weights.sum(1) + stiffness[:, 0]
        start_sd, start_mean = (jnp.where(free, x, 0) for x in (jax.lax.rsqrt(precision), linear[:, 0] / precision))
        initial = ((start - start_mean) * jnp.sqrt(precision))[:, None]
        self.dynamics = dataclasses.replace(self.dynamics, initial_mean=start_mean, initial_factor=jnp.diag(start_sd))
        self.process = dataclasses.replace(mean, common=joined([mean.common, self.dynamics]))
        path = jax.tree.map(lambda *parts: jnp.concatenate(parts), of_mean.common, Path(initial, drawn))
        self.state, self.held = of_mean._replace(common=path, signal=of_mean.signal + signal), own.signal - signal

    def _signal(self, path: Path) -> tuple[Panel, States]:
        states = self.dynamics.states(path.initial[:0, 0], path)
        return self.dynamics.signal(states), states

    def _mine(self, joint: Path) -> Path:
        states, shocks = self.mean.common.size, len(self.mean.common.driven)
        return Path(joint.initial[states : states + self.size], joint.shocks[shocks : shocks + len(self.driven)])

    def _own_path(self, path: Path, states: States) -> Path:
        start = self.dynamics.initial_mean[:, None] + jnp.diagonal(self.dynamics.initial_factor)[:, None] * path.initial
        lagged = jnp.concatenate([start, states[:, :-1]], 1)[self.driven, None]
        shocks = self.departures.shocks + path.shocks[:, None] + self.apart * lagged
        return Path(
            _solved(self.each.moving.initial_factor, self.departures.initial + start[:, None]),
            _solved(self.factors, shocks),
        )

    def evidence(self, size: int) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """The diagonal of its information and its vector, in a filter of this size."""
        before = self.mean.common.size
        stiffness, linear = (
            jnp.pad(x.T, ((0, 0), (before, size - before - self.size))) for x in (self.stiffness, self.linear)
        )
        return stiffness, linear

    def log_correction(self, joint: Path, states: States) -> Float[Array, ""]:
        """The log prior of the series' own draws, less that which `process` gives their average."""
        path = self._mine(joint)
        own = self._own_path(path, states[self.mean.common.size :][: self.size])
        counted = path._replace(initial=jnp.where(self.free[:, None], path.initial, 0))
        return self.each.log_density(own).sum() - self.dynamics.log_density(counted)

    def split(self, state: ProcessState) -> tuple[ProcessState, IndependentState]:
        """The states of the mean's process and of its independent part."""
        path, common = self._mine(state.common), self.mean.common
        signal, states = self._signal(path)
        mine = Path(state.common.initial[: common.size], state.common.shocks[: len(common.driven)])
        own = self.own._replace(path=self._own_path(path, states), signal=self.held + signal)
        return state._replace(common=mine, signal=state.signal - signal), own
