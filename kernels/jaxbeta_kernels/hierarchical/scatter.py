"""Moves of the scatter about the mean's signal: the dispersion and the noise.

Given the signal, its residuals pin their own variance. So the signal follows these moves: each residual is scaled
with the deviation that it has given the observation and the signal at neighbouring times.
"""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.hierarchical import levels, model
from jaxbeta_kernels.hierarchical.frame import Frame, Guides
from jaxbeta_kernels.hierarchical.levels import BySeries, Cost
from jaxbeta_kernels.hierarchical.model import Data, Problem, State
from jaxbeta_kernels.hierarchical.process import Panel
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like, stride

Follower = Callable[[State], tuple[Panel, Panel]]
"""From a state with another scatter, the change in the mean's signal and each site's log Jacobian."""


def follower(problem: Problem, data: Data, start: State) -> Follower:
    """How the signal of `start` follows its scatter. It stays put if its levels cannot take a change."""
    if not levels.can_walk(problem.mean):
        return lambda state: (jnp.zeros_like(data.logits), jnp.zeros_like(data.logits))
    stiffness = levels.stiffness(problem.mean, start.mean)

    def precision(state: State) -> Panel:
        at = model.sites(problem, data, state)
        return at.weight * at.share + stiffness

    before, residual = precision(start), start.mean.signal - data.logits

    def follow(state: State) -> tuple[Panel, Panel]:
        ratio = jnp.sqrt(before / precision(state))
        return residual * (ratio - 1), jnp.log(ratio)

    return follow


def followed(problem: Problem, follow: Follower, state: State, extra: Panel | float = 0.0) -> tuple[State, Array]:
    """The state once its signal has followed and moved by `extra`, and the log Jacobian."""
    change, log_jacobians = follow(state)
    if levels.can_walk(problem.mean):
        state = state._replace(mean=levels.walk(problem.mean, state.mean, change + extra))
    return state, log_jacobians.sum()


def dispersion_weight(problem: Problem, data: Data, state: State) -> Panel:
    """Roughly what each site says about its dispersion when the signal follows: ½ for plain beta noise."""
    at = model.sites(problem, data, state)
    pinned: Array | float = 1.0
    if levels.can_walk(problem.mean):
        pinned = 1 / (1 + at.weight * at.share / levels.stiffness(problem.mean, state.mean))
    return jnp.where(data.observed, 0.5 * at.share**2 * pinned, 0)


