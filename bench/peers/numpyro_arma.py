"""The beta ARMA in NumPyro, in its best form: centred data, the AR part outside the scan, and a start at the mode."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, init_to_value

from jaxbeta_kernels.loops import compiler_options

Lags = tuple[int, ...]


def model(y: np.ndarray, x: np.ndarray, ar: Lags, ma: Lags) -> None:
    """The logit link and BetaARMA's default priors, for regressors whose means are zero."""
    logits, depth = np.log(y / (1 - y)), max(ar + ma)
    level = logits.mean()
    intercept = numpyro.sample("intercept", dist.ImproperUniform(dist.constraints.real, (), ()))
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    phi = numpyro.sample("phi", dist.Normal().expand([len(ar)]))
    theta = numpyro.sample("theta", dist.Normal().expand([len(ma)]))
    precision = numpyro.sample("precision", dist.LogNormal(0, 10))
    numpyro.factor("prior", dist.Normal(0, 10).log_prob(intercept + level * (1 - phi.sum())))
    gaps = logits - level - x @ beta
    rest = gaps[depth:] - intercept - sum(phi[i] * gaps[depth - lag : -lag] for i, lag in enumerate(ar))

    def step(recent: jax.Array, now: jax.Array) -> tuple[jax.Array, jax.Array]:
        error = now - sum(theta[j] * recent[-lag] for j, lag in enumerate(ma))
        return jnp.append(recent[1:], error), error

    errors = jax.lax.scan(step, jnp.zeros(max(ma)), rest)[1]
    numpyro.sample("y", dist.BetaProportion(jax.nn.sigmoid(logits[depth:] - errors), precision), obs=y[depth:])


def sampler(data: tuple, mode: np.ndarray, draws: int) -> Callable[[int], tuple[np.ndarray, float]]:
    """From a seed to one chain's α, β, φ, θ and ζ, and its seconds after a warm-up that is as long.

    It has a dense mass matrix, and is compiled with the options that our own samplers get.
    """
    y, x, ar, _ = data
    values = dict(zip(["beta", "phi", "theta"], np.split(mode[1:-1], np.cumsum([x.shape[1], len(ar)])), strict=True))
    start = init_to_value(values=values | {"intercept": mode[0], "precision": np.exp(mode[-1])})
    kernel = NUTS(lambda: model(*data), dense_mass=True, init_strategy=start)
    first = kernel.init(jax.random.PRNGKey(0), draws)
    leaves, structure = jax.tree.flatten(first)

    def chain(*leaves: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        def step(state: tuple, _: None) -> tuple[tuple, jax.Array]:
            z = (state := kernel.sample(state, (), {})).z
            alpha = z["intercept"] + np.log(y / (1 - y)).mean() * (1 - z["phi"].sum())
            return state, jnp.hstack([alpha, z["beta"], z["phi"], z["theta"], jnp.exp(z["precision"])])

        last, found = jax.lax.scan(step, structure.unflatten(leaves), length=draws)
        return jax.tree.leaves(last), found

    advance = jax.jit(chain).lower(*leaves).compile(compiler_options(jax.default_backend()))

    def run(seed: int) -> tuple[np.ndarray, float]:
        warm, _ = jax.block_until_ready(advance(*jax.tree.leaves(first._replace(rng_key=jax.random.PRNGKey(seed)))))
        began = time.perf_counter()
        return np.asarray(advance(*warm)[1]), time.perf_counter() - began

    return run
