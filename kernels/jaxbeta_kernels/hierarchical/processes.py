"""The Gibbs steps on the states and the scales of one process: the mean's or the dispersion's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import helmert

from jaxbeta_kernels.arrays import matmul
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.process import Process
from jaxbeta_kernels.latent.record import Draw
from jaxbeta_kernels.latent.system import States, copies_of, signal, split, system_of
from jaxbeta_kernels.statespace import draw_states
from jaxbeta_kernels.statespace.likelihood import Panel


class Unknowns(NamedTuple):
    """Those of a process: its scales, the states θ₁ to θ_T of `system_of`, and the signal that they add up to."""

    scales: Scales
    states: States
    signal: Panel


def draw_process(
    key: PRNGKeyArray, process: Process, scales: Scales, values: Panel, variance: Float[Array, " series"]
) -> Unknowns:
    """All the states, given values that are their signal plus normal noise; and then the scales, given their shocks."""
    parts = copies_of(process, scales)
    state_key, *scale_keys = jax.random.split(key, 1 + len(parts))
    drawn = draw_states(state_key, system_of(parts, jnp.broadcast_to(variance, values.shape)), values)

    new_scales = []
    given = zip(scale_keys, process.parts.values(), parts, split(parts, drawn.shocks, shocks=True), strict=True)
    for scale_key, dynamics, part, shocks in given:
        times, copies, _ = shocks.shape
        new_scales.append(dynamics.prior.update(scale_key, part.scales[0], shocks, times * copies))
    return Unknowns(jnp.concatenate(new_scales), drawn.states[1:], signal(parts, drawn.states[1:], process.series))


def constant_process(constants: Float[Array, " series"], times: int) -> Unknowns:
    """A constant for each series, and no scales. The states are their average and their contrasts."""
    contrasts = matmul(helmert(len(constants)).astype(constants.dtype), constants)
    states = jnp.concatenate([constants.mean(keepdims=True), contrasts])
    return Unknowns(constants[:0], jnp.tile(states, (times, 1)), jnp.tile(constants, (times, 1)))


def draws_of(process: Process, unknowns: Unknowns) -> dict[str, Draw]:
    """For each part of the process. They hold no shocks, which only heavy tails would record."""
    found, parts = {}, copies_of(process, unknowns.scales)
    for (name, dynamics), part, states in zip(process.parts.items(), parts, split(parts, unknowns.states), strict=True):
        factor = dynamics.prior.factor(part.scales[0])
        found[name] = Draw(factor, jnp.diagonal(dynamics.matrix), part.by_series(states), None)
    return found
