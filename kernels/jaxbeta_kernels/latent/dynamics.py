"""A linear system of states, driven by standard normal draws.

Throughout this package time is the last axis, so that elementwise work runs along a long axis and vectorises.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxbeta_kernels.compiler import added, once, total
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.priors import ScalePrior
from jaxbeta_kernels.statespace.information import Conditionals, Evidence, Evolution, Path, condition
from jaxbeta_kernels.statespace.transition import Pattern, Sparse

Panel = Float[Array, "series time"]


def centred(x: Float[Array, "n series time"]) -> Float[Array, "n series time"]:
    """Less its mean over the series."""
    return x - total(x, 1)[:, None] / x.shape[1]


class Dynamics(eqx.Module):
    """θ₀ = initial_mean + initial_factor ε₀ and θₜ = G θₜ₋₁ + shocks. A series sees some states, by its loadings.

    Attributes:
        matrix: G.
        pattern: Where G may be nonzero.
        loaded: The states that have a loading.
        regressors: Those whose loading is a covariate. That of the others is one.
        outputs: The name of each path that a draw records, with the states that it is the sum of.
        driven: The state that each shock is added to.
        shock_names: The output that each shock drives.
        damped: The name and the state of each unknown damping, which stands on G's diagonal.
        heavy: The shocks that are Student t, with degrees of freedom `df`. Given `weights` they are normal.
        walks: Whether the first state is a level that takes the first shock and feeds no other state. Moves can then
            add any path to it.
        shiftable: Whether a constant can be added to every series through the first initial state alone.
        varying: What is added to G's diagonal at each time.
    """

    matrix: Float[Any, "state state"]
    pattern: Pattern = eqx.field(static=True)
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
    walks: bool = eqx.field(static=True)
    shiftable: bool = eqx.field(static=True)
    weights: Float[Any, "heavy time"] | None = None
    varying: Float[Any, "state time"] | None = None

    @property
    def size(self) -> int:
        return len(self.pattern)

    @property
    def precisions(self) -> Float[Array, "shock time"]:
        """Those of the shocks' draws."""
        ones = jnp.ones((len(self.driven), self.loading.shape[-1]), self.loading.dtype)
        if self.weights is None:
            return ones
        return jnp.stack([self.weights[self.heavy.index(n)] if n in self.heavy else row for n, row in enumerate(ones)])

    def log_density(self, path: Path) -> Float[Array, ""]:
        """Of one path's draws, or of those of every series."""
        shocks = (
            path.shocks
            if self.weights is None
            else (path.shocks.swapaxes(0, -2) * jnp.sqrt(self.precisions)).swapaxes(0, -2)
        )
        return path._replace(shocks=shocks).log_density.sum()

    def transition(self, scales: Scales) -> Sparse:
        matrix = self.matrix
        for (_, state), position in zip(self.damped, self.prior.dampings, strict=True):
            matrix = jnp.where(np.diag(np.arange(self.size) == state), scales[position], matrix)
        return Sparse(matrix, pattern=self.pattern)

    def evolution(self, scales: Scales) -> Evolution:
        selection = np.arange(self.size) == np.array(self.driven, int)[:, None]
        factor = total(jnp.where(selection[:, :, None], self.prior.factor(scales)[:, None], 0), 0)
        targets = tuple(tuple(self.driven[row] for row in rows) for rows in self.prior.columns)
        precisions = None if self.weights is None else self.precisions.T
        start, varying = (self.initial_mean, self.initial_factor), None if self.varying is None else self.varying.T
        return Evolution(*start, self.transition(scales), factor, precisions, varying, targets)

    def states(self, scales: Scales, path: Path) -> Float[Array, "state *series time"]:
        """θ₁ to θ_T."""
        states = self.evolution(scales).states
        return jax.vmap(states, 1, 1)(path) if path.initial.ndim == 3 else states(path)

    def information(self, weight: Panel) -> Float[Array, "time state state"]:
        """Σᵢ weightᵢ Fᵢ Fᵢ′ at each time."""
        weight = total(weight, 0)[None] if self.loading.shape[1] == 1 else weight
        products = once(total((self.loading * weight)[:, None] * self.loading, 2)).T
        return self.spread_out(once(self.spread_out(products)).mT)

    def condition(
        self, scales: Scales, information: Float[Array, "time state state"], linear: Panel, direct: Array | float = 0.0
    ) -> Conditionals:
        """Those of the draws under the log likelihood Σₜ (linearₜ · signalₜ + directₜ · θₜ − ½ θₜ′ informationₜ θₜ)."""
        vectors = self.spread_out(once(total(self.loading * linear, 1)).T) + direct
        return condition(self.evolution(scales), Evidence(information, vectors))

    def signal(self, states: Float[Array, "state *series time"]) -> Float[Array, "#series time"]:
        """What the states add to each series."""
        return added(row * states[n] for n, row in zip(self.loaded, self.loading, strict=True))

    def spread_out(self, x: Float[Array, "... loaded"]) -> Float[Array, "... state"]:
        """Numbers for the loaded states, with zeros for the others."""
        places = np.arange(self.size) == np.array(self.loaded)[:, None]
        return total(jnp.where(places, x[..., None], 0), -2)

    def blank(self, *series: int) -> Path:
        """A path of zeros, or one for each series."""
        time, dtype = self.loading.shape[-1], self.loading.dtype
        return Path(jnp.zeros((self.size, *series, 1), dtype), jnp.zeros((len(self.driven), *series, time), dtype))


def joined(parts: Sequence[Dynamics]) -> Dynamics:
    """The sum of some dynamics, whose states, shocks and scales follow one another. It keeps the first one's names."""
    placed = list(zip(itertools.accumulate((part.size for part in parts), initial=0), parts, strict=False))
    series, weighted = max(part.loading.shape[1] for part in parts), any(part.weights is not None for part in parts)
    loadings = [jnp.broadcast_to(part.loading, (len(part.loaded), series, part.loading.shape[2])) for part in parts]
    varying = [
        jnp.zeros((p.size, p.loading.shape[2]), p.matrix.dtype) if p.varying is None else p.varying for p in parts
    ]
    return dataclasses.replace(
        parts[0],
        matrix=jax.scipy.linalg.block_diag(*(part.matrix for part in parts)),
        pattern=tuple(map(tuple, block_diag(*(part.pattern for part in parts)).tolist())),
        loading=jnp.concatenate(loadings),
        loaded=tuple(start + state for start, part in placed for state in part.loaded),
        regressors=tuple(start + state for start, part in placed for state in part.loaded),
        initial_mean=jnp.concatenate([part.initial_mean for part in parts]),
        initial_factor=jax.scipy.linalg.block_diag(*(part.initial_factor for part in parts)),
        prior=ScalePrior(sum((part.prior.blocks for part in parts), ())),
        driven=tuple(start + state for start, part in placed for state in part.driven),
        damped=tuple((name, start + state) for start, part in placed for name, state in part.damped),
        heavy=tuple(range(sum(len(part.driven) for part in parts))) if weighted else (),
        weights=jnp.concatenate([part.precisions for part in parts]) if weighted else None,
        varying=jnp.concatenate(varying) if any(part.varying is not None for part in parts) else None,
    )
