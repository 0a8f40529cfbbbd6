"""A linear system of states, driven by standard normal draws."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.hierarchical.priors import ScalePrior, Scales
from jaxbeta_kernels.statespace.transition import Sparse, advance


class Path(NamedTuple):
    """The standard normal draws behind a path of states, or behind one path for each series."""

    initial: Float[Array, "*series state"]
    shocks: Float[Array, "time *series shock"]

    @property
    def log_density(self) -> Float[Array, ""]:
        return -0.5 * ((self.initial**2).sum() + (self.shocks**2).sum())


BY_SERIES = Path(0, 1)  # type: ignore[arg-type]
"""The series axes of a `Path`, for `vmap`."""


class Dynamics(eqx.Module):
    """θ₀ = initial_mean + initial_factor ε₀ and θₜ = G θₜ₋₁ + shocks, which adds loadingₜᵢ · θₜ to series i.

    Attributes:
        matrix: G.
        pattern: Where G may be nonzero.
        outputs: The combinations of states that a draw records.
        driven: The state that each shock is added to.
        shock_names: The output that each shock drives.
        persistence: If the first state is a level that takes the first shock and feeds no other state, the share
            of it that survives a step; otherwise None. Moves can then add any path to it.
        shiftable: Whether a constant can be added to every series through the first initial state alone.
    """

    matrix: Float[Array, "state state"]
    pattern: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    loading: Float[Array, "time #series state"]
    initial_mean: Float[Array, " state"]
    initial_factor: Float[Array, "state state"]
    outputs: dict[str, Float[Array, " state"]]
    prior: ScalePrior
    driven: tuple[int, ...] = eqx.field(static=True)
    shock_names: tuple[str, ...] = eqx.field(static=True)
    persistence: Float[Array, ""] | None = None
    shiftable: bool = eqx.field(static=True, default=False)

    @property
    def transition(self) -> Sparse:
        """G, in the form that is quick to apply. Take it outside a loop."""
        return Sparse(self.matrix, pattern=np.array(self.pattern))

    def impacts(self, scales: Scales) -> Float[Array, "shock state"]:
        """What each standard normal shock adds to the states."""
        selection = np.arange(len(self.initial_mean)) == np.array(self.driven, int)[:, None]
        return jnp.where(selection[:, None], self.prior.factor(scales)[..., None], 0).sum(0)

    def start(self, initial: Float[Array, " state"]) -> Float[Array, " state"]:
        """θ₀."""
        return self.initial_mean + (self.initial_factor * initial).sum(-1)

    def run(
        self, scales: Scales, start: Float[Array, " state"], shocks: Float[Array, "time shock"]
    ) -> Float[Array, "time state"]:
        """The states that follow `start`."""
        transition = self.transition

        def step(state: Array, push: Array) -> tuple[Array, Array]:
            state = advance(transition, state) + push
            return state, state

        return jax.lax.scan(step, start, (shocks[..., None] * self.impacts(scales)).sum(-2))[1]

    def states(self, scales: Scales, path: Path) -> Float[Array, "time *series state"]:
        """θ₁ to θ_T."""
        if path.initial.ndim == 2:
            return jax.vmap(self.states, (None, BY_SERIES), 1)(scales, path)
        return self.run(scales, self.start(path.initial), path.shocks)

    def signal(self, states: Float[Array, "time *series state"]) -> Float[Array, "time #series"]:
        """What the states add to each series."""
        return (self.loading * (states if states.ndim == 3 else states[:, None])).sum(-1)

    def blank(self, *series: int) -> Path:
        """A path of zeros, or one for each series."""
        time, _, size = self.loading.shape
        dtype = self.loading.dtype
        return Path(jnp.zeros((*series, size), dtype), jnp.zeros((time, *series, len(self.driven)), dtype))
