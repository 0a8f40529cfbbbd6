"""The description of a linear Gaussian system, and its form step by step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbeta_kernels.statespace.transition import Sparse, Transition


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
    """A system with its data. A missing value becomes a 0 with no loading and unit noise, which says nothing."""

    system: System
    loading: Float[Array, "time series state"]
    noise_variance: Float[Array, "time series"]
    values: Float[Array, "time series"]
    observed: Bool[Array, "time series"]

    @property
    def times(self) -> Array:
        return jnp.arange(len(self.values), dtype="int32")

    def transition(self, time: Array) -> Transition:
        return _at(self.system.transition, time)

    def shock_factor(self, time: Array) -> Float[Array, "state shock"]:
        return _at(self.system.shock_factor, time)

    @property
    def shocks(self) -> int:
        return _shape(self.system.shock_factor)[-1]

    @property
    def separate_start(self) -> bool:
        """Whether θ₀ must be kept out of the covariances: float32 cannot hold a vague prior beside precise data."""
        return self.values.dtype.itemsize < 8


def _at(part: Any, time: Array) -> Any:
    if isinstance(part, Varying):
        return jax.lax.dynamic_index_in_dim(part.values, time, keepdims=False, allow_negative_indices=False)
    return part


def _shape(part: Any) -> tuple[int, ...]:
    if isinstance(part, Sparse):
        return part.diagonals.shape[-1:] * 2
    return jnp.shape(part.values if isinstance(part, Varying) else part)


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
    _check(system, jnp.shape(observations))
    observations = jnp.asarray(observations, jnp.result_type(observations, float))
    system = jax.tree.map(lambda leaf: jnp.asarray(leaf, observations.dtype), system)
    observed = ~jnp.isnan(observations)
    loading, noise = (part.values if isinstance(part, Varying) else part[None] for part in system[-2:])
    masked = jnp.where(observed[..., None], loading, 0), jnp.where(observed, noise, 1)
    return Steps(system, *masked, jnp.where(observed, observations, 0), observed)
