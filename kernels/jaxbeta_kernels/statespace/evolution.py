"""States that evolve by standard normal draws, and Gaussian evidence about them.

Every array may have *lanes*: independent systems of one form, side by side, so that each step is a vector operation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import grown
from jaxbeta_kernels.compiler import added, is_parallel, total
from jaxbeta_kernels.statespace.affine import Matrices, Recurrence, identity, image, padded
from jaxbeta_kernels.statespace.transition import Sparse, apply

States = Float[Array, "state *lane time"]


class Path(NamedTuple):
    """The standard normal draws behind a path of states. Time is last, where elementwise work vectorises."""

    initial: Float[Array, "state *lane 1"]
    shocks: Float[Array, "shock *lane time"]

    @property
    def log_density(self) -> Float[Array, " *lane"]:
        return -0.5 * ((self.initial**2).sum((0, -1)) + (self.shocks**2).sum((0, -1)))


def moved(transition: Sparse, varying: Array | None, x: Array) -> Array:
    """G x, with `varying` added to G's diagonal."""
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

    def along(self, shock: int, x: Array) -> Array:
        """b · x over the first axis, where b is the shock's impact."""
        return added(self.shock_factor[state, shock] * x[state] for state in self.targets[shock])

    def grown(self, more: int) -> "Evolution":
        """With `more` states that stay at zero, and no more draws. It takes no lanes."""
        start, shocks = (grown(factor.T, more).T for factor in (self.initial_factor, self.shock_factor))
        mean, varying = jax.tree.map(lambda x: grown(x, more), (self.initial_mean, self.varying))
        return Evolution(mean, start, self.transition.grown(more), shocks, self.precisions, varying, self.targets)

    def transitions(self, times: int) -> Matrices:
        """G at each time, as a dense matrix."""
        matrices = jnp.broadcast_to(self.transition.matrix[..., None], (*self.transition.matrix.shape, times))
        if self.varying is None:
            return matrices
        return matrices + identity(len(matrices), matrices) * jnp.moveaxis(self.varying, 0, -1)

    def start(self, initial: Float[Array, "state *lane 1"]) -> Float[Array, "state *lane 1"]:
        """θ₀."""
        return self.initial_mean[..., None] + image(self.initial_factor[..., None], initial)

    def states(self, path: Path) -> States:
        """θ₁ to θ_T."""
        start = self.start(path.initial)
        if is_parallel():
            matrices = self.transitions(times := path.shocks.shape[-1])
            first = padded(image(matrices[..., :1], start), 0, times - 1)
            return Recurrence.of(matrices).forward(first + image(self.shock_factor[..., None], path.shocks))

        def step(state: Array, now: tuple[Array, Array | None]) -> tuple[Array, Array]:
            state = moved(self.transition, now[1], state) + total(self.shock_factor * now[0], 1)
            return state, state

        by_time = jnp.moveaxis(path.shocks, -1, 0), self.varying
        return jnp.moveaxis(jax.lax.scan(step, start[..., 0], by_time)[1], 0, -1)


class Evidence(NamedTuple):
    """Some data say exp(vector · θ − ½ θ′ matrix θ) of the state. Times go before these axes, and lanes after."""

    matrix: Float[Array, "... state state"]
    vector: Float[Array, "... state"]

    def integrated(self, v: Array, curvature: Array, slope: Array) -> tuple["Evidence", tuple[Array, Array, Array]]:
        """Without a draw whose impact is b, given v = Ω b, 1 + b · v and b · ω; and its gain, centre and variance."""
        variance = 1 / curvature
        gain, centre = v * variance, slope * variance
        return Evidence(self.matrix - v[:, None] * gain, self.vector - v * centre), (gain, centre, variance)
