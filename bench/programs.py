"""The programs that `bench.offline` compiles, each as a function and its arguments."""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxbeta as jb
from jaxbeta.inference.sampling.program import POOL, Layout, advance_function, start_function
from jaxbeta.models.discount import batch, passes

Programs = list[tuple[Callable[..., Any], tuple[Any, ...]]]

MODELS = {
    "small": jb.HierarchicalBeta(jb.Trend(1) + jb.Offsets(), jb.Trend(1)),
    "default": jb.HierarchicalBeta(),
    "autoregression": jb.BetaAutoregression(max_order=3),
    "regression": jb.BetaRegression(mean=jb.Fourier(12, 1)),
    "arma": jb.BetaARMA(),
    "dirichlet": jb.DynamicDirichlet(),
    "dynamic_beta": jb.DynamicBeta(),
    "extended_dglm": jb.ExtendedDGLM(),
}


def _case(model: str = "default", length: int = 113, series: int = 3) -> tuple[Any, jb.Rates]:
    """A model by its name, on monthly noise."""
    values = np.random.default_rng(0).beta(100, 900, (length, series))
    values = values / values.sum(1, keepdims=True) if model == "dirichlet" else values
    rates = jb.read(pd.DataFrame(values, pd.date_range("2000", periods=length, freq="MS")).add_prefix("series "))
    return MODELS[model].resolve(rates), rates


def gradient(chains: int, **case: Any) -> Programs:
    """The log density and its gradient, near the start of so many chains. They lie in the last axis, as in a fit."""
    model, rates = _case(**case)
    sampler, problem = model.sampler(None), jax.device_put(model.problems(rates)[0])
    start, approximation = jax.jit(sampler.start)(problem)
    rng = np.random.default_rng(0)
    positions = jax.tree.map(lambda x: x[..., None] + rng.normal(0, 0.3, (*x.shape, chains)).astype(x.dtype), start)
    of_chain = jax.value_and_grad(lambda *arguments: sampler.log_weight(*arguments)[0])
    return [(jax.vmap(of_chain, (-1, None, None), -1), (positions, problem, approximation))]


def run(chains: int, sampler: str | None = None, **case: Any) -> Programs:
    """Those of a fit: one starts its chains, and one takes them through warm-up and sampling."""
    model, rates = _case(**case)
    moves = model.sampler(sampler)
    pooled = moves.pooled(POOL)
    moves, layout = pooled or moves, Layout(chains, shared=True, pool=chains if pooled else 1)
    inputs = np.zeros((chains, 2), np.uint32), jax.device_put(model.padded(model.problems(rates)[0]))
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
