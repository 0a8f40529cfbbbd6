"""Checking the parameters that a simulation holds fixed."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbeta.errors import InputError, require_known

_RANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "finite": np.isfinite,
    "positive": lambda x: (x > 0) & (x < np.inf),
    "0 or more": lambda x: (x >= 0) & (x < np.inf),
    "between 0 and 1": lambda x: (x > 0) & (x < 1),
}


def fixed(name: str, value: Any, shape: tuple[int, ...], within: str) -> Float[np.ndarray, "*shape"]:
    """`value` broadcast to `shape`, where a last size of −1 stands for a list of any length."""
    is_list = shape[-1:] == (-1,)
    try:
        array = np.asarray(value, float)
        array = array[:, None] if array.ndim == 1 and shape[1:] == (1,) else array  # The path of a lone series.
        array = np.broadcast_to(array, (*shape[:-1], array.shape[-1]) if is_list else shape)
    except (TypeError, ValueError, IndexError) as error:
        one = "a list of numbers" if is_list else "a number"
        several = f", or one for each of {shape[0]} series" if is_list else f", or have shape {shape}" * bool(shape)
        raise InputError(f"The parameter {name} must be {one}{several}.") from error
    if not (valid := _RANGES[within](array)).all():
        raise InputError(f"The parameter {name} must be {within}, not {array[~valid][0]:g}.")
    return array


def by_series(parameters: Mapping[str, Any], ranges: Mapping[str, str], series: int) -> list[dict[str, Any]]:
    """Each series' share of `parameters`, whose names and ranges are in `ranges`. Coefficients are lists."""
    require_known("parameter", parameters, ranges)
    arrays = {
        name: fixed(name, value, (series, -1) if name.endswith("coefficients") else (series,), ranges[name])
        for name, value in parameters.items()
    }
    return [{name: array[i] for name, array in arrays.items()} for i in range(series)]
