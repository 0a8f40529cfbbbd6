"""What the two samplers share: where a chain starts and what a draw records."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbeta_kernels import beta
from jaxbeta_kernels.latent import model
from jaxbeta_kernels.latent.dynamics import Dynamics, Panel
from jaxbeta_kernels.latent.metropolis import normal_like
from jaxbeta_kernels.latent.model import Data, Problem, State
from jaxbeta_kernels.latent.priors import Scales
from jaxbeta_kernels.latent.process import Process, ProcessState
from jaxbeta_kernels.latent.whitening import Approximation, Whitening


def starting_state(key: PRNGKeyArray, problem: Problem) -> State:
    """Scales spread over the bulk of their priors, and signals that smooth the problem's guesses."""
    mean_guess, dispersion_guess = problem.guesses
    priors = problem.mean.prior, problem.dispersion.prior, problem.noise
    centres, spreads = zip(*(prior.typical(mean_guess.dtype) for prior in priors), strict=True)
    template = *centres[:2], jnp.tile(centres[2], (len(mean_guess), 1)), mean_guess[:, :1], mean_guess, mean_guess
    *jitters, dispersion_jitter, mean_noise, dispersion_noise = normal_like(key, template)
    scales = [centre + 2 * spread * jnp.tanh(x) for centre, spread, x in zip(centres, spreads, jitters, strict=True)]

    def smooth(process: Process, scales: Scales, guess: Panel, weight: Array) -> ProcessState:
        whitening = Whitening(key, process, Approximation(guess, jnp.zeros_like(guess), jnp.full_like(guess, weight)))
        return whitening.state(whitening.unwhiten(scales, whitening.blank()).at)

    seen = Data.of(problem).observed.mean(dtype=mean_guess.dtype)
    weight = jnp.exp((sum(beta.log_shares(mean_guess)) - dispersion_guess).mean())
    mean = smooth(problem.mean, scales[0], mean_guess, seen * jnp.minimum(weight, 1e4))
    dispersion = smooth(problem.dispersion, scales[1], dispersion_guess + 0.7 * dispersion_jitter, 0.5 * seen)
    return State(mean, dispersion, scales[2], mean_noise, dispersion_noise)


def describe(name: str, dynamics: Dynamics, factor: Any, states: Any) -> dict[str, Any]:
    """The named paths of some dynamics and the standard deviations of their shocks, from JAX or NumPy arrays."""
    found = {f"{name}_{output}": states[np.array(summed)].sum(0).T for output, summed in dynamics.outputs}
    variances, names = (factor**2).sum(-1), np.array(dynamics.shock_names)
    return found | {f"{name}_{shock}_sd": variances[names == shock].mean() ** 0.5 for shock in dynamics.shock_names}


def describe_noise(problem: Problem, factors: Any) -> dict[str, Any]:
    """Each series' noise deviations, and their correlation if it is unknown."""
    dispersion_sd, mean_sd = ((factors[:, row] ** 2).sum(-1) ** 0.5 for row in (0, 1))
    found = {"mean_noise_sd": mean_sd} | ({} if problem.static_precision else {"dispersion_noise_sd": dispersion_sd})
    return found | ({"noise_correlation": factors[:, 1, 0] / mean_sd} if len(problem.noise.blocks) == 1 else {})


def record(problem: Problem, state: State) -> dict[str, Array]:
    """One draw. The `final` states and the Cholesky `factor`s are what a forecast goes on from."""
    data = Data.of(problem)
    at = model.sites(problem, data, state)
    factors = jax.vmap(problem.noise.factor)(state.noise_scales)
    found = describe_noise(problem, factors) | {
        "mu": jax.nn.sigmoid(at.logit_mean).T,
        "precision": jnp.exp(at.log_precision[:, 0] if problem.static_precision else at.log_precision.T),
        "log_likelihood": model.log_likelihoods(data, at).T - sum(beta.log_shares(problem.logits)),
        "noise_factor": factors,
    }
    for name, process, now in ("mean", problem.mean, state.mean), ("dispersion", problem.dispersion, state.dispersion):
        parts = zip(
            process.parts.items(), process.split(now.scales), process.states(now.scales, now.paths), strict=True
        )
        for (part, dynamics), scales, states in parts:
            factor = dynamics.prior.factor(scales)
            found |= describe(name, dynamics, factor, states) | {f"final_{name}_{part}": states[..., problem.origin].T}
            found |= {f"{name}_{part}_factor": factor} if dynamics.driven else {}
    return found
