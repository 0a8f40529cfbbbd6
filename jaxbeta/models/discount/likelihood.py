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
from jaxbeta.models.discount.design import Design, of_series
from jaxbeta_kernels.discount import System, run
from jaxbeta_kernels.discount.rule import Rule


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

    def grown(array: Array, axes: int = 1, value: int = 0) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, 1)] * axes, constant_values=value)

    system = dataclasses.replace(
        old,
        transition=grown(old.matrix, 2) + np.diag(last),
        initial_mean=grown(old.initial_mean, value=1),
        initial_covariance=grown(old.initial_covariance, 2),
        discount=grown(old.discount, value=1),
        blocks=grown(old.blocks, value=-1),
        noise=grown(old.noise, 2),
    )
    corner = np.outer(np.eye(design.loading.shape[2])[0], last)
    return design._replace(system=system, loading=grown(design.loading) + offset[:, :, None, None] * corner)


@jax.jit
def total(
    rule: Rule,
    system: System,
    loading: Float[Array, "#series time predictor state"],
    values: Float[Array, "time series"],
    sizes: Float[Array, "#time #series grid"],
    learning: int,
) -> Float[Array, ""]:
    """The sum over series, each averaged over the grid with the weights that its learning period leaves."""
    sizes = jnp.broadcast_to(sizes, (len(sizes), values.shape[1], sizes.shape[-1]))
    loading = jnp.broadcast_to(loading, (values.shape[1], *loading.shape[1:]))
    learnt = jnp.arange(len(values)) < learning

    def one(series: Array, loading: Array, values: Array, sizes: Array) -> Array:
        densities = jax.vmap(lambda size: run(rule, of_series(system, series), loading, values, size)[1].log_density)
        found = densities(sizes.T)
        return logsumexp(found.sum(axis=1)) - logsumexp(jnp.where(learnt, found, 0).sum(axis=1))

    return jax.vmap(one, (0, 0, 1, 1))(jnp.arange(values.shape[1]), loading, values, sizes).sum()
