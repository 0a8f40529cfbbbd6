"""An observation's own unknowns, such as cutpoints."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbeta.components.observations.kinds import Observation
from jaxbeta.errors import InputError
from jaxbeta_kernels import loops
from jaxbeta_kernels.observations.ordered import CUTPOINTS


def unknown_names(observation: Observation) -> list[str]:
    """The names of the observation's own unknowns in the posterior."""
    size = len(observation.start())
    return list(jax.eval_shape(observation.named, jax.ShapeDtypeStruct((size,), "float32"))) if size else []


def true_unknowns(
    observation: Observation, key: PRNGKeyArray, fixed: Mapping[str, Any], series: int = 0
) -> dict[str, Any]:
    """Those unknowns for a simulation: the ones among `fixed`, and the rest from the prior.

    Given the number of `series` in a panel, those that each series has to itself are arrays.
    """
    if not len(observation.start()):
        return {}
    drawn = _from_prior(observation, key, series if len(observation.series_start()) else 0)
    truth = {name: _true(name, fixed.get(name, value), value.shape) for name, value in drawn.items()}
    lower, upper = np.broadcast_arrays(truth.get(CUTPOINTS[0], -np.inf), truth.get(CUTPOINTS[1], np.inf))
    for low, high in zip(lower[lower >= upper][:1], upper[lower >= upper], strict=False):
        raise InputError(f"lower_cutpoint must be below upper_cutpoint, not {low:g} and {high:g}. Give both.")
    return truth


def _true(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError) as error:
        each = ", or one for each series" if shape else ""
        raise InputError(f"The parameter {name} must be a number{each}.") from error
    if not np.isfinite(array).all():
        raise InputError(f"The parameter {name} must be finite.")
    return array if shape else float(array)


@functools.partial(loops.jit, static_argnums=2)
def _from_prior(observation: Observation, key: PRNGKeyArray, series: int) -> dict[str, Array]:
    shared = observation.sample_prior(key, jnp.result_type(float))
    if not series:
        return observation.named(shared)

    def one(key: PRNGKeyArray) -> dict[str, Array]:
        return observation.of_series(shared, observation.sample_series(key, shared))[0]

    # Folding in a small number would give one of the keys that `sample_prior` splits off.
    return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, 2**31 - 1), series))
