"""The description of a linear Gaussian system, and its form step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbeta_kernels.statespace.kalman import Start, Step
from jaxbeta_kernels.statespace.transition import Sparse


class Varying(NamedTuple):
    """Marks a part of a `System` that has a leading time axis, with an entry for each row of the observations."""

    values: Float[Any, "time ..."]


class System(NamedTuple):
    """θₜ = transition θₜ₋₁ + shock_factor wₜ and yₜ = loading θₜ + √noise_variance eₜ, for t = 1, …, T.

    θ₀ = initial_mean + initial_factor ε, and ε, wₜ and eₜ are standard normal. The factors may have any rank, and
    the noise variances must be positive. Each of the last four parts is constant unless wrapped in `Varying`.
    """

    initial_mean: Float[Any, " state"]
    initial_factor: Float[Any, "state initial"]
    transition: Float[Any, "state state"] | Sparse | Varying
    shock_factor: Float[Any, "state shock"] | Varying
    loading: Float[Any, "series state"] | Varying
    noise_variance: Float[Any, " series"] | Varying


class Steps(NamedTuple):
    """A system with its data, free of NaN. Each part of a step is in `constant` or `rows`, and None in the other."""

    start: Start
    constant: Step
    rows: Step

    def describe(self, row: Step) -> Step:
        """The whole step, from one of the `rows`."""
        return Step._make(same if own is None else own for same, own in zip(self.constant, row, strict=True))

    @property
    def separate_start(self) -> bool:
        """Whether θ₀ must be kept out of the covariances: float32 cannot hold a vague prior beside precise data."""
        return self.start.mean.dtype.itemsize < 8


def _array(part: Any) -> Any:
    return part.values if isinstance(part, Varying) else part.matrix if isinstance(part, Sparse) else part


def _shape(part: Any) -> tuple[int, ...]:
    return np.shape(_array(part))


def _check(system: System, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not shape[0]:
        raise ValueError(f"The observations must have shape (time, series), with at least one time; got {shape}.")
    (times, series), states = shape, jnp.size(system.initial_mean)
    initial, shocks = _shape(system.initial_factor)[-1:], _shape(system.shock_factor)[-1:]
    shapes = (states,), (states, *initial), (states, states), (states, *shocks), (series, states), (series,)
    for name, part, constant in zip(System._fields, system, shapes, strict=True):
        may_vary = not name.startswith("initial")
        expected = (times, *constant) if may_vary and isinstance(part, Varying) else constant
        if _shape(part) != expected:
            hint = " Wrap it in Varying if, and only if, its first axis is time." if may_vary else ""
            raise ValueError(f"{name} has shape {_shape(part)}, where {expected} was expected.{hint}")


def unfold(system: System, observations: Float[Any, "time series"]) -> Steps:
    """Check the shapes and mask what is missing. Everything takes the dtype of the observations."""
    _check(system, np.shape(observations))
    observations = jnp.asarray(observations, jnp.result_type(observations, float))
    system = jax.tree.map(lambda leaf: jnp.asarray(leaf, observations.dtype), system)
    observed = ~jnp.isnan(observations)

    # The loading is not masked by `observed`, so that a batch of data sets still shares it. A NaN in it that matters
    # moves to the noise variance, and so to the results.
    variance = jnp.where(jnp.isnan(_array(system.loading)).any(-1), jnp.nan, _array(system.noise_variance))
    loading = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), system.loading)

    parts: list[Any] = [system.transition, system.shock_factor, loading, Varying(jnp.where(observed, variance, 1))]
    parts += [Varying(observed.astype(observations.dtype)), Varying(jnp.where(observed, observations, 0))]
    constant: list[Any] = [None if isinstance(part, Varying) else part for part in parts]
    rows: list[Any] = [part.values if isinstance(part, Varying) else None for part in parts]
    return Steps(Start(system.initial_mean, system.initial_factor), Step(*constant), Step(*rows))
