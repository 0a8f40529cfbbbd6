"""A change of variables under which a path of states, given Gaussian stand-ins for the data, is standard normal.

A backward information filter gives each draw ε of the path a normal distribution given the draws before it, and
the *white* variable is ε standardised by that. Moves hold or refresh the white variables and are judged by the exact
density, so a poor stand-in or rounding error costs speed, never correctness.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.hierarchical.dynamics import Dynamics, Path, total
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.special import once
from jaxbeta_kernels.statespace.transition import matmul

Panel = Float[Array, "series time"]
States = Float[Array, "state time"]


class Guide(NamedTuple):
    """Shock j at time t has mean centreₜⱼ − gainₜⱼ · x, where x is the state just before it is added."""

    impacts: Float[Array, "shock state"]
    gain: Float[Array, "time shock state"]
    centre: Float[Array, "time shock"]
    sd: Float[Array, "time shock"]
    initial_centre: Float[Array, " state"]
    initial_spread: Float[Array, "state state"]
    initial_root: Float[Array, "state state"]
    """The inverse of `initial_spread`."""
    log_volume: Float[Array, ""]
    """The log determinant of the map from white variables to draws."""


def information(dynamics: Dynamics, weight: Panel) -> Float[Array, "time state state"]:
    """Σᵢ weightᵢ Fᵢ Fᵢ′ at each time."""
    loading = dynamics.loading
    if loading.shape[1] == 1:
        weight = total(weight, 0)[None]
    products = once(total((loading * weight)[:, None] * loading, 2)).T
    return dynamics.spread_out(once(dynamics.spread_out(products)).mT)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(-1)


def build(dynamics: Dynamics, scales: Scales, information: Float[Array, "time state state"], pull: Panel) -> Guide:
    """The guide for the log likelihood Σₜ (pullₜ · signalₜ − ½ θₜ′ informationₜ θₜ).

    The later data say exp(ω · θ − ½ θ′ Ω θ) of the state. With v = Ω b and p = 1 + b · v, a shock with impact b is
    integrated out by Ω ← Ω − v v′ / p and ω ← ω − v (b · ω) / p, which needs no factorisation.
    """
    factor, driven, transition = dynamics.prior.factor(scales), dynamics.driven, dynamics.transition
    entries = [[(driven[row], factor[row, j]) for row in rows] for j, rows in enumerate(dynamics.prior.columns)]

    def step(later: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        matrix, vector = later[0] + now[0], later[1] + now[1]
        found = []
        for impact in reversed(entries):
            v = functools.reduce(jnp.add, (size * matrix[state] for state, size in impact))
            variance = 1 / (1 + sum(size * v[state] for state, size in impact))
            centre = variance * sum(size * vector[state] for state, size in impact)
            gain = v * variance
            matrix, vector = matrix - v[:, None] * gain, vector - v * centre
            found.append((gain, centre, variance))
        earlier = transition.backward(transition.backward(matrix).T), transition.backward(vector[:, None])[:, 0]
        if not found:
            return earlier, (matrix[:0], vector[:0], matrix[:0, 0])
        return earlier, tuple(map(jnp.stack, zip(*reversed(found), strict=True)))

    pulls = dynamics.spread_out(once(total(dynamics.loading * pull, 1)).T)
    nothing = jnp.zeros_like(information[0]), jnp.zeros_like(pulls[0])
    (matrix, vector), (gain, centre, variance) = jax.lax.scan(step, nothing, (information, pulls), reverse=True)

    prior_factor, unit = dynamics.initial_factor, jnp.eye(dynamics.size, dtype=vector.dtype)
    precision = unit + matmul(once(prior_factor.T), matmul(matrix, prior_factor))
    root = jnp.linalg.cholesky(precision, symmetrize_input=False).T
    spread = jax.scipy.linalg.solve_triangular(root, unit)
    initial_pull = _times(prior_factor.T, vector - _times(matrix, dynamics.initial_mean))
    initial_centre = _times(spread, _times(spread.T, initial_pull))
    log_volume = 0.5 * jnp.log(variance).sum() - jnp.log(jnp.diagonal(root)).sum()
    return Guide(dynamics.impacts(scales), gain, centre, jnp.sqrt(variance), initial_centre, spread, root, log_volume)


def _follow(dynamics: Dynamics, guide: Guide, initial: Array, given: Array, *, guided: bool) -> tuple[Array, States]:
    """gain · x before each shock, and the states. The shocks are `given`, less that product if `guided`."""
    transition = dynamics.transition

    def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        state, products = transition.forward(state), [now[1][:0]]
        for impact, gain, shock in zip(guide.impacts, *now, strict=True):
            products.append((gain * state).sum(keepdims=True))
            state += impact * (shock - products[-1] if guided else shock)
        return state, (jnp.concatenate(products), state)

    products, states = jax.lax.scan(step, dynamics.start(initial), (guide.gain, given))[1]
    return products, states.T


def colour(dynamics: Dynamics, guide: Guide, white: Path) -> tuple[Path, States]:
    """The draws and the states that the white variables stand for."""
    initial = (guide.initial_centre + _times(guide.initial_spread, white.initial[:, 0]))[:, None]
    free = guide.centre + guide.sd * white.shocks.T
    products, states = _follow(dynamics, guide, initial, free, guided=True)
    return Path(initial, (free - products).T), states


def whiten(dynamics: Dynamics, guide: Guide, path: Path) -> tuple[Path, States]:
    """The inverse of `colour`, with the states."""
    products, states = _follow(dynamics, guide, path.initial, path.shocks.T, guided=False)
    initial = _times(guide.initial_root, path.initial[:, 0] - guide.initial_centre)
    return Path(initial[:, None], ((path.shocks.T + products - guide.centre) / guide.sd).T), states
