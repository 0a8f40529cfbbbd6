"""What a draw records, by name."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.joint import Panel, Path
from jaxbeta_kernels.latent.problem import Problem
from jaxbeta_kernels.loops import lane_scan
from jaxbeta_kernels.statespace.transition import apply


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

    def carried(self, name: str, dynamics: Dynamics, origin: Any) -> dict[str, Any]:
        """What a forecast goes on from: the states at its origin, the shocks' factor, and any unknown dampings."""
        found = {f"final_{name}": self.states[origin]}
        found |= {f"{name}_factor": self.factor} if dynamics.driven else {}
        return found | ({f"final_{name}_diagonal": self.diagonal} if dynamics.damped else {})


def described(dynamics: Dynamics, scales: Array, path: Path) -> Draw:
    """The draw with these scales and this path. The scales of independent dynamics have a first axis of series."""

    def one(dynamics: Dynamics, scales: Array) -> tuple[Array, Array]:
        return dynamics.prior.factor(scales), jnp.diagonal(dynamics.transition(scales).matrix)

    return Draw(*(jax.vmap(one) if scales.ndim == 2 else one)(dynamics, scales), *path)


def unshocked(dynamics: Dynamics, starts: Float[Array, "series state"], times: int) -> Draw:
    """The draw of independent dynamics that take no shocks."""

    def one(dynamics: Dynamics, start: Array) -> Array:
        def step(state: Array, _: Any) -> tuple[Array, Array]:
            state = apply(dynamics.transition(start[:0]), state)
            return state, state

        return lane_scan(step, start, jnp.zeros(times, start.dtype))[1]

    states = jax.vmap(one, out_axes=1)(dynamics, starts)
    return described(dynamics, starts[:, :0], Path(states, states[..., :0]))


def signal(dynamics: Dynamics, draw: Draw) -> Panel:
    """What a draw's states add to each series."""
    states = draw.states[..., np.array(dynamics.loaded)]
    loading = dynamics.loading.T if dynamics.loading.ndim == 3 else dynamics.loading[:, :, 0].transpose(2, 0, 1)
    return (loading * (states if states.ndim == 3 else states[:, None])).sum(-1)


def describe_noise(problem: Problem, factors: Any) -> dict[str, Any]:
    """Each series' noise deviations, and their correlation if it is unknown."""
    dispersion_sd, mean_sd = ((factors[:, row] ** 2).sum(-1) ** 0.5 for row in (0, 1))
    found = {"mean_noise_sd": mean_sd} | ({} if problem.static_precision else {"dispersion_noise_sd": dispersion_sd})
    return found | ({"noise_correlation": factors[:, 1, 0] / mean_sd} if len(problem.noise.blocks) == 1 else {})
