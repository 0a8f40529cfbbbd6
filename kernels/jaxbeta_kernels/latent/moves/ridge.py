"""Steps on each series' scatter as a whole, along the ridge on which its two noises explain the same thing."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.latent import levels, sites
from jaxbeta_kernels.latent.levels import BySeries, Cost, LevelChange
from jaxbeta_kernels.latent.moves.rescaling import Rescaling
from jaxbeta_kernels.latent.problem import NoiseScales, State
from jaxbeta_kernels.metropolis import acceptance, log_uniform, normal_like, stride


def move_series(
    key: PRNGKeyArray, rescaling: Rescaling, steps: Float[Array, "2 series"], rounds: int
) -> tuple[State, Float[Array, ""], Float[Array, "2 series"]]:
    """Metropolis steps on how much each series scatters, and on which of the two noises it owes that to.

    With H the beta's average variance on the logit scale, the data see s₁² + H. The steps alternate between the log
    of that total and asinh(s₁ / √H), which straightens the ridge on which either term may vanish.

    Returns the state before the signal follows, the rescaling's cost there, and the acceptance probabilities.
    """
    problem, state, dispersions = rescaling.problem, rescaling.start, -rescaling.scatter.log_precision
    level = LevelChange(problem.dispersion, state.dispersion, walk=False)
    counted = rescaling.data.observed | ~rescaling.data.observed.any(1, keepdims=True)
    log_base = jax.nn.logsumexp(dispersions, axis=1, where=counted) - jnp.log(counted.sum(1, dtype=steps.dtype))
    log_base -= rescaling.data.average(rescaling.data.log_spread)[:, 0]

    def propose(shift: BySeries, scales: NoiseScales, step: Array) -> tuple[BySeries, NoiseScales, BySeries]:
        """H is about k (1 + ¾ k), where k = 1 / a at the likelihood's peak. The last result is a log Jacobian."""
        if not problem.noise.blocks[-1].count:
            return shift + step.sum(0), scales, jnp.zeros_like(shift)
        sd, k = jnp.abs(sites.noise_factors(problem, scales)[2][:, 0]), jax.nn.softplus(log_base + shift)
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

    @jax.jit  # Asking for its shapes and then calling it traces it once.
    def cost(shift: BySeries, scales: NoiseScales, log_volume: BySeries) -> Cost:
        moved = state.with_dispersion(state.dispersion.signal + shift[:, None])._replace(noise_scales=scales)
        return Cost(log_volume) + rescaling.cost(moved, rescaling.scatter_of(moved)) + level.cost(shift[:, None])

    def step(carry: tuple[tuple, Cost], now: tuple[Array, BySeries]) -> tuple[tuple[tuple, Cost], BySeries]:
        proposed = propose(carry[0][0], carry[0][1], now[0])
        accept, current, log_ratios = levels.accept_in_turn(carry[1], cost(*proposed), now[1])
        return (levels.choose(accept, proposed, carry[0]), current), acceptance(log_ratios)

    # A first step of length zero, from a density of zero, finds the present cost, so that it compiles only once.
    unmoved = jnp.zeros_like(log_base), state.noise_scales, jnp.zeros_like(log_base)
    blank = jax.tree.map(jnp.zeros_like, cost.eval_shape(*unmoved))
    kinds = jnp.asarray([[0, 0]] + [[1, 0], [0, 1]] * rounds, steps.dtype)
    normals = normal_like(key, jnp.zeros((5, len(kinds), len(log_base)), steps.dtype))
    # Lengths vary widely because the density does: it is flat where either variance is too small to matter.
    lengths = (stride(normals) * jnp.exp(0.6 * normals[4]))[:, None] * steps * kinds[..., None]
    start = unmoved, blank._replace(separate=blank.separate - jnp.inf)
    ((shift, scales, log_volume), end), accepted = jax.lax.scan(step, start, (lengths, log_uniform(normals[2:])))
    state = state._replace(dispersion=level.apply(shift[:, None]), noise_scales=scales)
    likelihood = end.total - log_volume.sum() - level.cost(shift[:, None]).total
    return state, likelihood, accepted[1:].reshape(rounds, *steps.shape).mean(0)
