"""Running a system forwards without data: the moments of a forecast, and simulation."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, PRNGKeyArray

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, require_known
from jaxbeta.inference.sampling.outcome import grid as coordinates
from jaxbeta.models.discount import design, links
from jaxbeta.models.discount.batch import cast
from jaxbeta.models.discount.candidates import Candidates
from jaxbeta.models.parameters import fixed
from jaxbeta_kernels import loops
from jaxbeta_kernels.discount import State, System
from jaxbeta_kernels.discount import filter as kernel
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Moments


@loops.jit
def _ahead(system: System, grid: Candidates | None, *given: Any) -> Moments:
    def lane(candidate: Candidates | None, *given: Any) -> Moments:
        return kernel.ahead(system if candidate is None else candidate.applied(system), *given)

    return jax.vmap(jax.vmap(lane, (0, 0, None, None), 1), (None, 0, 0, 0), 1)(grid, *given)


def ahead(built: design.Design, grid: Candidates | None, state: State, start: int) -> Moments:
    """The predictors' moments by time, series and grid, from the row `start` of the design on."""
    later = jax.tree.map(lambda x: x[:, start:], design.by_series(built, len(state.held)))
    given = design.of_series(built.system, 0), grid, state, *later
    return jax.device_get(_ahead(*cast(given, state.held.dtype.name)))


@loops.jit
def _simulate(key: PRNGKeyArray, rule: Rule, system: System, *arrays: Array) -> tuple[Array, Array, Array]:
    def one(series: Array, *arrays: Any) -> tuple[Array, Array, Array]:
        return kernel.simulate(jax.random.fold_in(key, series), rule, design.of_series(system, series), *arrays)

    return jax.vmap(one, out_axes=1)(jax.numpy.arange(len(arrays[0])), *arrays)


def simulate(
    key: PRNGKeyArray, rule: Rule, built: design.Design, grid: Rates, parameters: Mapping[str, Any], size: Any
) -> tuple[Rates, xr.Dataset]:
    """Data and their truth. The states of a predictor that `parameters` fix are left out of the truth."""
    family, shape = rule.family, grid.values.shape
    predictors = [("mu", "mean", family.link), ("precision", "precision", "log")][: built.loading.shape[2]]
    require_known("parameter", parameters, ["mu"] if family.discrete and len(predictors) == 1 else ["mu", "precision"])
    given = [
        links.LINKS[link](fixed(name, parameters[name], shape, links.RANGES[link]))
        if name in parameters
        else np.full(shape, np.nan)
        for name, _, link in predictors
    ]
    loading, shocks = design.by_series(built, shape[1])
    arrays = rule, built.system, loading, np.broadcast_to(size, shape).T, np.stack(given).T, shocks
    dtype = jax.dtypes.canonicalize_dtype(float).name
    working, linear, states = cast(jax.device_get(_simulate(key, *cast(arrays, dtype))), "float64")

    truth: dict[str, np.ndarray] = {}
    for number, (name, prefix, link) in enumerate(predictors):
        truth |= {name: links.INVERSES[link](linear[..., number]), f"{prefix}_predictor": linear[..., number]}
        if name not in parameters:
            truth |= {key: (states * rows).sum(-1) for key, rows in built.outputs.items() if key.startswith(prefix)}
    values = working if family.discrete else links.INVERSES[family.link](working)
    positive = family.link == "log" and not family.discrete
    if np.isinf(values).any() or (positive and (values == 0).any()):
        raise InputError("The simulated values overflow. Give the components a smaller initial_sd or evolution.")
    data = dataclasses.replace(grid, values=values, exact_logits=working if grid.support == "unit" else None)
    return data, xr.Dataset({name: (("time", "series"), value) for name, value in truth.items()}, coordinates(grid))
