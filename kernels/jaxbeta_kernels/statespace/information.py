"""The standardising map: a change of variables under which a path, given Gaussian evidence, is standard normal.

A backward information filter gives each draw ε behind the path a normal distribution given the draws before it
(Rue 2001; McCausland, Miller and Pelletier 2011). The *white* variable is ε standardised by that. A sampler that holds
or refreshes the white variables and is judged by its exact density loses only speed to poor evidence or to rounding.

Every array may have *lanes*: independent systems of one form, side by side, so that each step is a vector operation.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.compiler import log, total
from jaxbeta_kernels.statespace.transition import Sparse, apply

States = Float[Array, "state *lane time"]


class Path(NamedTuple):
    """The standard normal draws behind a path of states. Time is last, where elementwise work vectorises."""

    initial: Float[Array, "state *lane 1"]
    shocks: Float[Array, "shock *lane time"]

    @property
    def log_density(self) -> Float[Array, " *lane"]:
        return -0.5 * ((self.initial**2).sum((0, -1)) + (self.shocks**2).sum((0, -1)))


def _moved(transition: Sparse, varying: Array | None, x: Array) -> Array:
    if varying is None:
        return apply(transition, x)
    return apply(transition, x) + (varying if varying.ndim == x.ndim else varying[:, None]) * x


class Evolution(eqx.Module):
    """The first half of a `System`. `targets` lists the states that each shock may move.

    With `precisions` the shocks' draws are normal with those, and not standard. `varying` is added to the
    transition's diagonal at each time.
    """

    initial_mean: Float[Any, "state *lane"]
    initial_factor: Float[Any, "state state *lane"]
    transition: Sparse
    shock_factor: Float[Any, "state shock *lane"]
    precisions: Float[Any, "time shock *lane"] | None
    varying: Float[Any, "time state *lane"] | None
    targets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def log_density(self, path: Path) -> Float[Array, " *lane"]:
        if self.precisions is None:
            return path.log_density
        return path._replace(shocks=path.shocks * jnp.sqrt(jnp.moveaxis(self.precisions, 0, -1))).log_density

    def states(self, path: Path) -> States:
        """θ₁ to θ_T."""

        def step(state: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
            state = _moved(self.transition, now[1], state) + total(self.shock_factor * now[0], 1)
            return state, state

        start = self.initial_mean + (self.initial_factor * path.initial[..., 0]).sum(1)
        return jnp.moveaxis(jax.lax.scan(step, start, (jnp.moveaxis(path.shocks, -1, 0), self.varying))[1], 0, -1)


class Evidence(NamedTuple):
    """Some data say exp(vector · θ − ½ θ′ matrix θ) of the state. Times go before these axes, and lanes after."""

    matrix: Float[Array, "... state state"]
    vector: Float[Array, "... state"]

    def integrated(self, v: Array, curvature: Array, slope: Array) -> tuple["Evidence", tuple[Array, Array, Array]]:
        """Without a draw whose impact is b, given v = Ω b, 1 + b · v and b · ω; and its gain, centre and variance."""
        variance = 1 / curvature
        gain, centre = v * variance, slope * variance
        return Evidence(self.matrix - v[:, None] * gain, self.vector - v * centre), (gain, centre, variance)


class Conditionals(NamedTuple):
    """Each draw has mean centre − gain · x, where x is the state just before the draw's impact is added."""

    evolution: Evolution
    gains: tuple[Float[Array, "state state *lane"], Float[Array, "time shock state *lane"]]
    centre: Path
    sd: Path
    log_volume: Float[Array, " *lane"]
    """The log determinant of the map from white variables to draws."""
    slope: Float[Array, "state *lane"]
    """That of the log marginal likelihood in the initial mean, at zero."""

    def unwhiten(self, white: Path) -> tuple[Path, States]:
        """The draws and the states that the white variables stand for."""
        free = jax.tree.map(lambda centre, sd, x: centre + sd * x, self.centre, self.sd, white)
        products, states = self._forward(free, feedback=True)
        return jax.tree.map(jnp.subtract, free, products), states

    def whiten(self, path: Path) -> tuple[Path, States]:
        """The inverse of `unwhiten`, with the states."""
        products, states = self._forward(path, feedback=False)
        return jax.tree.map(lambda x, gx, centre, sd: (x + gx - centre) / sd, path, products, *self[2:4]), states

    def _forward(self, given: Path, *, feedback: bool) -> tuple[Path, States]:
        """gain · x before each draw, and the states. The draws are `given`, less that product with `feedback`."""
        evolution = self.evolution
        dot = functools.partial(total, axis=0) if given.initial.ndim > 2 else jnp.sum

        def add(state: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            impact, gain, size = draw
            product = dot(gain * state)
            return state + impact * (size - product if feedback else size), product

        def step(state: Array, now: tuple) -> tuple[Array, tuple[Array, Array]]:
            state, products = _moved(evolution.transition, now[2], state), [now[1][:0]]
            for draw in zip(evolution.shock_factor.swapaxes(0, 1), *now[:2], strict=True):
                state, product = add(state, draw)
                products.append(product[None])
            return state, (jnp.concatenate(products), state)

        draws = evolution.initial_factor.swapaxes(0, 1), self.gains[0], given.initial[..., 0]
        start, initial = jax.lax.scan(add, evolution.initial_mean, draws)
        found = jax.lax.scan(step, start, (self.gains[1], jnp.moveaxis(given.shocks, -1, 0), evolution.varying))[1]
        shocks, states = (jnp.moveaxis(x, 0, -1) for x in found)
        return Path(initial[..., None], shocks), states


def condition(evolution: Evolution, evidence: Evidence) -> Conditionals:
    """The conditionals of the draws, given the evidence of each time.

    With v = Ω b and p = 1 + b · v, a draw with impact b is integrated out by Ω ← Ω − v v′ / p and
    ω ← ω − v (b · ω) / p. That needs no call to LAPACK, so XLA can compile a whole move as one function.
    """
    back = evolution.transition.T
    entries = [[(row, evolution.shock_factor[row, j]) for row in rows] for j, rows in enumerate(evolution.targets)]

    def step(later: Evidence, now: tuple[Evidence, Array | None, Array | None]) -> tuple[Evidence, tuple[Array, ...]]:
        known, found = Evidence(*map(jnp.add, later, now[0])), []
        for shock, impact in reversed(list(enumerate(entries))):

            def along(x: Array, impact: list[tuple[int, Array]] = impact) -> Array:
                return functools.reduce(jnp.add, (size * x[state] for state, size in impact))

            v = along(known.matrix)
            known, conditional = known.integrated(
                v, (1 if now[1] is None else now[1][shock]) + along(v), along(known.vector)
            )
            found.append(conditional)
        matrix, vector = known
        earlier = Evidence(
            _moved(back, now[2], _moved(back, now[2], matrix).swapaxes(0, 1)), _moved(back, now[2], vector)
        )
        nothing = matrix[:0], vector[:0], matrix[:0, 0]
        return earlier, tuple(map(jnp.stack, zip(*reversed(found), strict=True))) if found else nothing

    def initial_step(known: Evidence, impact: Array) -> tuple[Evidence, tuple[Array, ...]]:
        v = (known.matrix * impact).sum(1)
        return known.integrated(v, 1 + (v * impact).sum(0), (known.vector * impact).sum(0))

    none = Evidence(*(jnp.zeros_like(x[0]) for x in evidence))
    first, by_time = jax.lax.scan(step, none, (evidence, evolution.precisions, evolution.varying), reverse=True)
    rest, initial = jax.lax.scan(initial_step, first, evolution.initial_factor.swapaxes(0, 1), reverse=True)
    centre, variance = (Path(initial[k][..., None], jnp.moveaxis(by_time[k], 0, -1)) for k in (1, 2))
    log_volume = 0.5 * (log(variance.initial).sum((0, -1)) + log(variance.shocks).sum((0, -1)))
    sd = jax.tree.map(jnp.sqrt, variance)
    return Conditionals(evolution, (initial[0], by_time[0]), centre, sd, log_volume, rest.vector)
