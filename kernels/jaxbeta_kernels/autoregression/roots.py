"""The jump by reciprocal roots: one order up or down, by the birth or death of the negative root nearest zero.

A birth multiplies the lag polynomial by 1 + rL, so the innovations become ξₜ + rξₜ₋₁. Its size r is proposed from
the slope and the curvature of the likelihood at r = 0, where the two orders agree.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbeta_kernels.arrays import select
from jaxbeta_kernels.autoregression.posterior import Problem, State, log_likelihood, log_posterior, means
from jaxbeta_kernels.autoregression.priors import Order, Prior, RootPrior, Shares, in_use, with_root
from jaxbeta_kernels.autoregression.proposal import CutLogistic, log_logistic
from jaxbeta_kernels.beta import mean_information
from jaxbeta_kernels.metropolis import acceptance

_GRID = 128


def _polynomial(order: Order, weights: Shares, size: Float[Array, "..."]) -> Float[Array, "..."]:
    """zᵏ − α₁zᵏ⁻¹ − … − αₖ at z = −size."""

    def horner(lag: Array, total: Array) -> Array:
        return jnp.where(lag <= order, -size * total - weights[lag], total)

    return jax.lax.fori_loop(1, len(weights) - 1, horner, jnp.ones_like(size))


def _grow(prior: Prior, order: Order, shares: Shares, size: Array) -> tuple[Shares, Array]:
    """The shares after a birth from `order`, and the log Jacobian of the map."""
    if isinstance(prior, RootPrior):
        position, k = jnp.arange(len(shares)), order.astype(shares.dtype)
        direction = k * (position == order + 1) - (k - 1) * (position == order) - (position == 1)
        return shares + size * direction, jnp.log(k)
    return with_root(shares, size), jnp.log((1 + size) * jnp.abs(_polynomial(order, shares, size)))


def _nearest_root(prior: Prior, order: Order, shares: Shares) -> Float[Array, ""]:
    """The size of the negative root nearest zero that a grid can bracket, or NaN without one."""
    if isinstance(prior, RootPrior):
        return shares[order] / (order - 1)
    grid = jnp.linspace(0, 1, _GRID, dtype=shares.dtype) ** 2

    def refine(_: Array, bracket: Array) -> Array:
        sizes = bracket[0] + (bracket[1] - bracket[0]) * grid
        crossed = _polynomial(order, shares, sizes) >= 0
        return jnp.where(crossed.any(), jax.lax.dynamic_slice(sizes, [jnp.argmax(crossed) - 1], [2]), bracket)

    found = (_polynomial(order, shares, grid) >= 0).any()
    return jnp.where(found, jax.lax.fori_loop(0, shares.dtype.itemsize, refine, grid[:: _GRID - 1]).mean(), jnp.nan)


def _shrink(prior: Prior, order: Order, shares: Shares, size: Array) -> Shares:
    """The shares of `order` from which a birth of this size leads to `shares`."""
    if isinstance(prior, RootPrior):
        smaller = _grow(prior, order, shares, -size)[0]
    else:
        _, lags = jax.lax.scan(lambda last, lag: (lag - size * last,) * 2, -jnp.ones_like(size), shares[1:-1])
        smaller = jnp.concatenate([shares[:1] / (1 + size), lags, shares[-1:] / (1 + size)])
    return jnp.where(in_use(order, len(shares)), smaller, 0)


def _birth_proposal(state: State, problem: Problem) -> CutLogistic:
    """The distribution of the new root's size. A size above α₁ cannot be accepted, which bounds its spread."""

    def along(size: Array) -> tuple[Array, Array]:
        shares = _grow(problem.prior, state.order, state.shares, size)[0]
        mu, nu = means(shares, problem)
        return log_likelihood(state._replace(shares=shares), problem).sum(), jnp.log(mu / nu)

    zero = jnp.zeros_like(state.precision)
    (_, logit_mean), (slope, slopes) = jax.jvp(along, (zero,), (zero + 1,))
    information = mean_information(logit_mean, jnp.log(state.precision)) * slopes**2
    return CutLogistic.near(slope, jnp.sum(information, where=~jnp.isnan(problem.logit)) + 4 / state.shares[1] ** 2)


def root_jump(noise: Float[Array, " 3"], state: State, problem: Problem) -> tuple[State, Float[Array, ""]]:
    """One attempt, from standard logistic noise: the new state, and the probability that it had of acceptance."""
    prior, birth = problem.prior, noise[0] > 0
    order = jnp.where(birth, state.order, state.order - 1)
    dying = _nearest_root(prior, state.order, state.shares)
    low = State(order, jnp.where(birth, state.shares, _shrink(prior, order, state.shares, dying)), state.precision)

    proposal = _birth_proposal(low, problem)
    size = jnp.where(birth, proposal.draw(noise[1]), dying)
    grown, log_jacobian = _grow(prior, order, low.shares, size)
    high = State(order + 1, jnp.where(birth, grown, state.shares), state.precision)

    heights = jax.vmap(log_posterior, (0, None))(jax.tree.map(lambda *x: jnp.stack(x), low, high), problem)
    located, log_slope = proposal.locate(size)
    log_ratio = heights[1] - heights[0] + log_jacobian - log_logistic(located) - log_slope
    reversible = jnp.abs(_nearest_root(prior, high.order, high.shares) - size) <= 1e-3 * size
    possible = reversible & (order >= problem.orders[0]) & (order < problem.orders[-1])
    probability = jnp.where(possible, acceptance(jnp.where(birth, log_ratio, -log_ratio)), 0)
    ends_high = birth == (jax.nn.sigmoid(noise[2]) < probability)
    return select(ends_high, high, low), probability
