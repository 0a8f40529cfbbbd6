"""Metropolis steps on each observation's η, all sites at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels import beta, newton
from jaxbeta_kernels.hierarchical import model
from jaxbeta_kernels.hierarchical.model import Data, Problem, Sites, State
from jaxbeta_kernels.hierarchical.randomness import acceptance, log_uniform, normal_like


def laplace_step(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> tuple[State, Float[Array, ""]]:
    """Propose each η₁ afresh about the mode of its conditional. Returns the mean acceptance probability too.

    The log-likelihood is not concave and its tails are linear, so the curvature is the expected information and the
    proposal is logistic, whose tails are heavier than the target's normal prior allows.
    """
    centred = model.sites(problem, data, state._replace(mean_noise=jnp.zeros_like(state.mean_noise)))
    sd = jnp.broadcast_to(model.noise_factors(problem, state.noise_scales)[2], centred.share.shape)
    uniforms = jax.random.uniform(key, (2, *sd.shape), sd.dtype, minval=jnp.finfo(sd.dtype).tiny)

    def site(data: Data, at: Sites, sd: Array, current: Array, *uniforms: Array) -> tuple[Array, Array]:
        width = jnp.sqrt(at.share)

        def log_density(x: Array) -> Array:
            moved = at._replace(logit_mean=at.logit_mean + sd * width * x, gap=at.gap + sd * width * x)
            return model.log_likelihoods(data, moved) - 0.5 * (at.noise + width * x) ** 2

        expected = jnp.where(data.observed, beta.mean_information(at.logit_mean, at.log_precision), 0)
        curvature = at.share * (1 + sd**2 * expected)
        mode = newton.maximise(log_density, 0 * sd, information=lambda _: curvature, steps=2, max_step=2.0).position
        spread = 0.6 * jax.lax.rsqrt(curvature)
        proposed = mode + spread * jax.scipy.special.logit(uniforms[0])
        new, old = jax.lax.map(
            lambda x: log_density(x) - sum(beta.log_shares((x - mode) / spread)), jnp.stack([proposed, current])
        )
        return jnp.where(jnp.log(uniforms[1]) < new - old, proposed, current), acceptance(new - old)

    noise, accepted = jax.vmap(jax.vmap(site))(data, centred, sd, state.mean_noise, *uniforms)
    return state._replace(mean_noise=noise), accepted.mean()


def random_walk_step(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> tuple[State, Float[Array, ""]]:
    """The paper's step: add normal noise with covariance V to each (η₁, η₂)."""
    normals = normal_like(key, jnp.zeros((4, *data.logits.shape), data.logits.dtype))

    def log_density(state: State) -> Array:
        at = model.sites(problem, data, state)
        return model.log_likelihoods(data, at) - 0.5 * (at.noise**2 + state.dispersion_noise**2)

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
