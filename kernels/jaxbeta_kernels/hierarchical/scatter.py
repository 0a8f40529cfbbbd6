"""Moves of the scatter about the mean's signal: the dispersion and the noise.

Given the signal, its residuals pin their own variance. So the signal follows these moves: each residual is scaled
with the deviation that it has given the observation and the signal at neighbouring times.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical import levels, model
from jaxbeta_kernels.hierarchical.guide import Panel
from jaxbeta_kernels.hierarchical.levels import BySeries, Cost, Lever
from jaxbeta_kernels.hierarchical.model import Data, Problem, State
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like, stride

NoiseScales = Float[Array, "series scale"]


class Follower:
    """How the mean's signal in `start` follows a change of scatter. It stays put if its levels cannot take one."""

    def __init__(self, problem: Problem, data: Data, start: State) -> None:
        self.problem, self.data, self.start = problem, data, start
        self.lever = Lever(problem.mean, start.mean, walk=True) if levels.can_walk(problem.mean) else None
        self.before = self._precision(start)

    def _precision(self, state: State) -> Panel:
        at = model.sites(self.problem, self.data, state)
        return at.weight * at.share + (self.lever.stiffness() if self.lever else 0.0)

    def _change(self, state: State) -> tuple[Panel, Panel]:
        ratio = jnp.sqrt(self.before / self._precision(state))
        return (self.start.mean.signal - self.data.logits) * (ratio - 1), jnp.log(ratio)

    def cost(self, state: State, extra: Panel | float = 0.0) -> Cost:
        """The log density, but for the dispersion's prior, once the signal has followed and moved by `extra`."""
        noise = Cost(jax.vmap(self.problem.noise.log_density)(state.noise_scales))
        if self.lever is None:
            return noise + Cost(model.site_log_densities(self.problem, self.data, state).sum(1))
        change, log_jacobians = self._change(state)
        state = state.with_signals(mean=state.mean.signal + change + extra)
        sites = model.site_log_densities(self.problem, self.data, state) + log_jacobians
        return noise + self.lever.cost(change + extra, sites)

    def apply(self, state: State, extra: Panel | float = 0.0) -> State:
        """The state that `cost` speaks of."""
        return state._replace(mean=self.lever.apply(self._change(state)[0] + extra)) if self.lever else state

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
    key: PRNGKeyArray, follower: Follower, state: State, point: Panel, steps: Float[Array, "2 series"], rounds: int
) -> tuple[State, Float[Array, "2 series"]]:
    """Metropolis steps on how much each series scatters, and on which of the two noises it owes that to.

    With H the beta's average variance on the logit scale, the data see s₁² + H. The steps alternate between the log
    of that total and asinh(s₁ / √H), which straightens the ridge on which either term may vanish.
    """
    problem, observed = follower.problem, follower.data.observed
    lever = Lever(problem.dispersion, state.dispersion, walk=False)
    log_variances = -model.sites(problem, follower.data, state).log_precision - sum(beta.log_shares(point))
    counted = observed | ~observed.any(1, keepdims=True)
    log_base = jax.nn.logsumexp(log_variances, axis=1, where=counted) - jnp.log(counted.sum(1, dtype=point.dtype))

    def propose(shift: BySeries, scales: NoiseScales, step: Array) -> tuple[BySeries, NoiseScales, BySeries]:
        if not problem.noise.blocks[-1].count:
            return shift + step.sum(0), scales, jnp.zeros_like(shift)
        sd, beta_sd = jnp.abs(model.noise_factors(problem, scales)[2][:, 0]), jnp.exp(0.5 * (log_base + shift))
        log_total = jnp.log(sd**2 + beta_sd**2) + step[0]
        balance = jnp.abs(jnp.arcsinh(sd / beta_sd) + step[1])
        new_sd = jnp.exp(0.5 * log_total) * jnp.tanh(balance)
        scales, log_derivative = jax.vmap(problem.noise.with_last_sd)(scales, new_sd)
        return log_total - 2 * jnp.log(jnp.cosh(balance)) - log_base, scales, 0.5 * log_total + log_derivative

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
    kinds = jnp.asarray([[0, 0]] + [[1, 0], [0, 1]] * rounds, point.dtype)
    normals = normal_like(key, jnp.zeros((5, len(kinds), len(log_base)), point.dtype))
    # Lengths vary widely because the density does: it is flat where either variance is too small to matter.
    lengths = (stride(normals) * jnp.exp(0.6 * normals[4]))[:, None] * steps * kinds[..., None]
    start = *unmoved, blank._replace(separate=blank.separate - jnp.inf)
    (shift, scales, _), accepted = jax.lax.scan(step, start, (lengths, log_uniform(normals[2:])))
    state = state._replace(dispersion=lever.apply(shift[:, None]), noise_scales=scales)
    return state, accepted[1:].reshape(rounds, *steps.shape).mean(0)
