"""The log predictive density of a panel, as a JAX function of everything in it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxbeta.data.rates import Rates
from jaxbeta.errors import InputError
from jaxbeta.models.discount.candidates import Candidates
from jaxbeta.models.discount.design import Design, by_series, of_series, on_grid
from jaxbeta_kernels import loops
from jaxbeta_kernels.arrays import grown
from jaxbeta_kernels.discount.monitor import Carry, Monitor, advance
from jaxbeta_kernels.discount.rule import Rule
from jaxbeta_kernels.discount.system import Shock, System


def _panel(name: str, given: Any, rates: Rates) -> Float[Array, "time series"]:
    array, shape = jnp.asarray(given, float), rates.values.shape
    if array.shape not in (shape, shape[:1], (shape[0], 1)):
        raise InputError(f"{name} has shape {array.shape}. Give a row for each time and a column a series: {shape}.")
    return jnp.broadcast_to(array.reshape(shape[0], -1), shape)


def working(rule: Rule, values: Any, rates: Rates) -> Float[Array, "time series"]:
    """Observations on the working scale. One outside the family's support becomes infinite, and has no density."""
    values = _panel("values", values, rates)
    linked = rule.family.working(jnp.where(jnp.isnan(values), 0.5, values))
    return jnp.where(jnp.isnan(values), jnp.nan, jnp.where(jnp.isnan(linked), jnp.inf, linked))


def with_offset(design: Design, offset: Any, rates: Rates) -> Design:
    """The design with one more state, fixed at 1, whose loading on the mean's predictor is the offset."""
    offset, old = _panel("offset", offset, rates).T, design.system
    last = np.eye(len(old.discount) + 1)[-1]
    system = dataclasses.replace(
        old,
        transition=grown(old.matrix, 1, 2) + np.diag(last),
        initial_mean=grown(old.initial_mean, 1, value=1),
        initial_covariance=grown(old.initial_covariance, 1, 2),
        discount=grown(old.discount, 1, value=1),
        blocks=grown(old.blocks, 1, value=-1),
        noise=grown(old.noise, 1, 2),
        loaded=None,
    )
    corner = np.outer(np.eye(design.loading.shape[2])[0], last)
    loading, monitor = grown(design.loading, 1) + offset[:, :, None, None] * corner, design.monitor
    monitor = monitor and monitor._replace(growth=grown(monitor.growth, 1), level=grown(monitor.level, 1))
    shocks = jax.tree.map(lambda x: grown(x, 1), design.shocks)
    if (grid := design.candidates) is not None:
        grid = Candidates(grown(grid.discount, 1, value=1), grown(grid.ratios, 1), grown(grid.start, 1))
    return design._replace(system=system, loading=loading, shocks=shocks, monitor=monitor, candidates=grid)


def total(
    rule: Rule, built: Design, values: Float[Any, "time series"], sizes: Float[Any, "#time #series grid"], learning: int
) -> Float[Array, ""]:
    """The sum over series and the times after `learning`. Each time averages over the grid, by the earlier values."""
    (sizes, grid), timed = on_grid(sizes, built), by_series(built, values.shape[1])
    return _total(rule, built.system, grid, built.monitor, *timed, values, sizes, learning)


@loops.jit
def _total(
    rule: Rule,
    system: System,
    grid: Candidates | None,
    monitor: Monitor | None,
    loading: Float[Array, "series time predictor state"],
    shocks: Shock | None,
    values: Float[Array, "time series"],
    sizes: Float[Array, "#time #series grid"],
    learning: int,
) -> Float[Array, ""]:
    scored = jnp.arange(len(values)) >= learning

    def lane(system: System, candidate: Candidates | None, *timed: Any) -> tuple[Array, Array | None]:
        system = system if candidate is None else candidate.applied(system)

        def step(carry: Carry, given: tuple[Any, ...]) -> tuple[Carry, tuple[Array, Array | None]]:
            carry, found, _, signal = advance(rule, system, monitor, carry, *given)
            return carry, (found.log_density, None if signal is None else signal.evidence)

        return jax.lax.scan(step, (system.start(), monitor and monitor.start()), timed)[1]

    def one(series: Array, *timed: Any) -> Array:
        found, evidence = jax.vmap(lane, (None, 0, None, None, 1, None))(of_series(system, series), grid, *timed)
        if evidence is None:  # The sum telescopes.
            return logsumexp(found.sum(axis=1)) - logsumexp(jnp.where(scored, 0, found).sum(axis=1))
        weights = jax.nn.log_softmax(jnp.pad(evidence[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1), axis=0)
        return logsumexp(weights + found, axis=0).sum(where=scored)

    sizes = jnp.broadcast_to(sizes, (*values.shape, sizes.shape[-1])).astype(values.dtype)
    return jax.vmap(one, (0, 0, 1, 1, 0))(jnp.arange(values.shape[1]), loading, values, sizes, shocks).sum()
