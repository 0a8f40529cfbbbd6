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

from jaxbeta.arithmetic import arithmetic
from jaxbeta.components.evolution import Discount
from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError, count
from jaxbeta.models.discount import groups as grouping
from jaxbeta.models.discount import likelihood
from jaxbeta_kernels import loops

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
    combinations = list(itertools.product(factors, repeat=len(names)))
    panels = model._panels([(_with(model, combination), rates) for combination in combinations], False, "float64")
    tables = [grouping.scores(rates, p.mean, p.log_likelihood, p.log_density, model.learning) for p in panels]
    return pd.concat(tables, keys=combinations, names=names)


def by_grid(model: Any, rates: Rates, factors: Sequence[float]) -> Any:
    """The model at the best combination."""
    totals = grid_scores(model, rates, factors)["log_predictive_density"].groupby(_names(model)).sum()
    return _with(model, np.atleast_1d(totals.idxmax()).tolist())


def by_gradient(model: Any, rates: Rates, steps: int) -> Any:
    """The model at the best point that Adam visits, moving the logits of the discounts.

    In place of a grid of precisions, each series has one, which climbs with the discounts from its posterior mean.
    """
    import optax  # It takes a while to load, and no command needs it.

    _names(model)
    # The gradient has no noise to average out, so a short memory settles sooner.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, count("steps", steps, 1)), b1=0.5, b2=0.8)
    grid, point = model._sizes(rates), {"logits": logit(np.minimum(_factors(model), 0.995))}
    if grid.shape[-1] > 1:
        (panel,) = model._panels([(model, rates)], False, "float64")
        point["sizes"] = grid[0, 0] @ panel.weight[-1]

    def loss(point: dict[str, Array]) -> Array:
        built = _with(model, jax.nn.sigmoid(point["logits"]))._design(rates)
        sizes = point["sizes"].clip(grid.min(), grid.max())[None, :, None] if "sizes" in point else grid
        values = model._working(rates)
        return -likelihood.total(model._rule(), built, values, sizes, model.learning)

    @loops.jit
    def descend(point: dict[str, Array], state: Any) -> tuple[dict[str, Array], Any, Array]:
        value, gradient = jax.value_and_grad(loss)(point)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(point, change), state, value

    visited, losses = [], []
    with arithmetic("float64"):
        state = jax.device_get(optimiser.init(point))
        for _ in range(steps):
            visited.append(point["logits"])
            point, state, value = jax.device_get(descend(point, state))
            losses.append(value)
    if not np.isfinite(losses).any():
        raise InputError("The filter fails at the model's own discounts. Fit the model to see where, or give factors.")
    return _with(model, expit(visited[np.nanargmin(losses)]).tolist())
