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

from jaxbeta_kernels.compiler import log, once, total
from jaxbeta_kernels.hierarchical.dynamics import Dynamics, Path
from jaxbeta_kernels.hierarchical.priors import Scales

Panel = Float[Array, "series time"]
States = Float[Array, "state time"]


class Conditionals(NamedTuple):
    """A draw has mean centre − gain · x, where x is the state just before the draw's impact is added."""

    gain: Float[Array, "*draw state"]
    centre: Float[Array, "*draw"]
    sd: Float[Array, "*draw"]


class Guide(NamedTuple):
    """The conditionals of the initial draws, and of the shocks by time."""

    impacts: Float[Array, "shock state"]
    initial: Conditionals
    shocks: Conditionals
    log_volume: Float[Array, ""]
    """The log determinant of the map from white variables to draws."""


class _Evidence(NamedTuple):
    """The later data say exp(vector · θ − ½ θ′ matrix θ) of the state."""

    matrix: Float[Array, "state state"]
    vector: Float[Array, " state"]

    def integrated(self, v: Array, curvature: Array, slope: Array) -> tuple["_Evidence", tuple[Array, Array, Array]]:
        """Without a draw whose impact is b, given v = Ω b, b · v and b · ω; and that draw's gain, centre, variance."""
        variance = 1 / (1 + curvature)
        gain, centre = v * variance, slope * variance
        return _Evidence(self.matrix - v[:, None] * gain, self.vector - v * centre), (gain, centre, variance)


def information(dynamics: Dynamics, weight: Panel) -> Float[Array, "time state state"]:
    """Σᵢ weightᵢ Fᵢ Fᵢ′ at each time."""
    loading = dynamics.loading
    if loading.shape[1] == 1:
        weight = total(weight, 0)[None]
    products = once(total((loading * weight)[:, None] * loading, 2)).T
    return dynamics.spread_out(once(dynamics.spread_out(products)).mT)


def build(dynamics: Dynamics, scales: Scales, information: Float[Array, "time state state"], pull: Panel) -> Guide:
    """The guide for the log likelihood Σₜ (pullₜ · signalₜ − ½ θₜ′ informationₜ θₜ).

    With v = Ω b and p = 1 + b · v, a draw with impact b is integrated out by Ω ← Ω − v v′ / p and
    ω ← ω − v (b · ω) / p. That needs no call to LAPACK, so XLA can compile a whole move as one function.
    """
    factor, driven, transition = dynamics.prior.factor(scales), dynamics.driven, dynamics.transition
    entries = [[(driven[row], factor[row, j]) for row in rows] for j, rows in enumerate(dynamics.prior.columns)]

    def step(later: _Evidence, now: _Evidence) -> tuple[_Evidence, tuple[Array, ...]]:
        known, found = _Evidence(*map(jnp.add, later, now)), []
        for impact in reversed(entries):

            def along(x: Array, impact: list[tuple[int, Array]] = impact) -> Array:
                return functools.reduce(jnp.add, (size * x[state] for state, size in impact))

            v = along(known.matrix)
            known, conditional = known.integrated(v, along(v), along(known.vector))
            found.append(conditional)
        matrix, vector = known
        earlier = transition.backward(transition.backward(matrix).T), transition.backward(vector[:, None])[:, 0]
        if not found:
            return _Evidence(*earlier), (matrix[:0], vector[:0], matrix[:0, 0])
        return _Evidence(*earlier), tuple(map(jnp.stack, zip(*reversed(found), strict=True)))

    def initial_step(known: _Evidence, impact: Array) -> tuple[_Evidence, tuple[Array, ...]]:
        v = (known.matrix * impact).sum(1)
        return known.integrated(v, (v * impact).sum(), (known.vector * impact).sum())

    pulls = dynamics.spread_out(once(total(dynamics.loading * pull, 1)).T)
    nothing = _Evidence(jnp.zeros_like(information[0]), jnp.zeros_like(pulls[0]))
    first, shocks = jax.lax.scan(step, nothing, _Evidence(information, pulls), reverse=True)
    _, initial = jax.lax.scan(initial_step, first, dynamics.initial_factor.T, reverse=True)
    log_volume = 0.5 * log(jnp.concatenate([initial[2], shocks[2].ravel()])).sum()
    at_start, by_time = (Conditionals(gain, centre, jnp.sqrt(variance)) for gain, centre, variance in (initial, shocks))
    return Guide(dynamics.impacts(scales), at_start, by_time, log_volume)


def _follow(dynamics: Dynamics, guide: Guide, given: Path, *, guided: bool) -> tuple[Path, States]:
    """gain · x before each draw, and the states. The draws are `given`, less that product if `guided`."""
    transition = dynamics.transition

    def add(state: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        impact, gain, size = draw
        product = (gain * state).sum(keepdims=True)
        return state + impact * (size - product if guided else size), product

    def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        state, products = transition.forward(state), [now[1][:0]]
        for draw in zip(guide.impacts, *now, strict=True):
            state, product = add(state, draw)
            products.append(product)
        return state, (jnp.concatenate(products), state)

    draws = dynamics.initial_factor.T, guide.initial.gain, given.initial
    start, initial = jax.lax.scan(add, dynamics.initial_mean, draws)
    shocks, states = jax.lax.scan(step, start, (guide.shocks.gain, given.shocks.T))[1]
    return Path(initial, shocks.T), states.T


def _moments(guide: Guide) -> tuple[Path, Path]:
    """The centres and the deviations."""
    initial, shocks = guide.initial, guide.shocks
    return Path(initial.centre[:, None], shocks.centre.T), Path(initial.sd[:, None], shocks.sd.T)


def colour(dynamics: Dynamics, guide: Guide, white: Path) -> tuple[Path, States]:
    """The draws and the states that the white variables stand for."""
    free = jax.tree.map(lambda centre, sd, x: centre + sd * x, *_moments(guide), white)
    products, states = _follow(dynamics, guide, free, guided=True)
    return jax.tree.map(jnp.subtract, free, products), states


def whiten(dynamics: Dynamics, guide: Guide, path: Path) -> tuple[Path, States]:
    """The inverse of `colour`, with the states."""
    products, states = _follow(dynamics, guide, path, guided=False)
    white = jax.tree.map(lambda centre, sd, x, product: (x + product - centre) / sd, *_moments(guide), path, products)
    return white, states
