"""Choosing discounts by the log predictive density: over a grid, or by gradient."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import expit, logit

from jaxbeta.components.evolution import Discount
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.inference.settings import Settings, arithmetic, count

_MOST_COMBINATIONS = 10_000


def _discounted(model: Any) -> list[tuple[str, Any]]:
    parts = [(f"{name}_{p.kind}", p) for name, component in model._predictors().items() for p in component.parts]
    return [(name, part) for name, part in parts if isinstance(getattr(part, "evolution", None), Discount)]


def _factors(model: Any) -> list[Any]:
    return jax.tree.leaves([part.evolution for _, part in _discounted(model)])


def _names(model: Any) -> list[str]:
    """A name for each factor, numbered where a kind of component has several."""
    names = [name for name, part in _discounted(model) for _ in jax.tree.leaves(part.evolution)]
    if not names:
        raise InputError("The model has no discount to choose. Give a component evolution=Discount(0.95).")
    return [f"{name}_{names[:k].count(name) + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]


def _with(model: Any, factors: Any) -> Any:
    return eqx.tree_at(_factors, model, list(factors))


def grid_scores(model: Any, rates: Rates, factors: Sequence[float]) -> pd.DataFrame:
    """The scores, indexed by each discount and the series."""
    names, factors = _names(model), np.unique(Discount(factors).factor).tolist()
    if not 0 < len(factors) ** len(names) <= _MOST_COMBINATIONS:
        raise InputError(
            f"{len(factors)} factors for {len(names)} discounts make {len(factors) ** len(names):,} combinations. "
            f"Ask for 1 to {_MOST_COMBINATIONS:,}, or choose the discounts by gradient."
        )
    combinations, tables = list(itertools.product(factors, repeat=len(names))), []
    with arithmetic("float64"):
        for start in range(0, len(combinations), 256):
            jobs = [(_with(model, combination), rates) for combination in combinations[start : start + 256]]
            tables += [model.scores(groups, rates, None) for groups in model.infer(jobs, Settings())]
    return pd.concat(tables, keys=combinations, names=names)


def by_grid(model: Any, rates: Rates, factors: Sequence[float]) -> Any:
    """The model at the best combination."""
    totals = grid_scores(model, rates, factors)["log_predictive_density"].groupby(_names(model)).sum()
    return _with(model, np.atleast_1d(totals.idxmax()).tolist())


def by_gradient(model: Any, rates: Rates, steps: int) -> Any:
    """The model at the best point that Adam visits, moving the logits of the discounts."""
    import optax  # It takes a while to load, and no command needs it.

    _names(model)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, count("steps", steps, 1)))

    def loss(logits: Array) -> Array:
        return -_with(model, jax.nn.sigmoid(logits)).log_predictive_density(rates)

    @jax.jit
    def descend(start: Array) -> tuple[Array, Array]:
        def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(loss)(carry[0])
            change, state = optimiser.update(gradient, carry[1])
            return (optax.apply_updates(carry[0], change), state), (value, carry[0])

        return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[1]

    with arithmetic("float64"):
        values, visited = jax.device_get(descend(logit(np.minimum(_factors(model), 0.995))))
    if not np.isfinite(values).any():
        raise InputError("The filter fails at the model's own discounts. Fit the model to see where, or give factors.")
    return _with(model, expit(visited[np.nanargmin(values)]).tolist())
