"""The standardising map: a change of variables under which a path, given Gaussian evidence, is standard normal.

A backward information filter gives each draw ε behind the path a normal distribution given the draws before it
(Rue 2001; McCausland, Miller and Pelletier 2011). The *white* variable is ε standardised by that. A sampler that holds
or refreshes the white variables and is judged by its exact density loses only speed to poor evidence or to rounding.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import grown
from jaxbeta_kernels.compiler import in_whole_vectors, is_parallel, log, spare, total
from jaxbeta_kernels.statespace.evolution import Evidence, Evolution, Path, States, moved
from jaxbeta_kernels.statespace.feedback import Feedback, feedback


class Conditionals(NamedTuple):
    """Each draw has mean centre − gain · x, where x is the state just before the draw's impact is added."""

    evolution: Evolution
    gains: tuple[Float[Array, "state state *lane"], Float[Array, "time shock state *lane"]] | Feedback
    centre: Path
    sd: Path
    log_volume: Float[Array, " *lane"]
    """The log determinant of the map from white variables to draws."""
    slope: Float[Array, "state *lane"]
    """That of the log marginal likelihood in the initial mean, at zero."""

    def unwhiten(self, white: Path) -> tuple[Path, States]:
        """The draws and the states that the white variables stand for."""
        free = jax.tree.map(lambda centre, sd, x: centre + sd * x, self.centre, self.sd, white)
        if isinstance(self.gains, Feedback):
            return self.gains.draws(self.evolution, free)
        products, states = self._forward(free, feedback=True)
        return jax.tree.map(jnp.subtract, free, products), states

    def whiten(self, path: Path) -> tuple[Path, States]:
        """The inverse of `unwhiten`, with the states."""
        if isinstance(self.gains, Feedback):
            products, states = self.gains.products(self.evolution, path)
        else:
            products, states = self._forward(path, feedback=False)
        return jax.tree.map(lambda x, gx, centre, sd: (x + gx - centre) / sd, path, products, *self[2:4]), states

    def _forward(self, given: Path, *, feedback: bool) -> tuple[Path, States]:
        """gain · x before each draw, and the states. The draws are `given`, less that product with `feedback`."""
        evolution = self.evolution
        assert not isinstance(self.gains, Feedback)
        dot = functools.partial(total, axis=0) if given.initial.ndim > 2 else jnp.sum

        def add(state: Array, draw: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            impact, gain, size = draw
            product = dot(gain * state)
            return state + impact * (size - product if feedback else size), product

        def step(state: Array, now: tuple) -> tuple[Array, tuple[Array, Array]]:
            state, products = moved(evolution.transition, now[2], state), [now[1][:0]]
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
    """The conditionals of the draws, given the evidence of each time."""
    gains, centre, variance, slope = (feedback if is_parallel() else _filter)(evolution, evidence)
    log_volume = 0.5 * (log(variance.initial).sum((0, -1)) + log(variance.shocks).sum((0, -1)))
    return Conditionals(evolution, gains, centre, jax.tree.map(jnp.sqrt, variance), log_volume, slope)


def _filter(evolution: Evolution, evidence: Evidence) -> tuple[tuple[Array, Array], Path, Path, Array]:
    """The gains, the centres, the variances and the slope, from whole vectors of lanes or else of states."""
    if evidence.vector.ndim > 2:
        initial, by_time, slope = in_whole_vectors(_backward)(evolution, evidence)
    else:
        more = spare(size := len(evolution.initial_mean))
        padded = Evidence(grown(evidence.matrix, more, 2), grown(evidence.vector, more))
        *stages, slope = _backward(evolution.grown(more), padded)
        (initial, by_time), slope = ((gain[..., :size], *rest) for gain, *rest in stages), slope[:size]
    centre, variance = (Path(initial[k][..., None], jnp.moveaxis(by_time[k], 0, -1)) for k in (1, 2))
    return (initial[0], by_time[0]), centre, variance, slope


def _backward(evolution: Evolution, evidence: Evidence) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
    """The gain, centre and variance of the initial draws and of each time's shocks, and the slope.

    With v = Ω b and p = 1 + b · v, a draw with impact b is integrated out by Ω ← Ω − v v′ / p and
    ω ← ω − v (b · ω) / p. That needs no call to LAPACK, so XLA can compile a whole move as one function.
    """
    back = evolution.transition.T

    def step(later: Evidence, now: tuple[Evidence, Array | None, Array | None]) -> tuple[Evidence, tuple[Array, ...]]:
        known, found = Evidence(*map(jnp.add, later, now[0])), []
        for shock in reversed(range(len(evolution.targets))):
            along = functools.partial(evolution.along, shock)
            v = along(known.matrix)
            known, conditional = known.integrated(
                v, (1 if now[1] is None else now[1][shock]) + along(v), along(known.vector)
            )
            found.append(conditional)
        matrix, vector = known
        earlier = Evidence(moved(back, now[2], moved(back, now[2], matrix).swapaxes(0, 1)), moved(back, now[2], vector))
        nothing = matrix[:0], vector[:0], matrix[:0, 0]
        return earlier, tuple(map(jnp.stack, zip(*reversed(found), strict=True))) if found else nothing

    def initial_step(known: Evidence, impact: Array) -> tuple[Evidence, tuple[Array, ...]]:
        v = (known.matrix * impact).sum(1)
        return known.integrated(v, 1 + (v * impact).sum(0), (known.vector * impact).sum(0))

    none = Evidence(*(jnp.zeros_like(x[0]) for x in evidence))
    first, by_time = jax.lax.scan(step, none, (evidence, evolution.precisions, evolution.varying), reverse=True)
    rest, initial = jax.lax.scan(initial_step, first, evolution.initial_factor.swapaxes(0, 1), reverse=True)
    return initial, by_time, rest.vector


def log_marginal_at_mode(
    evolution: Evolution,
    loading: Float[Array, "time state lane"],
    values: Float[Array, "time lane"],
    variances: Float[Array, "time lane"],
) -> Float[Array, " lane"]:
    """The log likelihood of one series, plus ½ log 2π for each value. An infinite variance means missing.

    It is the joint density at the mode times the map's volume, in which no large terms cancel.
    """
    weighted = loading / variances[:, None]
    found = condition(evolution, Evidence(weighted[:, None] * loading[:, :, None], weighted * values[:, None]))
    path, states = found.unwhiten(jax.tree.map(jnp.zeros_like, found.centre))
    errors = values - (loading * jnp.moveaxis(states, -1, 0)).sum(1)
    sites = jnp.where(variances < jnp.inf, log(variances) + errors**2 / variances, 0).sum(0)
    constant = 0 if evolution.precisions is None else log(evolution.precisions).sum((0, 1))
    return found.log_volume + evolution.log_density(path) + 0.5 * (constant - sites)
