"""A local level with offsets in NumPyro, under the beta, the ordered beta or the beta-binomial.

A random walk has three forms. `steps` is non-centred and `levels` is centred. `cosines` takes the walk in the cosine
basis, where its prior is diagonal, and centres each frequency as far as the data pin it. A second trend, which is an
AR(1) with Student t shocks, is always centred. The peer has jaxbeta's beta density and Stirling series.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro.distributions import HalfNormal, Normal, StudentT, Uniform
from scipy.fft import idct
from scipy.special import logit

from bench.peers.hierarchical_problem import Tables
from bench.peers.numpyro_hierarchical import flat, normal, signed
from jaxbeta_kernels import beta
from jaxbeta_kernels.special import stirling

FORMS = ("steps", "levels", "cosines")


class Problem(Tables):
    """`guess` has a finite logit for every cell, and `error` is roughly its standard error."""

    def __init__(self, folder: Path, form: str) -> None:
        super().__init__(folder)
        self.form, self.observation = form, self.model.get("observation", {})
        self.values = rates = self.table.to_numpy(float)
        if "beta_binomial" in self.observation:
            self.trials = pd.read_csv(folder / "trials.csv", index_col=0).to_numpy(float)
            rates = (self.values + 0.5) / (self.trials + 1)
        self.inside = (rates > 0) & (rates < 1)
        logits = pd.DataFrame(logit(np.where(self.inside, rates, np.nan)))
        self.guess = logits.interpolate(limit_direction="both").to_numpy()
        self.error = float(np.diff(self.guess @ self.contrasts.T, axis=0).std() / np.sqrt(2))


def _walk(name: str, form: str, prior: dict, guess: np.ndarray, error: float) -> Array:
    """Random walks along the last axis of `guess`, at times 1 to T."""
    (*walks, length), scale = guess.shape, prior["evolution"]["half_normal"]
    if form == "levels":
        sd, path = numpyro.sample(f"{name}_size", HalfNormal(scale)), guess + error * flat(name, *guess.shape)
        numpyro.deterministic(f"mean_{name}_sd", sd)
        numpyro.factor(f"{name}_steps", Normal(0, sd).log_prob(jnp.diff(path)).sum())
    else:
        sd = signed(f"mean_{name}_sd", scale)
        if form == "steps":
            path = jnp.cumulative_sum(sd * normal(name, *walks, length - 1), axis=-1, include_initial=True)
            path -= path.mean(-1, keepdims=True)
        else:
            sds = sd / (2 * np.sin(np.pi * np.arange(1, length) / (2 * length)))
            widths = jnp.sqrt(1 + (sds / error) ** 2)
            weights = numpyro.sample(name, Normal(0, widths).expand((*walks, length - 1)).to_event())
            path = (weights * sds / widths) @ idct(np.eye(length), norm="ortho")[1:]
        path += guess.mean(-1, keepdims=True) + error * flat(f"{name}_average", *walks, 1)
    first = Normal(prior.get("initial_mean", 0), jnp.hypot(prior["initial_sd"], sd))
    numpyro.factor(f"{name}_start", first.log_prob(path[..., 0]).sum())
    return path


def _passing(prior: dict, path: Array) -> Array:
    """`path`, with the prior of an AR(1)."""
    sd = numpyro.sample("passing_size", HalfNormal(prior["evolution"]["half_normal"]))
    damping = numpyro.sample("passing_damping", Uniform(**prior["damping"]["uniform"]))
    start = prior["initial_mean"] + prior["initial_sd"] * normal("passing_start")
    shocks = path - damping * jnp.append(start, path[:-1])
    numpyro.factor("passing_shocks", StudentT(prior["df"], 0, sd).log_prob(shocks).sum())
    numpyro.deterministic("mean_level_2_sd", sd)
    numpyro.deterministic("mean_level_2_damping", damping)
    return path


def _log_gamma(x: Array) -> Array:
    """Up to a constant."""
    log_x = jnp.log(x)
    return (x - 0.5) * log_x - x + stirling(log_x)


def _log_likelihood(problem: Problem, logit_mean: Array, log_precision: Array) -> Array:
    if "beta_binomial" in problem.observation:
        counts, trials, precision = np.nan_to_num(problem.values), np.nan_to_num(problem.trials), jnp.exp(log_precision)
        shapes = precision * jax.nn.sigmoid(jnp.stack([logit_mean, -logit_mean]))
        sides = _log_gamma(shapes + np.stack([counts, trials - counts])) - _log_gamma(shapes)
        return sides.sum(0) + _log_gamma(precision) - _log_gamma(precision + trials)
    density = beta.logit_log_density(problem.guess, logit_mean, log_precision)
    if not (prior := problem.observation.get("ordered_beta")):
        return density
    lower, upper = np.array(prior["cutpoint_mean"]) + prior["cutpoint_sd"] * normal("cutpoints", 2)
    numpyro.deterministic("lower_cutpoint", lower)
    numpyro.deterministic("upper_cutpoint", upper)
    zero, one = problem.values == 0, problem.values == 1
    return (
        problem.inside * (density + jnp.log(-jnp.expm1(lower - upper)))
        + ~one * jax.nn.log_sigmoid(np.where(zero, -1, 1) * (logit_mean - lower))
        + ~zero * jax.nn.log_sigmoid(np.where(one, -1, 1) * (upper - logit_mean))
    )


def model(problem: Problem) -> None:
    mean, static, (length, series) = problem.model["mean"], problem.model["dispersion"]["static"], problem.guess.shape
    lasting, *passing = mean["trend"] if isinstance(mean["trend"], list) else [mean["trend"]]
    average, error = problem.guess.mean(1), problem.error / np.sqrt(series)
    # Beside an AR(1), the level is pinned only as far as the spread of their sum.
    common = level = _walk("level", problem.form, lasting, average, 2 * average.std() if passing else error)
    if passing:
        common = average + error * flat("common", length)
        numpyro.deterministic("mean_level_2", _passing(passing[0], common - level)[problem.times])
    form = "steps" if problem.form == "levels" else problem.form  # The offsets move too little to be centred.
    offsets = _walk("offset", form, mean["offsets"], problem.contrasts @ problem.guess.T, problem.error)
    noise = signed("mean_noise_sd", mean["noise"]["half_normal"], series) * normal("noise", length, series)
    logit_mean = common[:, None] + offsets.T @ problem.contrasts + noise
    log_precision = -static["initial_mean"] - static["initial_sd"] * normal("dispersion", series)
    numpyro.factor("y", _log_likelihood(problem, logit_mean, log_precision).sum(where=problem.observed))
    numpyro.deterministic("mean_level", level[problem.times])
    numpyro.deterministic("mu", jax.nn.sigmoid(logit_mean[problem.times]))
    numpyro.deterministic("precision", jnp.exp(log_precision))
