"""Metropolis steps on each observation's η, all sites at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent import model
from jaxbeta_kernels.latent.dynamics import Panel
from jaxbeta_kernels.latent.metropolis import acceptance, log_uniform, normal_like
from jaxbeta_kernels.latent.model import Data, Problem, Scatter, Sites, State


def laplace_step(key: PRNGKeyArray, data: Data, scatter: Scatter, state: State) -> tuple[State, Float[Array, ""]]:
    """Propose each η₁ afresh about the mode of its conditional. Returns the mean acceptance probability too.

    The log-likelihood is not concave and its tails are linear, so the curvature is the expected information and the
    proposal is logistic, whose tails are heavier than the target's normal prior allows.
    """
    sd, width, centred = scatter.sd, scatter.width, scatter.sites(data, state.mean.signal, 0.0)

    def moved(x: Panel) -> Sites:
        change = sd * width * x
        return centred._replace(
            logit_mean=centred.logit_mean + change, gap=centred.gap + change, noise=centred.noise + width * x
        )

    def newton_step(_: Array, last: tuple[Panel, Panel]) -> tuple[Panel, Panel]:
        at = moved(last[0])
        slope, expected = model.scoring(data, at)
        curvature = scatter.share * (1 + sd**2 * expected)
        return last[0] + jnp.clip(width * (sd * slope - at.noise) / curvature, -2, 2), curvature

    def log_ratio(x: Panel) -> Panel:
        """Of the target to the proposal."""
        return model.site_log_densities(data, moved(x)) - sum(beta.log_shares((x - mode) / spread))

    mode, curvature = jax.lax.fori_loop(0, 2, newton_step, (jnp.zeros_like(width),) * 2)
    spread = 0.6 * jax.lax.rsqrt(curvature)
    uniforms = jax.random.uniform(key, (2, *width.shape), width.dtype, minval=jnp.finfo(width.dtype).tiny)
    proposed = mode + spread * log(uniforms[0] / (1 - uniforms[0]))
    new, old = jax.lax.map(log_ratio, jnp.stack([proposed, state.mean_noise]))
    probability = acceptance(new - old)
    return state._replace(
        mean_noise=jnp.where(uniforms[1] < probability, proposed, state.mean_noise)
    ), probability.mean()


def random_walk_step(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> tuple[State, Float[Array, ""]]:
    """The paper's step: add normal noise with covariance V to each (η₁, η₂)."""
    normals = normal_like(key, jnp.zeros((4, *data.logits.shape), data.logits.dtype))

    def log_density(state: State) -> Array:
        return model.site_log_densities(data, model.sites(problem, data, state)) - 0.5 * state.dispersion_noise**2

    proposed = (
        state if problem.static_precision else state._replace(dispersion_noise=state.dispersion_noise + normals[2])
    )
    proposed = model.with_noise(problem, data, proposed, model.sites(problem, data, state).noise + normals[3])
    log_ratio = log_density(proposed) - log_density(state)
    accept = log_uniform(normals) < log_ratio
    mean_noise, dispersion_noise = (
        jnp.where(accept, new, old) for new, old in zip(proposed[3:], state[3:], strict=True)
    )
    return state._replace(mean_noise=mean_noise, dispersion_noise=dispersion_noise), acceptance(log_ratio).mean()
