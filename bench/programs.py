"""The programs that `bench.offline` compiles, each as a function and its arguments."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from numpyro.infer import NUTS

import jaxbeta as jb
from bench.peers import hierarchical_problem, numpyro_hierarchical
from jaxbeta.config import load_config
from jaxbeta.inference.sampling.program import Layout, advance_function, start_function
from jaxbeta.models.discount import batch, passes

Programs = list[tuple[Callable[..., Any], tuple[Any, ...]]]

MODELS = {
    "paper": jb.HierarchicalBeta(jb.Trend(2) + jb.Seasonal(12) + jb.Offsets(), jb.Trend(2) + jb.Offsets()),
    "small": jb.HierarchicalBeta(jb.Trend(1) + jb.Offsets(), jb.Trend(1)),
    "default": jb.HierarchicalBeta(),
    "autoregression": jb.BetaAutoregression(max_order=3),
    "regression": jb.BetaRegression(mean=jb.Fourier(12, 1)),
    "arma": jb.BetaARMA(),
    "dirichlet": jb.DynamicDirichlet(),
    "dynamic_beta": jb.DynamicBeta(),
    "extended_dglm": jb.ExtendedDGLM(),
}


def _case(model: str, length: int = 113, series: int = 3) -> tuple[Any, jb.Rates]:
    """A model by its name, on monthly noise; or by the folder of a reference problem, on its data."""
    if model not in MODELS:
        rates = jb.read(Path(model, "data.csv"))
        return load_config(Path(model, "model.toml")).model.resolve(rates), rates
    values = np.random.default_rng(0).beta(100, 900, (length, series))
    values = values / values.sum(1, keepdims=True) if model == "dirichlet" else values
    rates = jb.read(pd.DataFrame(values, pd.date_range("2000", periods=length, freq="MS")).add_prefix("series "))
    return MODELS[model].resolve(rates), rates


def sweep(sampler: str, chains: int, **case: Any) -> Programs:
    """One sweep of so many chains."""
    model, rates = _case(**case)
    moves, problem = model.sampler(sampler), jax.device_put(model.problems(rates)[0])
    keys = jax.random.split(jax.random.key(0), chains)
    states, tunings = jax.eval_shape(jax.vmap(moves.init, (0, None)), keys, problem)
    return [(jax.vmap(moves.step, (0, 0, None, 0)), (keys, states, problem, tunings))]


def run(sampler: str, chains: int, **case: Any) -> Programs:
    """Those of a fit: one starts its chains, and one takes them through warm-up and sampling."""
    model, rates = _case(**case)
    moves, layout = model.sampler(sampler), Layout(chains, shared=True)
    inputs = np.zeros((chains, 2), np.uint32), jax.device_put(model.problems(rates)[0])
    leaves, recorded = jax.eval_shape(start := start_function(moves, layout), *inputs)
    advance = advance_function(moves, layout, tuple(name for entry in recorded for name in entry), 8)
    return [(start, inputs), (advance, (*inputs, jax.tree.leaves(leaves), np.zeros(4, np.int32)))]


def filter_passes(**case: Any) -> Programs:
    """A filter's forward and backward pass, with the arguments that a fit gives them."""
    (model, rates), found = _case(**case), {}

    def noted(function: Any, *arguments: Any) -> Any:
        found[function] = arguments
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(function.__wrapped__, *arguments))

    spies = {name: functools.partial(noted, getattr(passes, name)) for name in ("_forward", "_backward")}
    with mock.patch.multiple(passes, **spies):
        passes.run_tile(batch.cast(next(iter(model._lanes(rates))), jax.dtypes.canonicalize_dtype(float)), True)
    return [(function.__wrapped__, arguments) for function, arguments in found.items()]


def nuts(model: str, chains: int) -> Programs:
    """One draw of NumPyro's NUTS in each chain, on a reference problem of the paper's model."""
    problem = hierarchical_problem.Problem(Path(model))
    kernel = NUTS(lambda: numpyro_hierarchical.model(problem))
    state = jax.eval_shape(lambda key: kernel.init(key, 0), jax.random.key(0))
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct((chains, *x.shape), x.dtype), state)
    return [(jax.vmap(lambda state: kernel.sample(state, (), {})), (states,))]
