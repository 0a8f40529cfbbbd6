"""The default `DynamicDirichlet` of a complete quarterly or monthly panel, written for NUTS.

It has only the contrasts between the parts, which spares NUTS the direction that the softmax ignores, and its Student t
has no weights. The signal may be centred or not, and the trend may be given by its shocks, its slopes or its levels.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.linalg import helmert

import jaxbeta as jb
from jaxbeta_kernels.observations.dirichlet import log_density

FORMS = {"shocks": (), "signal": ("signal",), "slopes": ("signal", "slope"), "levels": ("signal", "level")}
"""What each form centres."""


def _free(name: str, shape: tuple[int, ...]) -> Array:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def _damped(start: Array, damping: Array, shocks: Array) -> Array:
    return jax.lax.scan(lambda state, shock: (damping * state + shock,) * 2, start, shocks)[1]


def _before(start: Array, path: Array) -> Array:
    return jnp.concatenate([start[None], path[:-1]])


def model(resolved: jb.DynamicDirichlet, rates: jb.Rates, centred: Collection[str]) -> None:
    """The priors are those of `resolved`, and each deviation is recorded for the first part."""
    (trend, passing, season), (static,) = resolved.mean.parts, resolved.dispersion.parts
    log_y, contrasts = np.log(rates.values), helmert(len(rates.names))
    shape = len(log_y), len(contrasts)
    ratios = log_y @ contrasts.T

    def root(sds: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(contrasts * sds**2 @ contrasts.T)

    def start_prior(component: jb.Trend, state: int) -> tuple[np.ndarray, np.ndarray]:
        means = np.broadcast_to(component.initial_mean, np.shape(component.initial_sd))[:, state]
        return contrasts @ means, root(np.array(component.initial_sd)[:, state])

    def initial(name: str, component: jb.Trend, state: int) -> Array:
        mean, spread = start_prior(component, state)
        return mean + spread @ numpyro.sample(f"{name}_start", dist.Normal().expand(shape[1:]))

    def factor(name: str, component: jb.Trend, state: int) -> tuple[Array, np.ndarray]:
        scales, size = np.array(component.evolution.scale)[:, state], numpyro.sample(name, dist.HalfNormal())
        numpyro.deterministic(f"mean_{name}_sd", size * scales[0])
        return size, root(scales)

    def damping(name: str, component: jb.Trend) -> Array:
        drawn = numpyro.sample(f"{name}_damping", dist.Uniform(component.damping.low, component.damping.high))
        return numpyro.deterministic(f"mean_{name}_damping", drawn)

    def observe(name: str, shocks: Array, size: Array, known: np.ndarray, df: float | None = None) -> None:
        squares = ((shocks @ np.linalg.inv(known).T / size) ** 2).sum(1)
        terms = -squares / 2 if df is None else -(df + shape[1]) / 2 * jnp.log1p(squares / df)
        numpyro.factor(f"{name}_prior", terms.sum() - np.prod(shape) * jnp.log(size))

    def shocks(name: str, size: Array, known: np.ndarray, df: float | None = None) -> Array:
        draws = _free(f"{name}_shocks", shape)
        observe(name, draws, jnp.ones(()), np.eye(shape[1]), df)
        return size * draws @ known.T

    scale, kept = factor("slope", trend, 1), damping("slope", trend)
    if "level" in centred:  # From the time before the data to the time after them.
        levels = np.pad(ratios, ((1, 1), (0, 0)), "edge") + _free("levels", (shape[0] + 2, shape[1])) @ scale[1].T
        level, slopes = levels[1:-1], jnp.diff(levels, axis=0)
        for state, start in enumerate([levels[0], slopes[0]]):
            mean, spread = start_prior(trend, state)
            numpyro.factor(f"start_{state}", dist.MultivariateNormal(mean, scale_tril=spread).log_prob(start))
        observe("slope", slopes[1:] - kept * slopes[:-1], *scale)
    else:
        start = initial("slope", trend, 1)
        if "slope" in centred:
            slope = _free("slopes", shape) @ scale[1].T
            observe("slope", slope - kept * _before(start, slope), *scale)
        else:
            slope = _damped(start, kept, shocks("slope", *scale))
        level = initial("level", trend, 0) + jnp.cumsum(_before(start, slope), axis=0)

    angles = 2 * np.pi / season.period * np.arange(1, shape[0] + 1)
    waves = [f(k * angles) for k in season.multiples for f in (np.cos, np.sin)[: 1 if 2 * k == season.period else 2]]
    coefficients = numpyro.sample("season", dist.Normal().expand([len(waves), shape[1]]))
    lasting = level + np.transpose(waves) * np.array(season.initial_sd) @ coefficients

    dispersion = numpyro.sample("dispersion", dist.Normal(static.initial_mean, static.initial_sd))
    start, scale, kept = initial("level_2", passing, 0), factor("level_2", passing, 0), damping("level_2", passing)
    if "signal" in centred:  # In units of the Dirichlet's own noise about the data.
        noise = _free("noise", shape) @ root(rates.values.mean(0) ** -0.5).T
        signal = ratios + jnp.exp(dispersion / 2) * noise
        numpyro.factor("noise_jacobian", np.prod(shape) * dispersion / 2)
        observe("level_2", signal - lasting - kept * _before(start, signal - lasting), *scale, passing.df)
    else:
        signal = lasting + _damped(start, kept, shocks("level_2", *scale, passing.df))
    numpyro.factor("y", log_density(log_y.T, (signal @ contrasts).T, -dispersion * jnp.ones(shape[0])).sum())
    numpyro.deterministic("precision", jnp.exp(-dispersion))
    numpyro.deterministic("mu", jax.nn.softmax(signal[np.array([0, shape[0] // 2, -1])] @ contrasts))


def comparable(fit: jb.Fit) -> dict[str, np.ndarray]:
    """The draws of a fit that `model` records too, by chain and draw."""
    posterior, times = fit.posterior, len(fit.data.index)
    found = {name: draws.isel(series=0) for name, draws in posterior.items() if name.endswith(("_sd", "_damping"))}
    found |= {"precision": posterior["precision"], "mu": posterior["mu"].isel(time=[0, times // 2, -1])}
    return {str(name): draws.to_numpy() for name, draws in found.items()}
