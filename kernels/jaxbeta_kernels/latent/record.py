"""What a draw records, by name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbeta_kernels.latent import sites
from jaxbeta_kernels.latent.blocks import Scales
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem, State
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.statespace.information import Path


class Draw(NamedTuple):
    """One draw of some dynamics, in JAX or NumPy arrays. Independent ones have a first axis of series throughout."""

    factor: Any
    """Of the shocks' covariance."""
    diagonal: Any
    """Of the transition."""
    states: Any
    """By time, any series, and state; and so are the shocks, in units of their deviations."""
    shocks: Any

    def named(self, process: str, dynamics: Dynamics) -> dict[str, Any]:
        """The paths, the deviations of their shocks, the unknown dampings, and the shocks that have heavy tails."""
        found = {output: self.states[..., np.array(summed)].sum(-1) for output, summed in dynamics.outputs}
        variances, names = (self.factor**2).sum(-1), np.array(dynamics.shock_names)
        found |= {f"{name}_sd": variances[..., names == name].mean(-1) ** 0.5 for name in dynamics.shock_names}
        found |= {f"{name}_damping": self.diagonal[..., state] for name, state in dynamics.damped}
        for shock in reversed(dynamics.heavy):  # Of several with one name, the first.
            found[f"{names[shock]}_shock"] = self.shocks[..., shock] * (2 * (self.factor[..., shock, shock] >= 0) - 1)
        return {f"{process}_{name}": value for name, value in found.items()}


def describe_noise(problem: Problem, factors: Any) -> dict[str, Any]:
    """Each series' noise deviations, and their correlation if it is unknown."""
    dispersion_sd, mean_sd = ((factors[:, row] ** 2).sum(-1) ** 0.5 for row in (0, 1))
    found = {"mean_noise_sd": mean_sd} | ({} if problem.static_precision else {"dispersion_noise_sd": dispersion_sd})
    return found | ({"noise_correlation": factors[:, 1, 0] / mean_sd} if len(problem.noise.blocks) == 1 else {})


def _draw(dynamics: Dynamics, scales: Scales, path: Path) -> Draw:
    diagonal = jnp.diagonal(dynamics.transition(scales).matrix)
    return Draw(dynamics.prior.factor(scales), diagonal, dynamics.states(scales, path).T, path.shocks.T)


def _draws(problem: Problem, state: State) -> Iterator[tuple[str, str, Dynamics, Draw]]:
    for name, process in problem.processes.items():
        now = getattr(state, name)
        for (part, dynamics), scales, path in zip(
            process.parts.items(), process.split(now.scales), now.paths, strict=True
        ):
            yield name, part, dynamics, _draw(dynamics, scales, path)
    if (each := problem.each) and (own := state.each):
        scales, axes = each.scales(own), Draw(0, 0, 1, 1)
        evolution = each.evolution(scales)
        factor = jax.vmap(lambda dynamics, scales: dynamics.prior.factor(scales))(each.moving, scales)
        found = Draw(factor, jnp.diagonal(evolution.transition.matrix), evolution.states(own.path).T, own.path.shocks.T)
        yield "mean", "each", each.moving, found
        if each.fixed:
            path = Path(own.coefficients, own.path.shocks[:0])
            yield "mean", "fixed", each.fixed, jax.vmap(_draw, (0, 0, 1), axes)(each.fixed, scales[:, :0], path)


def record(problem: Problem, state: State) -> dict[str, Array]:
    """The quantities of one draw."""
    data = Data(problem)
    at = sites.sites(problem, data, state)
    found = describe_noise(problem, jax.vmap(problem.noise.factor)(state.noise_scales))
    is_rate = getattr(problem.observation, "support", "unit") == "unit"
    found |= {"mu": jax.nn.sigmoid(at.predictor).T} if is_rate else {"predictor": at.predictor.T}
    found["precision"] = jnp.exp(at.log_precision[:, 0] if problem.static_precision else at.log_precision.T)
    found |= {"log_likelihood": data.log_densities(at).T} | problem.observation.named(state.parameters)
    for name, _, dynamics, draw in _draws(problem, state):
        found |= draw.named(name, dynamics)
    s2, _, s1 = sites.noise_factors(problem, state.noise_scales)
    noises = {"mean_noise": jnp.sign(s1) * at.noise, "dispersion_noise": jnp.sign(s2) * state.dispersion_noise}
    return found | {f"{name}_shock": (noises[name] * jax.lax.rsqrt(state.weights[name])).T for name in problem.noise_df}


def carried(problem: Problem, state: State) -> dict[str, Array]:
    """What a forecast goes on from: the final states, the shocks' Cholesky factors, and the unknown dampings."""
    found = {"noise_factor": jax.vmap(problem.noise.factor)(state.noise_scales)}
    for name, part, dynamics, draw in _draws(problem, state):
        found[f"final_{name}_{part}"] = draw.states[problem.origin]
        found |= {f"{name}_{part}_factor": draw.factor} if dynamics.driven else {}
        found |= {f"final_{name}_{part}_diagonal": draw.diagonal} if dynamics.damped else {}
    return found
