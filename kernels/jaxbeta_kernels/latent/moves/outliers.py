"""A jump between the two accounts of a surprising value: an outlier of the noise, or a bump in the series' states.

Gibbs steps take hundreds of sweeps to pass from one to the other, since a small weight and a large noise each wait for
the other. Here the weight is reflected between its two modes, while the bump and the noise follow it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import log, once, total
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.independent import Independent, IndependentState
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data, Scatter, noise_factors

ByShock = Float[Array, "shock series time"]


def _bumping(each: Independent) -> list[int]:
    """The shocks whose state is seen and feeds no other, so that it can change at one time alone."""
    moving = each.moving
    feeds = np.array(moving.pattern) & ~np.eye(moving.size, dtype=bool)
    alone = [
        n
        for n, rows in enumerate(moving.prior.columns)
        if sum(n in others for others in moving.prior.columns) == len(rows) == 1
    ]
    return [n for n in alone if moving.driven[n] in moving.loaded and not feeds[:, moving.driven[n]].any()]


def applies(problem: Problem) -> bool:
    return problem.each is not None and "mean_noise" in problem.noise_df and bool(_bumping(problem.each))


def _next(x: ByShock) -> ByShock:
    return jnp.pad(x[..., 1:], ((0, 0), (0, 0), (0, 1)))


class Bumps:
    """What those states add to each signal, about its prior mean given the other times: its `size` and `variance`."""

    def __init__(self, each: Independent, state: IndependentState) -> None:
        self.shocks, moving, self.state = np.array(_bumping(each)), each.moving, state
        evolution, states = each.evolution(each.scales(state)), np.array(moving.driven)[self.shocks]
        sd, self.damping = (
            x[..., None]
            for x in (evolution.shock_factor[states, self.shocks], evolution.transition.matrix[states, states])
        )
        weights = each.precisions[self.shocks]
        impact = sd * moving.loading[:, np.array([moving.loaded.index(n) for n in states]), 0].swapaxes(0, 1)
        self.spread = once(impact / (weights + self.damping**2 * _next(weights)))
        pulls = weights * state.path.shocks[self.shocks]
        self.size = total(self.spread * (pulls - self.damping * _next(pulls)), 0)
        self.variance = total(self.spread * impact, 0) + jnp.finfo(sd.dtype).tiny ** 0.5

    def apply(self, change: Panel) -> IndependentState:
        """The state whose signal is greater by `change`, which is zero at every other time at least."""
        steps, path = self.spread * change / self.variance, self.state.path
        steps -= self.damping * jnp.pad(steps[..., :-1], ((0, 0), (0, 0), (1, 0)))
        rows = [
            row + steps[self.shocks.tolist().index(n)] if n in self.shocks else row for n, row in enumerate(path.shocks)
        ]
        return self.state._replace(path=path._replace(shocks=jnp.stack(rows)), signal=self.state.signal + change)


def move(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> State:
    """A Metropolis step at every even time, and then at every odd one."""
    old = state.weights["mean_noise"]
    log_uniforms = log(jax.random.uniform(key, old.shape, old.dtype, minval=jnp.finfo(old.dtype).tiny))
    parity = jnp.arange(old.shape[1]) % 2

    def half(turn: Array, state: State) -> State:
        return _jump(jnp.where(data.observed & (parity == turn), log_uniforms, jnp.inf), problem, data, state)

    return jax.lax.fori_loop(0, 2, half, state)


def _jump(log_uniforms: Panel, problem: Problem, data: Data, state: State) -> State:
    assert problem.each is not None
    assert state.each is not None
    bumps, old, df = Bumps(problem.each, state.each), state.weights["mean_noise"], problem.noise_df["mean_noise"]
    rest, before = state.signal - bumps.size, Scatter(problem, data, state)
    surprise = once(data.links + before.bias - before.lift - rest)
    # The prior's typical weight, times that of a noise that explains the whole surprise, over the present one.
    new = once(0.7 * df / (df + (surprise / noise_factors(problem, state.noise_scales)[2]) ** 2) / old)

    def normal(weights: Panel) -> tuple[Scatter, Panel, Panel]:
        """The scatter, and roughly the mean and the deviation of the bump."""
        scatter = Scatter(problem, data, state._replace(weights=state.weights | {"mean_noise": weights}))
        seen = scatter.weight * scatter.share * bumps.variance
        return scatter, surprise * seen / (1 + seen), jnp.sqrt(bumps.variance / (1 + seen))

    def place(weights: Panel) -> tuple[Panel, Panel]:
        scatter, mean, sd = normal(weights)
        size = once(mean + sd * white)
        prior = df / 2 * (log(weights) - weights) - size**2 / (2 * bumps.variance)
        return size, data.log_joint(scatter.sites(rest + size, state.mean_noise)) + prior + log(sd * scatter.width)

    _, mean, sd = normal(old)
    white = once((bumps.size - mean) / sd)
    sizes, heights = jax.lax.map(place, jnp.stack([old, new]))
    accept = log_uniforms < heights[1] - heights[0]
    each = bumps.apply(jnp.where(accept, sizes[1] - bumps.size, 0))
    return state._replace(each=each, weights=state.weights | {"mean_noise": jnp.where(accept, new, old)})
