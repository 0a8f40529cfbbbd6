"""The gamma weights behind Student t shocks and noise (Andrews and Mallows 1974), given the shocks."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbeta_kernels.compiler import log
from jaxbeta_kernels.latent import sites
from jaxbeta_kernels.latent.dynamics import Dynamics
from jaxbeta_kernels.latent.problem import Problem, State, Weights
from jaxbeta_kernels.latent.sites import Data
from jaxbeta_kernels.metropolis import log_uniform, normal_like


def first_weights(problem: Problem) -> Weights:
    """Ones, for every part that has weights."""
    times, series = problem.values.shape
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(problem.noise_df, (series, times))
    for name, process in problem.processes.items():
        shapes |= {f"{name}_{part}": (len(d.heavy), times) for part, d in process.parts.items() if d.heavy}
    if problem.each and problem.each.moving.heavy:
        shapes["mean_each"] = series, len(problem.each.moving.heavy), times
    return {name: jnp.ones(shape, problem.values.dtype) for name, shape in shapes.items()}


def gamma_step(normals: Float[Array, "3 *shape"], old: Array, shape: Array, rate: Array) -> Array:
    """An independence step toward Gamma(shape, rate), from Marsaglia and Tsang's cubed normal. Nearly all are accepted,
    and unlike their rejection method it has a fixed cost."""
    d = shape - 1 / 3
    scale = jax.lax.rsqrt(9 * d)

    def log_weight(root: Array) -> Array:
        return 0.5 * ((root - 1) / scale) ** 2 + d * (3 * log(root) - root**3)

    new = 1 + scale * normals[2]
    accept = log_uniform(normals) < log_weight(new) - log_weight(jnp.exp(log(old * rate / d) / 3))
    return jnp.where(accept, d * new**3 / rate, old)


def move(key: PRNGKeyArray, problem: Problem, data: Data, state: State) -> State:
    """New weights. One weight serves a time's offsets, which sum to zero and so count for one series fewer."""
    squares: dict[str, tuple[Array, Array, int]] = {}

    def heavy(dynamics: Dynamics, shocks: Array) -> tuple[Array, Array]:
        return dynamics.df[..., None], shocks[np.array(dynamics.heavy)] ** 2

    for name, process in problem.processes.items():
        for (part, dynamics), path in zip(process.parts.items(), getattr(state, name).paths, strict=True):
            if dynamics.heavy:
                df, square = heavy(dynamics, path.shocks)
                squares[f"{name}_{part}"] = (
                    (df, square.sum(1), process.series - 1) if part == "own" else (df, square, 1)
                )
    if problem.each and state.each and problem.each.moving.heavy:
        df, square = heavy(problem.each.moving, state.each.path.shocks)
        squares["mean_each"] = df, square.swapaxes(0, 1), 1
    noises = {"mean_noise": sites.sites(problem, data, state).noise, "dispersion_noise": state.dispersion_noise}
    squares |= {name: (df, noises[name] ** 2 / state.weights[name], 1) for name, df in problem.noise_df.items()}

    normals = normal_like(key, {name: jnp.stack([old] * 3) for name, old in state.weights.items()})
    weights = {
        name: gamma_step(normals[name], state.weights[name], (df + count) / 2, (df + square) / 2)
        for name, (df, square, count) in squares.items()
    }
    # The noise itself stays as it is, so its standard normal draw takes up the change.
    noises |= {name: noises[name] * jnp.sqrt(weights[name] / state.weights[name]) for name in problem.noise_df}
    state = state._replace(weights=weights, dispersion_noise=noises["dispersion_noise"])
    return sites.with_noise(problem, data, state, noises["mean_noise"]) if "mean_noise" in weights else state
