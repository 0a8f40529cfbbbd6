"""Metropolis steps on each observation's η, all sites at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.problem import State
from jaxbeta_kernels.latent.sites import Scatter, Sites
from jaxbeta_kernels.metropolis import acceptance


def laplace_step(key: PRNGKeyArray, scatter: Scatter, state: State) -> tuple[State, Float[Array, ""]]:
    """Propose each η₁ afresh about the mode of its conditional. Returns the mean acceptance probability too.

    The log-likelihood is not concave and its tails are linear, so the curvature is the expected information and the
    proposal is logistic, whose tails are heavier than the target's normal prior allows.
    """
    data, sd, width = scatter.data, scatter.sd, scatter.width
    centred = scatter.sites(state.signal, jnp.zeros_like(width))

    def moved(x: Panel) -> Sites:
        change = sd * width * x
        return centred._replace(
            predictor=centred.predictor + change, gap=centred.gap + change, noise=centred.noise + width * x
        )

    def newton_step(_: Array, last: tuple[Panel, Panel]) -> tuple[Panel, Panel]:
        at = moved(last[0])
        slope, expected = data.scoring(at)
        curvature = scatter.share * (1 + sd**2 * expected)
        return last[0] + jnp.clip(width * (sd * slope - at.noise) / curvature, -2, 2), curvature

    def log_ratio(x: Panel) -> Panel:
        """Of the target to the proposal."""
        return data.log_joint(moved(x)) - sum(beta.log_shares((x - mode) / spread))

    mode, curvature = jax.lax.fori_loop(0, 2, newton_step, (jnp.zeros_like(width),) * 2)
    spread = 0.6 * jax.lax.rsqrt(curvature)
    uniforms = jax.random.uniform(key, (2, *width.shape), width.dtype, minval=jnp.finfo(width.dtype).tiny)
    proposed = mode + spread * log(uniforms[0] / (1 - uniforms[0]))
    new, old = jax.lax.map(log_ratio, jnp.stack([proposed, state.mean_noise]))
    probability = acceptance(new - old)
    return state._replace(
        mean_noise=jnp.where(uniforms[1] < probability, proposed, state.mean_noise)
    ), probability.mean()
