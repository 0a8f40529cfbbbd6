"""Moves of the scatter about the mean's signal: the dispersion and the noise.

Given the signal, its residuals pin their own variance. So the signal follows these moves: each residual is scaled
with the deviation that it has given the observation and the signal at neighbouring times. Each series' level follows
too, since the lower the precision of a small rate, the further its logits lie below its logit mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.hierarchical import levels, model
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.levels import BySeries, Cost, Lever
from jaxbeta_kernels.hierarchical.model import Column, Data, Problem, State
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like, stride
from jaxbeta_kernels.special import once

NoiseScales = Float[Array, "series scale"]


class Follower:
    """How the mean's signal in `start` follows a change of scatter. It stays put if its levels cannot take one."""

    def __init__(self, problem: Problem, data: Data, start: State) -> None:
        self.problem, self.data, self.start = problem, data, start
        self.lever = Lever(problem.mean, start.mean, walk=True) if levels.can_walk(problem.mean) else None
        self.shifter = Lever(problem.mean, start.mean, walk=False) if levels.can_shift(problem.mean) else None
        self.before, self.bias = self._precision(start), self._bias(start)

    def _precision(self, state: State) -> Panel:
        at = model.sites(self.problem, self.data, state)
        return at.weight * at.share + (self.lever.stiffness() if self.lever else 0.0)

    def _bias(self, state: State) -> Column:
        return model.level_bias(self.data, state) if self.shifter else jnp.zeros_like(self.data.logits[:, :1])

    def _change(self, state: State) -> tuple[Panel, Panel]:
        ratio = jnp.sqrt(self.before / self._precision(state))
        return (self.start.mean.signal - self.data.logits - self.bias) * (ratio - 1), jnp.log(ratio)

    def cost(self, state: State, extra: Panel | float = 0.0) -> Cost:
        """The log density, but for the dispersion's prior, once the signal has followed and moved by `extra`."""
        cost, shift = Cost(jax.vmap(self.problem.noise.log_density)(state.noise_scales)), self._bias(state) - self.bias
        cost = cost + self.shifter.cost(shift) if self.shifter else cost
        change, log_jacobians = self._change(state) if self.lever else (jnp.zeros_like(shift),) * 2
        state = state.with_signals(mean=state.mean.signal + shift + change + extra)
        sites = once(model.site_log_densities(self.problem, self.data, state) + log_jacobians)
        return cost + (self.lever.cost(change + extra, sites) if self.lever else Cost(sites.sum(1)))

    def apply(self, state: State, extra: Panel | float = 0.0) -> State:
        """The state that `cost` speaks of."""
        mean = self.lever.apply(self._change(state)[0] + extra) if self.lever else state.mean
        if self.shifter:
            mean = Lever(self.problem.mean, mean, walk=False).apply(self._bias(state) - self.bias)
        return state._replace(mean=mean)

    def gap_widths(self) -> Panel | None:
        """How far the signal may move by itself where data are missing, if nothing else moves it well there.

        In a large panel the pairs move a missing series only as far as its partner's noise allows.
        """
        if not (self.problem.mean.has_rest and self.lever):
            return None
        missing = ~self.data.observed
        return missing * jax.lax.rsqrt(self.lever.stiffness(missing.sum(0, dtype=self.before.dtype)))

    def dispersion_weight(self) -> Panel:
        """Roughly what each site says about its dispersion when the signal follows: ½ for plain beta noise."""
        pinned = self.lever.stiffness() / self.before if self.lever else 1.0
        share = model.sites(self.problem, self.data, self.start).share
        return jnp.where(self.data.observed, 0.5 * share**2 * pinned, 0)


def move_series(
    key: PRNGKeyArray, follower: Follower, state: State, steps: Float[Array, "2 series"], rounds: int
) -> tuple[State, Float[Array, "2 series"]]:
    """Metropolis steps on how much each series scatters, and on which of the two noises it owes that to.

    With H the beta's average variance on the logit scale, the data see s₁² + H. The steps alternate between the log
    of that total and asinh(s₁ / √H), which straightens the ridge on which either term may vanish.
    """
    problem, lever = follower.problem, Lever(follower.problem.dispersion, state.dispersion, walk=False)
    dispersions = -model.sites(problem, follower.data, state).log_precision
    counted = follower.data.observed | ~follower.data.observed.any(1, keepdims=True)
    log_base = jax.nn.logsumexp(dispersions, axis=1, where=counted) - jnp.log(counted.sum(1, dtype=steps.dtype))
    log_base -= follower.data.average(follower.data.log_spread)[:, 0]

    def propose(shift: BySeries, scales: NoiseScales, step: Array) -> tuple[BySeries, NoiseScales, BySeries]:
        """H is about k (1 + ¾ k), where k = 1 / a at the likelihood's peak. The last result is a log Jacobian."""
        if not problem.noise.blocks[-1].count:
            return shift + step.sum(0), scales, jnp.zeros_like(shift)
        sd, k = jnp.abs(model.noise_factors(problem, scales)[2][:, 0]), model.peak(-log_base - shift)[0]
        variance = k * (1 + 0.75 * k)
        log_total = jnp.log(sd**2 + variance) + step[0]
        balance = jnp.abs(jnp.arcsinh(sd * jax.lax.rsqrt(variance)) + step[1])
        scales, log_derivative = jax.vmap(problem.noise.with_last_sd)(
            scales, jnp.exp(log_total / 2) * jnp.tanh(balance)
        )
        variance = jnp.exp(log_total) / jnp.cosh(balance) ** 2
        k = 2 * variance / (1 + jnp.sqrt(1 + 3 * variance))
        log_rest = jnp.log(-jnp.expm1(-k))
        log_volume = log_total / 2 + log_derivative + jnp.log(variance / (1 + 1.5 * k)) - log_rest
        return k + log_rest - log_base, scales, log_volume

    def cost(shift: BySeries, scales: NoiseScales, log_volume: BySeries) -> Cost:
        moved = state.with_signals(dispersion=state.dispersion.signal + shift[:, None])._replace(noise_scales=scales)
        return Cost(log_volume) + follower.cost(moved) + lever.cost(shift[:, None])

    def step(carry: tuple[BySeries, NoiseScales, Cost], now: tuple[Array, BySeries]) -> tuple[tuple, BySeries]:
        shift, scales, log_volume = propose(carry[0], carry[1], now[0])
        accept, current, log_ratios = levels.accept_in_turn(carry[2], cost(shift, scales, log_volume), now[1])
        kept = jnp.where(accept, shift, carry[0]), jnp.where(accept[:, None], scales, carry[1]), current
        return kept, acceptance(log_ratios)

    # A first step of length zero, from a density of zero, finds the present cost, so that it compiles only once.
    unmoved = jnp.zeros_like(log_base), state.noise_scales
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(cost, *unmoved, log_base))
    kinds = jnp.asarray([[0, 0]] + [[1, 0], [0, 1]] * rounds, steps.dtype)
    normals = normal_like(key, jnp.zeros((5, len(kinds), len(log_base)), steps.dtype))
    # Lengths vary widely because the density does: it is flat where either variance is too small to matter.
    lengths = (stride(normals) * jnp.exp(0.6 * normals[4]))[:, None] * steps * kinds[..., None]
    start = *unmoved, blank._replace(separate=blank.separate - jnp.inf)
    (shift, scales, _), accepted = jax.lax.scan(step, start, (lengths, log_uniform(normals[2:])))
    state = state._replace(dispersion=lever.apply(shift[:, None]), noise_scales=scales)
    return state, accepted[1:].reshape(rounds, *steps.shape).mean(0)
