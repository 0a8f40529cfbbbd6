"""A change of variables under which a path of states, given Gaussian stand-ins for the data, is standard normal.

A backward information filter gives each draw ε of the path a normal distribution given the draws before it, and
the *white* variable is ε standardised by that. Moves hold or refresh the white variables and are judged by the exact
density, so a poor stand-in or rounding error costs speed, never correctness.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.hierarchical.dynamics import Dynamics, Path
from jaxbeta_kernels.hierarchical.priors import Scales
from jaxbeta_kernels.statespace.transition import advance, matmul, retreat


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


def build(
    dynamics: Dynamics, scales: Scales, information: Float[Array, "time state state"], pull: Float[Array, "time state"]
) -> Guide:
    """The guide for the log likelihood Σₜ (pullₜ · θₜ − ½ θₜ′ informationₜ θₜ).

    The later data say exp(ω · θ − ½ θ′ Ω θ) of the state. With v = Ω b and p = 1 + b · v, a shock with impact b is
    integrated out by Ω ← Ω − v v′ / p and ω ← ω − v (b · ω) / p, which needs no factorisation.
    """
    factor, driven, transition = dynamics.prior.factor(scales), dynamics.driven, dynamics.transition
    entries = [[(driven[row], factor[row, j]) for row in rows] for j, rows in enumerate(dynamics.prior.columns)]

    def step(later: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        matrix, vector = later[0] + now[0], later[1] + now[1]
        found = []
        for impact in reversed(entries):
            v = sum(size * matrix[state] for state, size in impact)
            variance = 1 / (1 + sum(size * v[state] for state, size in impact))
            centre = variance * sum(size * vector[state] for state, size in impact)
            gain = v * variance
            matrix, vector = matrix - v[:, None] * gain, vector - v * centre
            found.append((gain, centre, variance))
        matrix = jax.vmap(retreat, (None, 1), 1)(transition, matrix)
        matrix = jax.vmap(retreat, (None, 0))(transition, matrix)
        if not found:
            return (matrix, retreat(transition, vector)), (matrix[:0], vector[:0], vector[:0])
        return (matrix, retreat(transition, vector)), tuple(map(jnp.stack, zip(*reversed(found), strict=True)))

    nothing = jnp.zeros_like(information[0]), jnp.zeros_like(pull[0])
    (matrix, vector), (gain, centre, variance) = jax.lax.scan(step, nothing, (information, pull), reverse=True)

    prior_factor, unit = dynamics.initial_factor, jnp.eye(len(vector), dtype=vector.dtype)
    root = jnp.linalg.cholesky(unit + matmul(prior_factor.T, matmul(matrix, prior_factor))).T
    spread = jax.scipy.linalg.solve_triangular(root, unit)
    initial_pull = matmul(vector - matmul(matrix, dynamics.initial_mean), prior_factor)
    initial_centre = matmul(spread, matmul(initial_pull, spread))
    log_volume = 0.5 * jnp.log(variance).sum() - jnp.log(jnp.diagonal(root)).sum()
    return Guide(dynamics.impacts(scales), gain, centre, jnp.sqrt(variance), initial_centre, spread, root, log_volume)


def colour(dynamics: Dynamics, guide: Guide, white: Path) -> tuple[Path, Float[Array, "time state"]]:
    """The draws and the states that the white variables stand for."""
    initial, transition = guide.initial_centre + matmul(guide.initial_spread, white.initial), dynamics.transition

    def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        state, shocks = advance(transition, state), [now[1][:0]]
        for impact, gain, free in zip(guide.impacts, *now, strict=True):
            shocks.append((free - (gain * state).sum())[None])
            state += impact * shocks[-1]
        return state, (jnp.concatenate(shocks), state)

    inputs = guide.gain, guide.centre + guide.sd * white.shocks
    shocks, states = jax.lax.scan(step, dynamics.start(initial), inputs)[1]
    return Path(initial, shocks), states


def whiten(guide: Guide, path: Path, states: Float[Array, "time state"]) -> Path:
    """The inverse of `colour`."""
    pushes = path.shocks[..., None] * guide.impacts
    before = states[:, None] - jax.lax.cumsum(pushes, axis=1, reverse=True)
    shocks = (path.shocks - guide.centre + (guide.gain * before).sum(-1)) / guide.sd
    return Path(matmul(guide.initial_root, path.initial - guide.initial_centre), shocks)