def move_series(
    key: PRNGKeyArray,
    problem: Problem,
    data: Data,
    start: State,
    point: Panel,
    steps: Float[Array, "2 series"],
    rounds: int,
) -> tuple[State, Float[Array, "2 series"]]:
    """Metropolis steps on how much each series scatters, and on which of the two noises it owes that to.

    With H the beta's average variance on the logit scale, the data see s₁² + H. The steps alternate between the log
    of that total and asinh(s₁ / √H), which straightens the ridge on which either term may vanish.
    """
    follow = follower(problem, data, start)
    log_variances = -model.sites(problem, data, start).log_precision - sum(beta.log_shares(point))
    counted = data.observed | ~data.observed.any(0)
    log_base = jax.nn.logsumexp(log_variances, axis=0, where=counted) - jnp.log(counted.sum(0).astype(point.dtype))
    has_ridge = problem.noise.blocks[-1].count > 0

    def place(shift: BySeries, scales: Array) -> State:
        dispersion = start.dispersion._replace(signal=start.dispersion.signal + shift)
        return start._replace(dispersion=dispersion, noise_scales=scales)

    def propose(shift: BySeries, scales: Array, step: Float[Array, "2 series"]) -> tuple[BySeries, Array, BySeries]:
        if not has_ridge:
            return shift + step.sum(0), scales, jnp.zeros_like(shift)
        sd, beta_sd = jnp.abs(model.noise_factors(problem, scales)[2]), jnp.exp(0.5 * (log_base + shift))
        log_total = jnp.log(sd**2 + beta_sd**2) + step[0]
        balance = jnp.abs(jnp.arcsinh(sd / beta_sd) + step[1])
        new_sd = jnp.exp(0.5 * log_total) * jnp.tanh(balance)
        scales, log_derivative = jax.vmap(problem.noise.with_last_sd)(scales, new_sd)
        return log_total - 2 * jnp.log(jnp.cosh(balance)) - log_base, scales, 0.5 * log_total + log_derivative

    def cost(shift: BySeries, scales: Array, log_volume: BySeries) -> Cost:
        state = place(shift, scales)
        change, log_jacobians = follow(state)
        state = state._replace(mean=state.mean._replace(signal=state.mean.signal + change))
        sites = (model.site_log_densities(problem, data, state) + log_jacobians).sum(0)
        total = Cost.alone(sites + jax.vmap(problem.noise.log_density)(scales) + log_volume)
        total += levels.shift_cost(problem.dispersion, start.dispersion, shift)
        return total + levels.walk_cost(problem.mean, start.mean, change) if levels.can_walk(problem.mean) else total

    def step(carry: tuple[BySeries, Array, Cost], now: tuple[Array, Array]) -> tuple[tuple, BySeries]:
        shift, scales, log_volume = propose(carry[0], carry[1], now[0])
        accept, current, log_ratios = levels.accept_in_turn(carry[2], cost(shift, scales, log_volume), now[1])
        kept = jnp.where(accept, shift, carry[0]), jnp.where(accept[:, None], scales, carry[1]), current
        return kept, acceptance(log_ratios)

    normals = normal_like(key, jnp.zeros((5, 2 * rounds, len(log_base)), point.dtype))
    # Lengths vary widely because the density does: it is flat where either variance is too small to matter.
    lengths = (stride(normals) * jnp.exp(0.6 * normals[4]))[:, None] * steps
    lengths *= jnp.tile(jnp.eye(2, dtype=point.dtype), (rounds, 1))[..., None]
    unmoved = jnp.zeros_like(log_base), start.noise_scales
    current = cost(*unmoved, propose(*unmoved, jnp.zeros_like(steps))[2])
    (shift, scales, _), accepted = jax.lax.scan(step, (*unmoved, current), (lengths, log_uniform(normals[2:])))

    state = start._replace(dispersion=levels.shift(problem.dispersion, start.dispersion, shift), noise_scales=scales)
    return followed(problem, follow, state)[0], accepted.reshape(rounds, *steps.shape).mean(0)


def hamiltonian(
    key: PRNGKeyArray,
    problem: Problem,
    data: Data,
    start: State,
    frame: Frame,
    guides: Guides,
    noise_widths: Float[Array, "series scale"],
    step_size: Float[Array, ""],
    leapfrogs: int,
) -> tuple[State, Float[Array, ""], Float[Array, "series scale"]]:
    """One trajectory of the dispersion's white variables, its noise, and the noise scales.

    Returns the acceptance probability too, and the gradient in the noise scales, from which their widths are tuned.
    """
    follow, scales = follower(problem, data, start), start.dispersion.scales
    origin = frame.recolour(scales, guides, frame.blank())
    # Pairs of series move a missing signal only as far as the partner's noise allows, so here it moves by itself.
    moves_missing = problem.mean.has_rest and levels.can_walk(problem.mean)
    template = frame.blank(), start.dispersion_noise, start.noise_scales, data.logits if moves_missing else None
    flat, unravel = ravel_pytree(template)

    def place(position: Array) -> tuple[State, Array]:
        white, noise, noise_scales, missing = unravel(position)
        coloured = frame.recolour(scales, guides, white)
        dispersion = jax.tree.map(lambda now, new, old: now + (new - old), start.dispersion, coloured, origin)
        noise_scales = start.noise_scales + noise_widths * noise_scales
        state = State(start.mean, dispersion, noise_scales, start.mean_noise, start.dispersion_noise + noise)
        if not moves_missing:
            return followed(problem, follow, state)
        together = (~data.observed).sum(1, keepdims=True).astype(flat.dtype)
        width = jax.lax.rsqrt(levels.stiffness(problem.mean, start.mean, together))
        return followed(problem, follow, state, jnp.where(data.observed, 0, width * missing))

    def log_density(position: Array) -> Float[Array, ""]:
        state, log_jacobian = place(position)
        return model.log_density(problem, data, state) + log_jacobian

    kernel = blackjax.hmc(log_density, step_size, jnp.ones_like(flat), leapfrogs)
    end, info = kernel.step(key, kernel.init(jnp.zeros_like(flat)))
    return place(end.position)[0], info.acceptance_rate, unravel(end.logdensity_grad)[2] / noise_widths
