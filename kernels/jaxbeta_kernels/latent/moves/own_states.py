"""Redrawing each series' independent states, with its fixed seasons and coefficients, by a Hamiltonian trajectory.

Where the Gaussian approximation is good, one step is a new draw. Runs of zeros and small counts take several.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.arrays import cholesky_and_inverse, matmul, select
from jaxbeta_kernels.compiler import is_parallel
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Coefficients, Independent, IndependentState, SeriesScales
from jaxbeta_kernels.latent.problem import State
from jaxbeta_kernels.latent.sites import Column, Scatter
from jaxbeta_kernels.latent.splitting import LENGTH, Position, half_square, jittered, trajectory
from jaxbeta_kernels.latent.usual import Usual
from jaxbeta_kernels.metropolis import acceptance, log_uniform, normal_like
from jaxbeta_kernels.statespace.information import Conditionals, Path

_MOST_STEPS = 10
_COLUMNS: Any = Conditionals(None, None, 0, None, None, 0)  # type: ignore[arg-type]


class _Regression(NamedTuple):
    """The coefficients' Gaussian approximation with the moving states integrated out (de Jong 1991)."""

    conditionals: Conditionals
    """Of the moving draws, if the coefficients are zero."""
    effects: Path
    """What each coefficient takes from their centres."""
    mean: Coefficients
    root: Float[Array, "series coefficient coefficient"]
    """Of the precision."""
    inverse: Float[Array, "series coefficient coefficient"]

    def given(self, coefficients: Coefficients) -> Conditionals:
        def shifted(centre: Array, effects: Array) -> Array:
            return centre - (effects * coefficients[:, None]).sum(0)

        return self.conditionals._replace(centre=jax.tree.map(shifted, self.conditionals.centre, self.effects))


def _regression(each: Independent, scales: SeriesScales, weight: Panel, linear: Panel) -> _Regression:
    design = each.design[:-1]
    columns = jnp.concatenate([weight * design, (linear - weight * each.design[-1])[None]])
    found = jax.vmap(each.condition, (None, None, 0), _COLUMNS)(scales, weight, columns)

    def products(left: Array, right: Array) -> Array:
        if is_parallel():  # CUDA's compiler fuses a matrix product with what comes before, and then fails to tile it.
            return jnp.moveaxis((left[:, None] * right).sum((*range(2, left.ndim - 1), -1)), -1, 0)
        return jnp.einsum("a...it,b...it->iab", left, right, precision="highest")

    standardised = jax.tree.map(jnp.divide, found.centre, found.sd)
    seen = products(design, columns)
    unexplained = seen - sum(products(x[:-1], x) for x in standardised)
    slope = unexplained[..., -1] - (found.slope[:-1] * found.evolution.initial_mean).sum(1).T
    # The difference loses digits to very precise data, so the proposal allows for that much rounding.
    ridge = jnp.eye(len(design), dtype=seen.dtype) * (1 + 30 * jnp.finfo(seen.dtype).eps * seen[..., :-1])
    root, inverse = cholesky_and_inverse(unexplained[..., :-1] + ridge)
    mean = matmul(inverse.mT, matmul(inverse, slope[..., None])).swapaxes(0, 1)
    last, effects = (jax.tree.map(lambda x, part=part: x[part], found.centre) for part in (-1, slice(-1)))
    return _Regression(found._replace(centre=last), effects, mean, root, inverse)


def move(
    key: PRNGKeyArray, each: Independent, scatter: Scatter, state: State, usual: Usual, steps: Column
) -> tuple[IndependentState, Column]:
    """The new states, and each series' acceptance probability."""
    now, common = state.each, state.mean.signal
    assert now is not None
    approximation = usual.approximation(scatter, state)
    fit = _regression(each, each.scales(now), approximation.weight, approximation.less(common).linear)
    spread = fit.inverse.transpose(1, 2, 0)[..., None]

    def place(position: Position) -> IndependentState:
        white, standardised = position.turning
        coefficients = fit.mean + (spread * standardised[:, None]).sum(0)
        path, states = fit.given(coefficients).unwhiten(white)
        signal = each.moving_signal(states) + each.fixed_signal(coefficients)
        return now._replace(path=path, coefficients=coefficients, signal=signal)

    def excess(position: Position) -> tuple[Float[Array, ""], Column]:
        at = place(position)
        sites = scatter.data.log_joint(scatter.sites(common + at.signal, state.mean_noise)).sum(1)
        found = (sites + each.log_density(at.path))[:, None] - 0.5 * (at.coefficients**2).sum(0)
        found += half_square(position.turning, steps.shape)
        return found.sum(), found

    def force(position: Position) -> tuple[Column, Position, tuple]:
        gradient, value = jax.grad(excess, has_aux=True)(position)
        return value, gradient, ()

    standardised = matmul(fit.root.mT, (now.coefficients - fit.mean).swapaxes(0, 1)).swapaxes(0, 1)
    origin = Position((fit.given(now.coefficients).whiten(now.path)[0], standardised))
    momentum, normals = normal_like(key, (origin, jnp.stack([steps] * 3)))
    count = jnp.round(jnp.minimum(LENGTH / steps.min(), _MOST_STEPS))
    steps = jittered(jnp.minimum(steps, LENGTH / count), normals[2])
    end, log_ratio, _ = trajectory(force, origin, momentum, steps, count.astype(jnp.int32), most=_MOST_STEPS)
    accept, new = log_uniform(normals) < log_ratio, place(end)
    moved = select(accept, new[2:], now[2:])
    return IndependentState(now.scales, now.shared, *moved), acceptance(log_ratio)
