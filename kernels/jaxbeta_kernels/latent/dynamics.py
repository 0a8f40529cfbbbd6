"""A linear system of states, driven by standard normal draws."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.statespace.transition import Pattern, Sparse


class Dynamics(eqx.Module):
    """θ₀ = initial_mean + initial_factor ε₀ and θₜ = G θₜ₋₁ + shocks. A series sees some states, by its loadings.

    Attributes:
        matrix: G.
        pattern: Where G may be nonzero.
        signs: Where it is 1 or −1 whatever the model's numbers are, which spares a loop those products.
        loaded: The states that have a loading.
        regressors: Those whose loading is a covariate. That of the others is one.
        outputs: The name of each path that a draw records, with the states that it is the sum of.
        driven: The state that each shock is added to.
        shock_names: The output that each shock drives.
        damped: The name and the state of each unknown damping, which stands on G's diagonal.
        heavy: The shocks that are Student t, with degrees of freedom `df`.
    """

    matrix: Float[Any, "state state"]
    pattern: Pattern = eqx.field(static=True)
    signs: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    loading: Float[Any, "loaded #series time"]
    loaded: tuple[int, ...] = eqx.field(static=True)
    regressors: tuple[int, ...] = eqx.field(static=True)
    initial_mean: Float[Any, " state"]
    initial_factor: Float[Any, "state state"]
    outputs: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    prior: ScalePrior
    driven: tuple[int, ...] = eqx.field(static=True)
    shock_names: tuple[str, ...] = eqx.field(static=True)
    damped: tuple[tuple[str, int], ...] = eqx.field(static=True)
    heavy: tuple[int, ...] = eqx.field(static=True)
    df: Float[Any, " heavy"]

    @property
    def size(self) -> int:
        return len(self.pattern)

    def transition(self, scales: Scales) -> Sparse:
        signs = np.array(self.signs, np.float32)
        matrix = jnp.where(signs == 0, self.matrix, signs)
        for (_, state), position in zip(self.damped, self.prior.dampings, strict=True):
            matrix = jnp.where(np.diag(np.arange(self.size) == state), scales[position], matrix)
        return Sparse(matrix, pattern=self.pattern)
