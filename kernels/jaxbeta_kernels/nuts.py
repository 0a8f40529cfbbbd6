"""BlackJAX's NUTS (Hoffman and Gelman 2014) and its dual averaging, in the dtype of the caller's arrays."""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Position = Float[Array, " position"]


class Info(NamedTuple):
    """What one trajectory did."""

    acceptance: Float[Array, ""]
    steps: Int[Array, ""]
    diverging: Bool[Array, ""]


def trajectory(
    key: PRNGKeyArray,
    log_density: Callable[[Position], Float[Array, ""]],
    position: Position,
    step_size: Float[Array, ""],
    variances: Position,
    doublings: int = 10,
) -> tuple[Position, Info]:
    """One transition, with these `variances` as the inverse masses, of fewer than 2 ** `doublings` steps."""
    # BlackJAX weighs a trajectory in JAX's default dtype, so it must run in that. The density keeps its own.
    dtype = step_size.dtype
    nuts = blackjax.nuts(
        lambda x: log_density(x.astype(dtype)).astype(float),
        step_size.astype(float),
        variances.astype(float),
        max_num_doublings=doublings,
    )
    with jax.default_matmul_precision("highest"):  # For BlackJAX's own products.
        moved, info = nuts.step(key, nuts.init(position.astype(float)))
    statistics = Info(info.acceptance_rate.astype(dtype), info.num_integration_steps, info.is_divergent)
    return moved.position.astype(dtype), statistics


def averaging_from(step_size: Float[Array, ""]) -> DualAveragingAdaptationState:
    """A fresh start of dual averaging. BlackJAX's own has Python numbers, which would take the default dtype."""
    return jax.tree.map(lambda x: jnp.asarray(x, step_size.dtype), dual_averaging_adaptation(0.8)[0](step_size))


def averaged(
    averaging: DualAveragingAdaptationState, info: Info, target: float | Array, last: Bool[Array, ""]
) -> tuple[DualAveragingAdaptationState, Float[Array, ""]]:
    """Dual averaging after one more trajectory, and the next step size, which after the `last` is the average."""
    averaging = dual_averaging_adaptation(target)[1](averaging, info.acceptance)
    return averaging, jnp.exp(jnp.where(last, averaging.log_step_size_avg, averaging.log_step_size))
